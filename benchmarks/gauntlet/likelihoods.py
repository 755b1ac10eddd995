"""Likelihoods other than a mean in known Gaussian noise."""

import jax.numpy as jnp
import jax.scipy.stats as jax_stats
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, orthonormal, uniform
from benchmarks.gauntlet.truths import (
    Truth,
    average,
    log_linear,
    log_normal,
    normal_average,
    product,
)

BINS = np.linspace(0, 1, 50)


def poisson_counts(rng):
    """A line on a falling background, with few counts. The rate's gamma prior is conjugate."""
    bounds = [(0, 5), (0.1, 0.9)]

    def shape(xp, strength, centre):
        return xp.exp(-2 * BINS) + strength * xp.exp(-0.5 * ((BINS - centre) / 0.03) ** 2)

    true = log_uniform(rng, 0.1, 5), rng.uniform(*bounds[1])
    data = rng.poisson(rng.gamma(2, 3) * shape(np, *true)).astype(float)
    prior = {"rate": dist.Gamma(2, 1 / 3)} | uniform("sc", bounds)
    model = mj.poisson_model(lambda p: p["rate"] * shape(jnp, p["s"], p["c"]), prior)

    def log_marginal(*point):
        shapes, power = shape(np, *point), 2 + data.sum()
        constant = special.gammaln(power) - special.gammaln(data + 1).sum() - 2 * np.log(3)
        return constant + np.log(shapes) @ data - power * np.log(shapes.sum(1) + 1 / 3)

    return Problem(model, data, None, lambda: average(log_marginal, bounds))


def unknown_noise(rng):
    """A cubic through twelve points, whose scatter is a parameter."""
    design = np.vander(np.linspace(-1, 1, 12), 4)
    data = rng.normal(design @ rng.normal(0, 2, 4), log_uniform(rng, 0.02, 5))
    prior = {"a": dist.Normal(0, 2).expand([4]), "sigma": dist.LogUniform(0.01, 10)}
    model = mj.gaussian_model(
        lambda p: design @ p["a"], lambda p: jnp.full(12, p["sigma"] ** 2), prior
    )

    def log_marginal(log_sigma):
        variances, axes = np.linalg.eigh(4 * design @ design.T)
        return log_normal(data @ axes, 0, np.sqrt(variances + np.exp(2 * log_sigma))).sum(1)

    return Problem(model, data, None, lambda: average(log_marginal, np.log([(0.01, 10)])))


def random_walk(rng):
    """A damped random walk of unknown size and memory. The truth uses its Markov property."""
    times = np.cumsum(rng.uniform(0.1, 2, 24))
    lags, bounds = np.abs(times - times[:, None]), np.log([(0.1, 10), (0.3, 100)])

    def covariance(xp, log_size, log_memory):
        return xp.exp(2 * log_size - lags / xp.exp(log_memory))

    data = np.linalg.cholesky(covariance(np, *rng.uniform(*bounds.T))) @ rng.normal(size=24)
    model = mj.gaussian_model(
        lambda p: jnp.zeros(24), lambda p: covariance(jnp, p["s"], p["m"]), uniform("sm", bounds)
    )

    def log_likelihood(log_size, log_memory):
        kept = np.exp(-np.diff(times, prepend=-np.inf) / np.exp(log_memory))
        return log_normal(
            data, kept * np.roll(data, 1), np.exp(log_size) * np.sqrt(1 - kept**2)
        ).sum(1)

    return Problem(model, data, None, lambda: average(log_likelihood, bounds))


def heavy_tails(rng, kind):
    return _lighthouse(rng) if kind == "lighthouse" else _rotated_student(rng)


def _lighthouse(rng):
    """Six Cauchy draws, of unknown position and width."""
    bounds = [(-20, 20), (0.1, 10)]
    data = rng.uniform(-10, 10) + log_uniform(rng, 0.3, 3) * rng.standard_cauchy(6)
    model = mj.LikelihoodModel(
        lambda p, y: jax_stats.cauchy.logpdf(y, p["x"], p["w"]).sum(), uniform("xw", bounds)
    )

    def truth():
        return average(lambda x, w: np.log(w / np.pi / (w**2 + (data - x) ** 2)).sum(1), bounds)

    return Problem(model, data, None, truth)


def _rotated_student(rng):
    """Five rotated axes, each measured once with Student t noise of 1 to 4 degrees of freedom."""
    rotation, freedom = orthonormal(rng, 5, 5), rng.uniform(1, 4, 5)
    widths = log_uniform(rng, 0.1, 1, 5)
    data = rng.normal(0, 10, 5) + widths * rng.standard_t(freedom)
    model = mj.LikelihoodModel(
        lambda p, y: jax_stats.t.logpdf(y, freedom, rotation @ p["x"], widths).sum(),
        {"x": dist.Normal(0, 10).expand([5])},
    )

    def factor(y, freedom, width):
        return normal_average(lambda z: stats.t.logpdf(y, freedom, z, width), 0, 10)

    return Problem(model, data, None, lambda: product(map(factor, data, freedom, widths)))


def forbidden_region(rng):
    """A straight line, with a likelihood of -inf where the slope exceeds a limit."""
    x, slope = np.linspace(0, 1, 10), rng.normal(0, 2)
    data, limit = rng.normal(rng.normal(0, 2) + slope * x), slope + rng.exponential(0.3, 1)

    def log_likelihood(p, y):
        value = jax_stats.norm.logpdf(y, p["level"] + p["slope"] * x).sum()
        return jnp.where(p["slope"] < limit[0], value, -jnp.inf)

    def truth():
        # Z without the limit, times the share of that Gaussian posterior which the limit allows.
        design = np.c_[np.ones(10), x]
        covariance = np.linalg.inv(design.T @ design + np.eye(2) / 4)
        allowed = stats.norm(covariance[1] @ design.T @ data, np.sqrt(covariance[1, 1]))
        return Truth(log_linear(2 * design, data) + allowed.logcdf(limit[0]))

    prior = {"level": dist.Normal(0, 2), "slope": dist.Normal(0, 2)}
    return Problem(mj.LikelihoodModel(log_likelihood, prior), data, None, truth)


PROGRAMS = [
    Program(poisson_counts, 30, batch=True),
    Program(unknown_noise, 30, batch=True),
    Program(random_walk, 16),
    Program(heavy_tails, 20, ("lighthouse",), batch=True),
    Program(heavy_tails, 12, ("student",)),
    Program(forbidden_region, 20),
]
