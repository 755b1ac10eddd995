"""Curves fitted to a series in Gaussian noise, with a few parameters."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, uniform, white
from benchmarks.gauntlet.truths import Truth, average, log_linear, log_normal, log_normal_mass

TIMES = np.linspace(0, 1, 200)
FEW_TIMES = np.linspace(0, 1, 60)


def line(xp, centre, log_width):
    return xp.exp(-0.5 * ((TIMES - centre) / 10**log_width) ** 2)


def chirp(xp, frequency, rate):
    return xp.sin(2 * np.pi * (frequency + rate * TIMES) * TIMES)


def transit(xp, middle, duration):
    return (xp.tanh((xp.abs(TIMES - middle) - duration / 2) / 0.004) - 1) / 2


def exponentials(xp, log_fast, log_slow):
    return xp.exp(-TIMES / 10**log_fast) + 0.5 * xp.exp(-TIMES / 10**log_slow)


def broken_power_law(xp, knee, slope):
    ratio = (TIMES + 0.1) / knee
    return xp.where(ratio < 1, ratio**-0.5, ratio**-slope)


SHAPES = {
    line: ((0.05, 0.95), (-2.4, -1.0)),
    chirp: ((2.0, 20.0), (0.0, 15.0)),
    transit: ((0.1, 0.9), (0.02, 0.2)),
    exponentials: ((-2.0, -0.5), (-1.5, 0.5)),
    broken_power_law: ((0.2, 1.0), (0.5, 4.0)),
}


def scaled_shape(rng, shape, strong, good_fiducial):
    """An amplitude, which integrates in closed form, times a shape with two parameters."""
    true = rng.uniform(*np.transpose(SHAPES[shape]))
    signal = shape(np, *true)
    amplitude = (rng.uniform(10, 40) if strong else rng.uniform(2, 6)) / np.linalg.norm(signal)
    most = amplitude * rng.uniform(1.5, 5)
    bounds = np.array([(0, most), *SHAPES[shape]])
    fiducial = (amplitude, *true) if good_fiducial else rng.uniform(*bounds.T)
    model = mj.Model(
        lambda p: p["A"] * shape(jnp, p["u"], p["v"]),
        uniform("Auv", bounds),
        dict(zip("Auv", fiducial, strict=True)),
    )
    data = amplitude * signal + rng.normal(size=len(TIMES))

    def log_marginal(u, v):
        shapes = shape(np, u, v)
        norm = np.linalg.norm(shapes, axis=1)
        match = shapes @ data / norm
        mass = log_normal_mass(-match, most * norm - match)
        return log_normal(data).sum() - log_normal(match) + mass - np.log(norm * most)

    return Problem(model, data, white(1, len(data)), lambda: average(log_marginal, bounds[1:], 40))


def family_of(shape):
    def make(rng):
        return scaled_shape(rng, shape, *rng.random(2) < 0.5)

    make.__name__ = shape.__name__
    return make


def period_search(rng, sampling):
    """A sinusoid among 200 cycles. Nightly sampling gives it aliases of nearly equal height."""
    calendar = np.random.default_rng(0)
    days = np.sort(calendar.uniform(0, 80, 50))
    if sampling == "nightly":
        days = np.floor(days) + calendar.normal(0, 0.04, 50)

    def waves(xp, frequency):
        phase = 2 * np.pi * frequency * days
        return xp.stack([xp.sin(phase), xp.cos(phase)], -1)

    amplitudes = rng.normal(size=2) * log_uniform(rng, 0.5, 2)
    data = rng.normal(waves(np, log_uniform(rng, 0.02, 2.5)) @ amplitudes)
    prior = {"a": dist.Normal(0, 2).expand([2]), "period": dist.LogUniform(0.4, 50)}
    model = mj.Model(lambda p: waves(jnp, 1 / p["period"]) @ p["a"], prior)

    def truth():
        bounds = np.log([(0.02, 2.5)])
        return average(lambda u: log_linear(2 * waves(np, np.exp(u)), data), bounds, 3000)

    return Problem(model, data, white(1, 50), truth)


def correlated_noise(rng):
    """A damped oscillation on a baseline, in noise with a long memory and uneven errors."""
    lags, sigma = np.abs(FEW_TIMES - FEW_TIMES[:, None]), rng.uniform(0.5, 1.5, 60)
    covariance = np.exp(-lags / log_uniform(rng, 0.02, 1)) + np.diag(0.1 * sigma**2)
    root, bounds = np.linalg.cholesky(covariance), [(1, 8), (0.5, 6)]

    def design(xp, frequency, damping):
        ring = xp.exp(-damping * FEW_TIMES) * xp.cos(2 * np.pi * frequency * FEW_TIMES)
        return xp.stack([ring, xp.ones_like(ring)], -1)

    data = design(np, *rng.uniform(*np.transpose(bounds))) @ rng.normal(0, 3, 2)
    data += root @ rng.normal(size=60)
    prior = uniform("fg", bounds) | {"a": dist.Normal(0, 3).expand([2])}
    model = mj.Model(lambda p: design(jnp, p["f"], p["g"]) @ p["a"], prior)

    def truth():
        whiten = np.linalg.inv(root)
        value = average(lambda *u: log_linear(3 * whiten @ design(np, *u), whiten @ data), bounds)
        return value.plus(-np.log(np.diag(root)).sum())

    return Problem(model, data, mj.DenseNoise(covariance), truth)


def steps_and_kinks(rng, kind):
    """A level or a slope that changes at an unknown time. A step's likelihood is a staircase."""

    def design(xp, time):
        after = xp.where(time < FEW_TIMES, 1.0 if kind == "step" else 4 * (FEW_TIMES - time), 0.0)
        return xp.stack([xp.ones_like(after), after], -1)

    data = rng.normal(design(np, rng.uniform()) @ rng.normal(0, 2, 2))
    prior = {"a": dist.Normal(0, 2).expand([2]), "time": dist.Uniform(0, 1)}
    model = mj.Model(lambda p: design(jnp, p["time"]) @ p["a"], prior)

    def truth():
        if kind == "kink":
            return average(lambda time: log_linear(2 * design(np, time), data), [(0, 1)])
        middles = (FEW_TIMES[1:, None] + FEW_TIMES[:-1, None]) / 2
        return Truth(logsumexp(log_linear(2 * design(np, middles), data)) - np.log(len(middles)))

    return Problem(model, data, white(1, 60), truth)


