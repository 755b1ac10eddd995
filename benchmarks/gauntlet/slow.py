"""Slow models: NumPy codes behind ``external_mean``, which ``compare`` must emulate."""

import dataclasses
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, orthonormal, uniform, white
from benchmarks.gauntlet.truths import average, log_linear, log_normal, product

TIMES = np.linspace(0, 1, 60)


def slowed(problem):
    """Any problem whose mean is one real vector, with that mean hidden from JAX. Else None."""
    model = problem.model
    if not isinstance(model, mj.Model) or np.ndim(problem.data) != 1:
        return None
    code = mj.external_mean(jax.jit(model.mean), len(problem.data))
    hidden = mj.Model(code, model.entries, constraint=model.constraint)
    return dataclasses.replace(problem, model=hidden)


def on_a_grid(rng, mean, bounds, true, sigma, spoil=lambda values: values):
    """White noise on ``mean(u, v)``, with uniform priors. The code returns ``spoil`` of that."""
    data = rng.normal(mean(*true), sigma)
    code = mj.external_mean(lambda p: spoil(mean(p["u"], p["v"])), len(data))

    def truth():
        return average(lambda *point: log_normal(data, mean(*point), sigma).sum(-1), bounds)

    return Problem(mj.Model(code, uniform("uv", bounds)), data, white(sigma, len(data)), truth)


def decay(u, v):
    return u * np.exp(-v * TIMES)


def slow_ridge(rng):
    """The data fix little but the product of the two parameters."""
    weak = log_uniform(rng, 0.01, 0.3)

    def mean(u, v):
        return u * v * (1 + TIMES) + weak * np.sin(u * TIMES)

    true = rng.uniform(0.5, 2, 2)
    return on_a_grid(rng, mean, [(0.1, 4), (0.1, 4)], true, log_uniform(rng, 0.1, 1))


def slow_edge(rng):
    """The truth lies up to a few sigma outside a corner of the prior."""
    sigma = log_uniform(rng, 0.02, 0.3)
    return on_a_grid(rng, decay, [(1, 4), (1, 4)], 1 + sigma * rng.uniform(-0.8, 0.3, 2), sigma)


def slow_second_mode(rng):
    """A mirror image of the best fit, whose weight the tilt sets to anything from equal to none."""
    tilt, sigma = log_uniform(rng, 1e-4, 0.05), log_uniform(rng, 0.03, 0.3)

    def mean(u, v):
        return decay(u**2, v) + tilt * u * np.cos(9 * TIMES)

    return on_a_grid(rng, mean, [(-2, 3), (0, 4)], rng.uniform(0.7, 1.8, 2), sigma)


def slow_line(rng):
    """A narrow line on a strong continuum, anywhere in the band."""
    width, height = rng.uniform(0.02, 0.06), rng.uniform(2, 6)

    def mean(u, v):
        return u * (1 + TIMES) + height * np.exp(-0.5 * ((TIMES - v) / width) ** 2)

    return on_a_grid(rng, mean, [(0, 300), (0, 1)], rng.uniform([0, 0], [300, 1]), 1.0)


def noisy_code(rng):
    """Each call is off by a vector of 0.01 to 0.3 sigma, which leaves the mean of L as it is."""
    sigma, level = log_uniform(rng, 0.02, 0.3), log_uniform(rng, 0.01, 0.3) / len(TIMES) ** 0.5

    def spoil(values):
        own = np.random.default_rng(values.view(np.uint64))
        return values + sigma * level * own.normal(size=len(values))

    return on_a_grid(rng, decay, [(0, 4), (0, 4)], rng.uniform(1, 3, 2), sigma, spoil)


def failing_code(rng, how):
    """The code fails outside a circle, which passes through or near the posterior."""
    sigma, true = log_uniform(rng, 0.05, 0.3), rng.uniform(1.5, 2.5, 2)
    centre = true + rng.normal(size=2)
    radius = np.linalg.norm(true - centre) + sigma * log_uniform(rng, 0.05, 5)

    def mean(u, v):
        return np.where(np.hypot(u - centre[0], v - centre[1]) < radius, decay(u, v), np.nan)

    def spoil(values):
        if how == "raises" and np.isnan(values).any():
            raise RuntimeError("did not converge")
        return values

    return on_a_grid(rng, mean, [(0, 4), (0, 4)], true, sigma, spoil)


def slow_core(rng):
    """A slow spectrum of one parameter, with an amplitude and three templates added in JAX."""
    templates = 3 * rng.normal(size=(len(TIMES), 3))

    def core(u):
        return 20 * np.exp(-u * TIMES) * np.cos(3 * u * TIMES)

    code = mj.external_mean(lambda p: core(p["u"]), len(TIMES))
    prior = {"u": dist.Uniform(0, 3), "a": dist.Normal(1, 0.3), "b": dist.Normal().expand([3])}
    model = mj.Model(lambda p: p["a"] * code({"u": p["u"]}) + jnp.dot(templates, p["b"]), prior)
    data = rng.normal(rng.normal(1, 0.3) * core(rng.uniform(0, 3)) + templates @ rng.normal(size=3))

    def log_likelihood(u):
        return [log_linear(np.c_[0.3 * own, templates], data - own) for own in core(u)]

    return Problem(model, data, white(1, len(data)), lambda: average(log_likelihood, [(0, 3)]))


