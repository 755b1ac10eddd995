"""Catalogues whose evidences have closed forms, or come of a plain grid."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import moped_jax as mj

DECAY = mj.Model(
    lambda p, x: p["a"] * jnp.exp(-p["k"] * x["t"]),
    {"a": dist.Uniform(0, 3), "k": dist.Uniform(0, 5)},
    derived={"life": lambda p: 1 / p["k"]},
)
LINE = mj.Model(
    lambda p, x: p["a"] + p["b"] * x["t"], {"a": dist.Normal(0, 2), "b": dist.Normal(0, 2)}
)
NOTHING = mj.Model(lambda p, x: 0 * x["t"], {})
STEPS = (np.arange(600) + 0.5) / 600


def curves(lengths, seed=0):
    """Lists of times, data and errors."""
    rng = np.random.default_rng(seed)
    times = [np.sort(rng.uniform(0, 1, n)) for n in lengths]
    sigma = [rng.uniform(0.5, 1.5, n) * rng.uniform(0.1, 0.6) for n in lengths]
    means = [rng.uniform(0, 3) * np.exp(-rng.uniform(0, 5) * t) for t in times]
    return times, [rng.normal(m, s) for m, s in zip(means, sigma, strict=True)], sigma


def catalogue_of(times, data, sigma, index=None):
    return mj.Catalogue(data, mj.DiagonalNoise(sigma=sigma), {"t": times}, index)


def log_mean_exp(values):
    return special.logsumexp(values) - np.log(values.size)


def decay_grid(t, y, sigma):
    """ln L, with a along the first axis and k along the second."""
    shapes = np.exp(-5 * STEPS[:, None] * t) / sigma
    a, own = 3 * STEPS[:, None], y / sigma
    chi_squared = own @ own - 2 * a * (shapes @ own) + a**2 * (shapes**2).sum(1)
    return -chi_squared / 2 - np.log(np.sqrt(2 * np.pi) * sigma).sum()


def of_decay(*lists):
    return np.array([log_mean_exp(decay_grid(*one)) for one in zip(*lists, strict=True)])


def of_linear(design, y, covariance, width=2.0):
    return stats.multivariate_normal(0 * y, covariance + width**2 * design @ design.T).logpdf(y)


def of_line(times, data, sigma):
    triples = zip(times, data, sigma, strict=True)
    return np.array([of_linear(np.c_[t**0, t], y, np.diag(s**2)) for t, y, s in triples])


def assert_right(result, name, truth):
    """Reliable, and within four errors. The grids are good to a thousandth."""
    assert not np.any(result.status[name])
    misses = np.abs(result.log_evidence[name] - truth)
    assert np.all(misses < 4 * result.log_evidence_error[name] + 1e-3), misses.max()
