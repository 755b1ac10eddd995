"""The user's settings of JAX do not reach the library's own arithmetic."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from tests.problems import TIMES, decay, decay_data, decay_truth, unit_noise

KEY = jax.random.key(0)


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.slow
def test_a_comparison_and_its_later_figures_work_under_strict_promotion(strict):
    result = mj.compare(decay(), decay_data(), unit_noise(), key=KEY)
    assert result.log_evidence["model"] == pytest.approx(decay_truth(decay_data()), abs=0.01)
    narrower = result.with_priors({"model": {"rate": dist.Uniform(1.0, 3.0)}})
    exact = decay_truth(decay_data(), low=1, high=3)
    assert narrower.log_evidence["model"] == pytest.approx(exact, abs=0.03)
    assert result.check and result.information and 1 < result.posterior("model").mean()["rate"] < 3


@pytest.mark.slow
def test_a_gradient_of_the_evidence_works_under_strict_promotion(strict):
    def log_evidence(sigma):
        noise = mj.DiagonalNoise(sigma=jnp.full(len(TIMES), sigma))
        return mj.evidence(decay(), decay_data(), noise, key=KEY).log_evidence

    exact = (decay_truth(decay_data(), 1.0001) - decay_truth(decay_data(), 0.9999)) / 2e-4
    assert jax.grad(log_evidence)(1.0) == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_what_runs_outside_a_compiled_program_works_under_strict_promotion(strict):
    noise, vector = mj.StationaryNoise(np.full(3, 4.0), 4), np.arange(4.0)
    np.testing.assert_allclose(noise.colour(noise.whiten(vector)), vector, atol=1e-12)
    model = mj.poisson_model(lambda p: p["a"] * np.ones(4), {"a": dist.Uniform(0, 9)}, {"a": 2.0})
    rows = np.array([[1, 2, 3, 4], [0, 0, 2, 2]])
    np.testing.assert_allclose(mj.score(model, rows[0]).estimates(rows)["a"], [2.5, 1])
    np.testing.assert_allclose(model.fisher({"a": 2.0}), [[2]])


@pytest.mark.slow
def test_every_product_for_another_sampler_is_in_full_precision(strict):
    covariance = np.eye(2) + 0.5
    prior = {"c": dist.MultivariateNormal(np.zeros(2), covariance)}
    model = mj.Model(lambda p: np.vander(TIMES, 2) @ p["c"], prior)
    made, point = mj.sampler_functions(model, TIMES, unit_noise()), np.array([0.3, 0.6])
    assert made.log_prior(point) == pytest.approx(
        stats.multivariate_normal.logpdf(point, None, covariance)
    )
    normal = mj.CompressedNormal(TIMES, mj.moped(model, unit_noise()))
    calls = [(f, point) for f in (made.log_likelihood, made.prior_transform, made.log_prior)]
    text = "".join(jax.jit(f).lower(x).as_text() for f, x in [*calls, (normal.sample, KEY)])
    products = re.findall(r"dot_general.*", text)
    assert len(products) >= 3 and all("HIGHEST" in product for product in products)