def slow_many(rng, size):
    """Each of many hidden mixtures of the parameters draws a curve of its own in the data."""
    rotation, shapes = orthonormal(rng, size, size), orthonormal(rng, 6 * size, 2 * size)
    heights, bends = log_uniform(rng, 3, 100, size), rng.uniform(0.2, 0.6, size)

    def curve(x, index=slice(None)):
        turn = bends[index] * x
        return heights[index] * special.expm1(turn) / bends[index], heights[index] * np.cos(turn)

    def mean(p):
        return shapes @ np.concatenate(curve(rotation @ p["x"]))

    data = rng.normal(mean({"x": rng.normal(size=size)}))
    along = (data @ shapes).reshape(2, size)

    def factor(index):
        def log_function(x):
            pairs = zip(along[:, index], curve(x, index), strict=True)
            return log_normal(x) + sum(log_normal(*pair) - log_normal(pair[0]) for pair in pairs)

        return average(log_function, [(-9, 9)]).plus(np.log(18))

    def truth():
        return product(map(factor, range(size))).plus(log_normal(data).sum())

    model = mj.Model(mj.external_mean(mean, len(data)), {"x": dist.Normal().expand([size])})
    return Problem(model, data, white(1, len(data)), truth)


def with_cache(rng, mean, true, sigma, points, earlier, spoil=lambda values: values):
    """As ``on_a_grid`` over (0, 4), with a cache of ``spoil(earlier(u, v))`` at these points."""
    folder, problem = tempfile.TemporaryDirectory(), on_a_grid(rng, mean, [(0, 4)] * 2, true, sigma)

    def wrapped(function):
        def code(p, _=folder):  # which keeps the folder for as long as the problem
            return spoil(function(p["u"], p["v"]))

        return mj.external_mean(code, len(TIMES), cache=folder.name)

    jax.block_until_ready(jax.vmap(wrapped(earlier))(dict(zip("uv", points.T, strict=True))))
    return dataclasses.replace(problem, model=mj.Model(wrapped(mean), problem.model.entries))


def as_a_run_calls(rng, true, sigma):
    """Some points across the prior, and more at the posterior."""
    return np.r_[rng.uniform(0, 4, (20, 2)), rng.normal(true, 0.4 * sigma, (30, 2))]


def searched_elsewhere(rng, where):
    """The cache spans the range of each parameter, but never came near the second good fit."""
    sigma, points = log_uniform(rng, 0.05, 0.3), rng.uniform(0, 4, (50, 2))
    if where == "diagonal":
        points[:, 1] = np.clip(rng.normal(points[:, 0], 0.2), 0, 4)
        far, steepness = rng.uniform(2.3, 3), rng.uniform(6, 12)

        def tilt(u, v):
            return u - v - far * special.expit(steepness * (u - v - far + 0.8))
    else:
        points[:, 1] = (points[:, 1] * 0.3 - 0.6) % 4
        middle, width = rng.uniform(1.7, 2.3), rng.uniform(0.4, 0.6)

        def tilt(u, v):
            return v - 0.3 - (middle - 0.3) * np.exp(-(((v - middle) / width) ** 4))

    def mean(u, v):
        return (u + v) / 2 + 3 * (TIMES - 0.5) * tilt(u, v)

    true = (2, 2) if where == "diagonal" else (3, 0.3)
    return with_cache(rng, mean, true, sigma, points, mean)


def inexact_cache(rng, how):
    """The stored calls differ from new ones in the last digits, or by noise that never repeats."""
    sigma, true = log_uniform(rng, 0.02, 0.3), rng.uniform(1, 3, 2)
    factor = 1 + (how == "digits") * log_uniform(rng, 1e-12, 3e-6)
    level = (how == "noise") * sigma * log_uniform(rng, 0.001, 0.1) / len(TIMES) ** 0.5

    def spoil(values):
        return rng.normal(values, level)

    points = as_a_run_calls(rng, true, sigma)
    return with_cache(rng, decay, true, sigma, points, lambda u, v: factor * decay(u, v), spoil)


def changed_code(rng, where):
    """The cache is from a code that was off by 0.1 to 10 sigma, in all of the prior or a part."""
    sigma, true = log_uniform(rng, 0.02, 0.3), rng.uniform(1, 3, 2)
    change = log_uniform(rng, 0.1, 10) * sigma * orthonormal(rng, len(TIMES), 1)[:, 0]
    direction, edge = orthonormal(rng, 2, 1)[:, 0], sigma * rng.uniform(-0.3, 0.3)

    def earlier(u, v):
        offset = np.array([u, v]) - true
        branch = where == "everywhere" or offset @ direction > edge
        return decay(u, v) + change * (branch and (where != "patch" or np.hypot(*offset) < sigma))

    return with_cache(rng, decay, true, sigma, as_a_run_calls(rng, true, sigma), earlier)


PROGRAMS = [
    Program(slow_ridge, 20),
    Program(slow_edge, 20),
    Program(slow_second_mode, 20),
    Program(slow_line, 12),
    Program(noisy_code, 20),
    Program(failing_code, 10, ("nan",)),
    Program(failing_code, 10, ("raises",)),
    Program(slow_core, 16),
    Program(slow_many, 12, (5,)),
    Program(slow_many, 6, (12,)),
    *(Program(searched_elsewhere, 8, (where,)) for where in ("diagonal", "ends")),
    *(Program(inexact_cache, 6, (how,)) for how in ("digits", "noise")),
]
UNANSWERED = [
    *(Program(changed_code, 8, (where,)) for where in ("everywhere", "branch", "patch")),
]
"""Here a flag is a right outcome, and so is the ``ValueError`` that refuses a cache."""
