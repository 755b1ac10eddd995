"""Priors other than the uniform and the normal."""

import jax.numpy as jnp
import jax.scipy.stats as jax_stats
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, white
from benchmarks.gauntlet.truths import Truth, integral, log_normal, normal_average, product


def zero_sum(rng):
    group, scale, sigma = np.arange(30) % 5, rng.uniform(0.5, 2), log_uniform(rng, 0.1, 2)
    effects = (np.eye(5) - 1 / 5)[group] * scale
    data = rng.normal(effects @ rng.normal(size=5), sigma)
    model = mj.Model(lambda p: p["x"][group], {"x": dist.ZeroSumNormal(np.array(scale), (5,))})
    marginal = stats.multivariate_normal(cov=effects @ effects.T + sigma**2 * np.eye(30))
    return Problem(model, data, white(sigma, 30), lambda: Truth(marginal.logpdf(data)))


def dirichlet(rng):
    """The shares of five classes, from a sequence of labels that is given as counts."""
    concentration = log_uniform(rng, 0.5, 4, 5)
    data = rng.multinomial(rng.integers(10, 200), rng.dirichlet(concentration)).astype(float)
    prior = {"shares": dist.Dirichlet(concentration)}
    model = mj.LikelihoodModel(lambda p, y: y @ jnp.log(p["shares"]), prior)

    def log_beta(x):
        return special.gammaln(x).sum() - special.gammaln(x.sum())

    value = log_beta(concentration + data) - log_beta(concentration)
    return Problem(model, data, None, lambda: Truth(value))


def ordered(rng):
    """Two levels: the first is normal, and the second lies a log-normal gap above it."""
    sigma = log_uniform(rng, 0.1, 1)
    data = rng.normal(rng.normal() + np.array([0, rng.lognormal()]), sigma)
    base = dist.Normal(0, 1).expand([2]).to_event(1)
    prior = {"x": dist.TransformedDistribution(base, dist.transforms.OrderedTransform())}
    marginal = stats.multivariate_normal(cov=1 + sigma**2 * np.eye(2))

    def truth():
        return normal_average(lambda z: marginal.logpdf(data - np.exp(z) * [0, 1]))

    return Problem(mj.Model(lambda p: p["x"], prior), data, white(sigma, 2), truth)


def truncated(rng):
    """Three amplitudes, with normal priors that are cut on both sides, some far into a tail."""
    low, sigma = rng.uniform(-2, 3, 3), log_uniform(rng, 0.05, 0.5)
    high = low + rng.uniform(0.5, 3, 3)
    data = rng.normal(stats.truncnorm.rvs(low, high, random_state=rng), sigma)
    model = mj.Model(lambda p: p["a"], {"a": dist.TruncatedNormal(0, 1, low=low, high=high)})

    def factor(y, *ends):
        return integral(
            lambda a: stats.truncnorm.logpdf(a, *ends) + log_normal(y, a, sigma), [ends]
        )

    return Problem(model, data, white(sigma, 3), lambda: product(map(factor, data, low, high)))


def gamma_and_beta(rng):
    """A rate from a count, and an efficiency from 40 trials. A density may diverge at an end."""
    shape, rate, a, b = log_uniform(rng, 0.5, 5, 4)
    count, passed = rng.poisson(10 * rng.gamma(shape, 1 / rate)), rng.binomial(40, rng.beta(a, b))

    def log_likelihood(p, y):
        trials = jax_stats.binom.logpmf(y[1], 40, p["efficiency"])
        return jax_stats.poisson.logpmf(y[0], 10 * p["rate"]) + trials

    prior = {"rate": dist.Gamma(shape, rate), "efficiency": dist.Beta(a, b)}
    value = stats.nbinom.logpmf(count, shape, rate / (rate + 10))
    value += stats.betabinom.logpmf(passed, 40, a, b)
    data = np.array([count, passed], float)
    return Problem(mj.LikelihoodModel(log_likelihood, prior), data, None, lambda: Truth(value))


def spike_and_slab(rng):
    """One effect, whose prior is a mixture of a narrow normal and a wide one."""
    weights, centres = rng.dirichlet([3, 3]), np.array([0, rng.normal()])
    scales, sigma = np.array([log_uniform(rng, 0.01, 0.2), 3]), log_uniform(rng, 0.3, 2)
    drawn = rng.choice(2, p=weights)
    data = rng.normal(rng.normal(centres[drawn], scales[drawn]), sigma, 8)
    prior = {"x": dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(centres, scales))}
    terms = [
        stats.multivariate_normal.logpdf(data - centre, cov=scale**2 + sigma**2 * np.eye(8))
        for centre, scale in zip(centres, scales, strict=True)
    ]
    model = mj.Model(lambda p: p["x"] * jnp.ones(8), prior)
    return Problem(model, data, white(sigma, 8), lambda: Truth(special.logsumexp(terms, b=weights)))


def unusual_priors(rng, kind):
    return kind(rng)


KINDS = zero_sum, dirichlet, ordered, truncated, gamma_and_beta, spike_and_slab
PROGRAMS = [Program(unusual_priors, 14, (kind,)) for kind in KINDS]
