import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import moped_jax as mj
from moped_jax.priors.joint import Prior

SCALARS = {
    "uniform": (lambda: dist.Uniform(-1, 3), stats.uniform(-1, 4)),
    "normal": (lambda: dist.Normal(1, 2), stats.norm(1, 2)),
    "truncated": (
        lambda: dist.TruncatedNormal(1, 2, low=0, high=2),
        stats.truncnorm(-0.5, 0.5, 1, 2),
    ),
    "one-sided": (lambda: dist.TruncatedNormal(0, 1, low=6), stats.truncnorm(6, np.inf)),
    "log-uniform": (lambda: dist.LogUniform(1e-3, 10), stats.loguniform(1e-3, 10)),
    "log-normal": (lambda: dist.LogNormal(0.5, 1), stats.lognorm(1, scale=np.exp(0.5))),
    "gamma": (lambda: dist.Gamma(2.5, 1e-9), stats.gamma(2.5, scale=1e9)),
    "steep gamma": (lambda: dist.Gamma(0.2, 1), stats.gamma(0.2)),
    "beta": (lambda: dist.Beta(2, 5), stats.beta(2, 5)),
    "arcsine": (lambda: dist.Beta(0.5, 0.5), stats.beta(0.5, 0.5)),
    "student": (lambda: dist.StudentT(3, 1, 2), stats.t(3, 1, 2)),
    "half-normal": (lambda: dist.HalfNormal(2), stats.halfnorm(0, 2)),
    "half-cauchy": (lambda: dist.HalfCauchy(2), stats.halfcauchy(0, 2)),
    "exponential": (lambda: dist.Exponential(2), stats.expon(0, 0.5)),
    "weibull": (lambda: dist.Weibull(2, 1.5), stats.weibull_min(1.5, 0, 2)),
    "heavy student": (lambda: dist.StudentT(0.7), stats.t(0.7)),
    "far tail": (lambda: dist.TruncatedNormal(0, 1, low=40, high=50), stats.truncnorm(40, 50)),
    "truncated student": (
        lambda: dist.TruncatedDistribution(dist.StudentT(1.0, 0, 2), low=0.0, high=np.inf),
        stats.halfcauchy(0, 2),
    ),
    "pareto": (lambda: dist.Pareto(2, 3), stats.pareto(3, 0, 2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCALARS)
def test_standard_normals_map_to_the_quantiles_of_the_prior(name):
    make, truth = SCALARS[name]
    prior, z = Prior({"x": make()}), np.linspace(-3.5, 3.5, 15)[:, None]
    values = jax.jit(jax.vmap(prior))(z)
    np.testing.assert_allclose(stats.norm.ppf(truth.cdf(values["x"])), z[:, 0], atol=2e-5)
    np.testing.assert_allclose(jax.jit(jax.vmap(prior.position))(values), z, atol=3e-3)


@pytest.mark.slow
def test_vector_priors_of_any_kind_give_the_evidence():
    covariance, mean = np.array([[2.0, 0.8], [0.8, 1.0]]), np.array([0.3, -0.2])
    prior = {
        "normal": dist.MultivariateNormal(mean, covariance),
        "gamma": dist.Gamma(np.array([2.0, 3.0]), 2.0),
        "simplex": dist.Dirichlet(np.array([2.0, 3.0, 1.5])),
    }
    model = mj.Model(lambda p: jnp.concatenate([p["normal"], p["gamma"], p["simplex"][:1]]), prior)
    data, sigma = np.array([0.5, 0.1, 1.2, 0.8, 0.4]), 0.3

    def one(datum, density, high):
        return integrate.quad(lambda x: density(x) * stats.norm.pdf(datum, x, sigma), 0, high)[0]

    truth = stats.multivariate_normal(mean, covariance + sigma**2 * np.eye(2)).logpdf(data[:2])
    truth += np.log(one(1.2, stats.gamma(2, scale=0.5).pdf, 9))
    truth += np.log(
        one(0.8, stats.gamma(3, scale=0.5).pdf, 9) * one(0.4, stats.beta(2, 4.5).pdf, 1)
    )
    noise = mj.DiagonalNoise(sigma=np.full(5, sigma))
    result = mj.evidence(model, data, noise, key=jax.random.key(0))
    assert result.reliable and abs(result.log_evidence - truth) < 4 * result.error < 0.06
    np.testing.assert_allclose(result.posterior["simplex"].sum(1), 1)


@pytest.mark.slow
def test_a_tabulated_prior_has_the_gradient_of_its_quantile():
    def median(shape):
        return Prior({"x": dist.Gamma(shape, 1.0)})(jnp.zeros(1))["x"]

    truth = (stats.gamma(2.501).median() - stats.gamma(2.499).median()) / 0.002
    assert jax.grad(median)(2.5) == pytest.approx(truth, rel=1e-3)


@pytest.mark.slow
def test_a_zero_sum_prior_has_the_exact_evidence_and_gradient():
    design = np.eye(3)[np.arange(30) % 3]
    data = design @ [1, -0.4, -0.6] + 0.3 * np.random.default_rng(1).normal(size=30)
    noise = mj.DiagonalNoise(sigma=np.full(30, 0.3))

    def model(scale):
        return mj.Model(lambda p: design @ p["x"], {"x": dist.ZeroSumNormal(scale, (3,))})

    def truth(scale):
        covariance = 0.09 * np.eye(30) + scale**2 * design @ (np.eye(3) - 1 / 3) @ design.T
        return stats.multivariate_normal.logpdf(data, cov=covariance)

    def ours(scale):
        return mj.evidence(model(scale), data, noise, key=jax.random.key(0)).log_evidence

    scales = np.array([1.0, 2.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(scales)
    np.testing.assert_allclose(values, [truth(s) for s in scales])
    steps = [(truth(s + 1e-4) - truth(s - 1e-4)) / 2e-4 for s in scales]
    np.testing.assert_allclose(slopes, steps, rtol=1e-5)
    result = mj.compare(model(1.0), data, noise, key=jax.random.key(0), progress=False)
    assert result.reliable and result.log_evidence["model"] == pytest.approx(truth(1.0))


def test_a_posterior_beyond_the_reach_of_the_priors_map_is_flagged():
    model = mj.Model(lambda p: p["x"][None], {"x": dist.HalfNormal(1)})
    with pytest.warns(mj.ReliabilityWarning, match="prior's tail"):
        result = mj.evidence(model, [12.0], mj.DiagonalNoise(sigma=[0.5]), key=jax.random.key(0))
    assert not result.reliable


@pytest.mark.slow
@pytest.mark.calibration
def test_a_priors_arrays_are_ordered_alike_whatever_the_hash_seed():
    code = """
import jax, numpyro.distributions as dist
from moped_jax.priors.joint import Prior
prior = Prior({"a": dist.Uniform(1, 2), "b": dist.TruncatedNormal(3, 4, low=5, high=6)})
print(*jax.tree.leaves(prior))
"""
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "123"
    }
    assert len(printed) == 1
