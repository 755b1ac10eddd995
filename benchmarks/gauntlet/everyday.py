"""Models as scientists have them: solvers, dependent priors, fitted noise, and shaped data."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from scipy import stats

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, white
from benchmarks.gauntlet.truths import Truth, average, integral, log_normal

TIMES = np.linspace(0, 3, 20)


def solved_growth(rng):
    """Logistic growth from an ODE solver that has only a reverse-mode derivative."""

    def exact(rate, start):
        return 1 / (1 + (1 / start - 1) * np.exp(-rate * TIMES))

    def mean(p):
        return odeint(lambda y, t, rate: rate * y * (1 - y), p["start"], TIMES, p["rate"])

    bounds, sigma = np.array([[0.2, 3], [0.02, 0.5]]), log_uniform(rng, 0.02, 0.3)
    data = rng.normal(exact(*rng.uniform(*bounds.T)), sigma)
    model = mj.Model(mean, {"rate": dist.Uniform(*bounds[0]), "start": dist.Uniform(*bounds[1])})

    def truth():
        return average(lambda *point: log_normal(data, exact(*point), sigma).sum(-1), bounds)

    return Problem(model, data, white(sigma, len(data)), truth)


def half_space(rng, size):
    """Normal priors, cut by a plane to between a thousandth and nearly all of their mass."""
    normal, sigma = rng.normal(size=size), log_uniform(rng, 0.1, 2)
    normal, share = normal / np.linalg.norm(normal), log_uniform(rng, 1e-3, 0.9)
    edge = np.array([stats.norm.isf(share)])
    true = rng.normal(size=size)
    true += normal * (stats.norm.isf(share * rng.random()) - normal @ true)
    data = rng.normal(true, sigma)
    prior = {"x": dist.Normal(0, 1).expand([size])}
    model = mj.Model(lambda p: p["x"], prior, constraint=lambda p: normal @ p["x"] > edge)
    total = 1 + sigma**2
    kept = stats.norm.logsf(edge[0], normal @ data / total, sigma / np.sqrt(total))
    value = log_normal(data, 0, np.sqrt(total)).sum() + kept - np.log(share)
    return Problem(model, data, white(sigma, size), lambda: Truth(value))


def hierarchy(rng, groups):
    """Effects that scatter about a common mean, by an unknown amount."""
    errors = log_uniform(rng, 0.5, 2, groups)
    data = rng.normal(rng.normal(rng.normal(0, 2), abs(rng.normal()), groups), errors)
    prior = {
        "mean": dist.Normal(0, 2),
        "scatter": dist.HalfNormal(1),
        "effects": lambda p: dist.Normal(p["mean"], p["scatter"]).expand([groups]),
    }

    def log_integrand(mean, scatter):
        likelihood = log_normal(data, mean, np.hypot(errors, scatter)).sum(-1)
        return likelihood + np.ravel(log_normal(mean, 0, 2) + log_normal(scatter)) + np.log(2)

    model, noise = mj.Model(lambda p: p["effects"], prior), mj.DiagonalNoise(sigma=errors)
    return Problem(model, data, noise, lambda: integral(log_integrand, [(-12, 12), (0, 7)]))


def scale_and_jitter(rng):
    """A fixed covariance, with a fitted scale and added white noise."""
    fixed = np.exp(-np.abs(np.subtract.outer(TIMES, TIMES)) / log_uniform(rng, 0.2, 2))
    levels, axes = np.linalg.eigh(fixed)
    bounds = np.array([[0.3, 3], [0, 1]])
    scale, jitter = rng.uniform(*bounds.T)
    data = axes @ rng.normal(0, np.sqrt(scale**2 * levels + jitter**2))
    prior = {"s": dist.Uniform(*bounds[0]), "j": dist.Uniform(*bounds[1])}
    model = mj.gaussian_model(
        lambda p: 0.0, lambda p: p["s"] ** 2 * fixed + p["j"] ** 2 * jnp.eye(20), prior
    )

    def log_likelihood(s, j):
        return log_normal(data @ axes, 0, np.sqrt(s**2 * levels + j**2)).sum(-1)

    return Problem(model, data, None, lambda: average(log_likelihood, bounds))


def visibilities(rng):
    """A point source in a grid of complex visibilities, with its flux fixed."""
    u, v = rng.normal(0, 4, (2, 4, 5))
    sigma, bounds = log_uniform(rng, 0.5, 2), np.array([[-1, 1], [-1, 1]])

    def pattern(xp, x, y, u=u, v=v):
        return xp.exp(1j * (u * x + v * y))

    data = pattern(np, *rng.uniform(-1, 1, 2)) + sigma * rng.normal(size=(4, 5, 2)) @ [1, 1j]
    prior = {"flux": 1.0, "x": dist.Uniform(-1, 1), "y": dist.Uniform(-1, 1)}
    model = mj.Model(lambda p: p["flux"] * pattern(jnp, p["x"], p["y"]), prior)

    def log_likelihood(x, y):
        misfit = data.ravel() - pattern(np, x, y, u.ravel(), v.ravel())
        return (log_normal(misfit.real, 0, sigma) + log_normal(misfit.imag, 0, sigma)).sum(-1)

    noise = mj.DiagonalNoise(sigma=np.full((4, 5), sigma))
    return Problem(model, data, noise, lambda: average(log_likelihood, bounds))


PROGRAMS = [
    Program(solved_growth, 10),
    Program(half_space, 12, (2,)),
    Program(half_space, 8, (6,)),
    Program(hierarchy, 15, (8,)),
    Program(scale_and_jitter, 15),
    Program(visibilities, 15),
]