def nan_region(rng):
    """The mean is the root of a quantity that turns negative, often close to the posterior."""
    x = np.linspace(0, 1, 20)
    start = rng.uniform(0.3, 2)
    true, sigma = (start, start * rng.uniform(0.6, 1)), log_uniform(rng, 0.05, 0.6)
    data = rng.normal(np.sqrt(true[0] - true[1] * x), sigma)
    model = mj.Model(lambda p: jnp.sqrt(p["u"] - p["v"] * x), uniform("uv", [(0, 2.5), (-1, 3)]))

    def log_valid_part(u, depth):
        # The mean is finite where v < u. A grid that follows that edge converges far sooner.
        v = u - (u + 1) * depth
        return log_normal(data, np.sqrt(u - v * x), sigma).sum(1) + np.log((u[:, 0] + 1) / 4)

    return Problem(
        model, data, white(sigma, 20), lambda: average(log_valid_part, [(0, 2.5), (0, 1)])
    )


PROGRAMS = [
    *(Program(family_of(shape), 26) for shape in SHAPES),
    Program(period_search, 16, ("random",), batch=True),
    Program(period_search, 16, ("nightly",), batch=True),
    Program(correlated_noise, 26),
    Program(steps_and_kinks, 20, ("step",), batch=True),
    Program(steps_and_kinks, 20, ("kink",), batch=True),
    Program(nan_region, 20),
]
