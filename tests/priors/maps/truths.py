"""Evidences by Monte Carlo from a distribution's own sampler, and by a plain sum over z."""

import math

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from moped_jax.backend.compiling import compiled
from moped_jax.priors.joint import Prior
from moped_jax.priors.maps import agreement
from moped_jax.priors.maps.calling import bound, sampling

COUNT = 2**14


def own_draws(distribution):
    """Of shape ``(COUNT, values)``."""
    base = getattr(distribution, "base_dist", None)
    # The next samplers need TensorFlow Probability, so SciPy stands in for them.
    if isinstance(base, dist.StudentT | dist.Gamma) and "Truncated" in type(distribution).__name__:
        if isinstance(base, dist.Gamma):
            uncut = stats.gamma(base.concentration, scale=1 / base.rate)
        else:
            uncut = stats.t(base.df, base.loc, base.scale)
        draws = uncut.rvs(24 * COUNT, random_state=7)
        return draws[np.asarray(distribution.support(draws))][:COUNT, None]
    if isinstance(distribution, dist.GaussianCopulaBeta):
        normals = np.asarray(distribution.base_dist.sample(jax.random.key(7), (COUNT,)))
        a, b = distribution.concentration1, distribution.concentration0
        return stats.beta.ppf(stats.norm.cdf(normals), a, b)
    # In the pieces that `Prior` draws for its own check, with other keys, to compile it once.
    keys = np.arange(1, 1 + COUNT // 1024, dtype=np.uint32).reshape(-1, 2)
    sample = bound(sampling((2048,)), distribution, keys[0])
    return np.concatenate([agreement._call(sample, bits) for bits in keys]).reshape(COUNT, -1)


def likelihoods(values, draws):
    """Of eight data sets about as informative as the prior, of shape ``(8, len(values))``."""
    spread = np.subtract(*np.quantile(draws, [0.84, 0.16], 0)) / 2 + 1e-6
    sigma = 0.4 * spread * math.sqrt(draws.shape[1])
    return np.exp(-0.5 * np.sum(((values - draws[:8, None]) / sigma) ** 2, -1))


@compiled
def _through(prior, z):
    def one(z):
        parameters = prior(z)
        again = prior(prior.position(parameters))
        return prior.flatten(parameters), prior.log_weight(z), prior.flatten(again)

    return jax.vmap(one)(z)


def assert_right(distribution, is_invertible=True, is_weighted=False):
    prior, draws = Prior({"x": distribution}), own_draws(distribution)
    assert prior.is_weighted == is_weighted
    z = stats.norm.ppf(stats.qmc.Sobol(prior.dimension, bits=50, rng=0).random(COUNT))
    values, log_weights, again = map(np.asarray, _through(prior, z))
    ours, theirs = likelihoods(values, draws) * np.exp(log_weights), likelihoods(draws, draws)
    # A quasi-random sum does no worse than Monte Carlo, and far better with a few coordinates.
    errors = np.sqrt(theirs.var(1) / len(draws) + (prior.dimension > 3) * ours.var(1) / COUNT)
    np.testing.assert_array_less(np.abs(ours.mean(1) - theirs.mean(1)), 4.5 * errors)
    if is_invertible:
        central = np.all(np.abs(z) < 3, 1)
        np.testing.assert_allclose(again[central], values[central], rtol=2e-3, atol=2e-3)
