import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.examples import toy
from tests.problems import TIMES, linear_truth, poisson_spectrum, polynomials, red_noise

KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_score_of_a_gaussian_is_the_moped_coefficient():
    rng = np.random.default_rng(0)
    root, data = rng.normal(size=(20, 40)), rng.normal(size=(5, 20))
    noise = mj.DenseNoise(root @ root.T / 40)
    scores, moped = mj.score(toy.models(), data[0], noise), mj.moped(toy.models(), noise)
    assert scores.labels == moped.labels
    np.testing.assert_allclose(scores(data), moped.coefficients(data), rtol=1e-10)
    np.testing.assert_allclose(
        scores.fisher_matrix("sine"), moped.fisher_matrix("sine"), rtol=1e-10
    )


@pytest.mark.slow
def test_nested_scores_are_dropped_and_differences_of_log_likelihood_kept(shared_data):
    models, counts = poisson_spectrum(line=0.0)
    assert mj.score(models, counts).labels == ("line: a", "line: g", "line: s")
    models, counts = poisson_spectrum(line=3.0)
    assert mj.score(models, counts).labels[-1] == "line: ln L"


@pytest.mark.slow
@pytest.mark.parametrize("curvature", ["observed", "fisher"])
def test_the_quadratic_form_is_exact_for_linear_models(curvature):
    models, data, noise, designs = polynomials()
    compression = mj.score(models, 0 * data, noise, curvature=curvature)
    result = mj.compare(models, data, noise, key=KEY, compression=compression)
    for name, design in designs.items():
        truth = linear_truth(data, np.eye(40), design)
        assert abs(result.log_evidence[name] - truth) < 4 * result.log_evidence_error[name] < 0.02
    assert not result.checked


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    ("make", "truths"),
    [(poisson_spectrum, (-590.8697, -577.7201)), (red_noise, (-1543.2984, -1541.6660))],
)
def test_default_compare_meets_the_reference_evidences(shared_data, make, truths):
    result = mj.compare(*make(), key=KEY)
    np.testing.assert_allclose(list(result.log_evidence.values()), truths, rtol=0, atol=0.03)
    assert result.reliable and result.checked


@pytest.mark.slow
@pytest.mark.calibration
def test_a_batch_uses_the_scores_only_where_they_pass_the_check():
    def model(power):
        def log_likelihood(p, x):
            return dist.Normal(p["a"] ** power * TIMES, 1.0).log_prob(x).sum()

        return mj.LikelihoodModel(log_likelihood, {"a": dist.Uniform(-3, 3)}, {"a": 1.0})

    data = 2 * TIMES + np.random.default_rng(0).normal(size=(20, 40))
    grid = np.linspace(-3, 3, 2001)[:-1] + 0.0015
    for power, compressed in ((1, True), (2, False)):
        result = mj.compare(model(power), data, key=KEY)
        values = stats.norm.logpdf(data[:, None], grid[:, None] ** power * TIMES).sum(-1)
        np.testing.assert_allclose(
            result.log_evidence["model"], np.log(np.exp(values).mean(1)), atol=0.02
        )
        assert (result.compression is not None) == compressed == result.check.passed.all()


def varying_covariance():
    lags = np.abs(np.subtract.outer(TIMES[:8], TIMES[:8]))
    prior = {"size": dist.Uniform(0, 3), "length": dist.Uniform(0.01, 1), "b": dist.Normal(0, 1)}
    return mj.gaussian_model(
        lambda p: p["b"] + p["size"] * 9 * TIMES[:8],
        lambda p: p["size"] * jnp.exp(-lags / p["length"]),
        prior,
        {"size": 1.5, "length": 0.05, "b": 0.2},
    )


def counting():
    prior = {"s": dist.Uniform(0, 9), "b": dist.Uniform(1, 9).expand([2])}
    return mj.poisson_model(
        lambda p: p["s"] * TIMES**2 + p["b"][0] + p["b"][1] * TIMES, prior, {"s": 4, "b": [2, 3]}
    )


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("make", [varying_covariance, counting])
def test_the_ready_fisher_matrix_is_the_covariance_of_the_simulated_score(make):
    model = make()
    data = model.simulate(KEY, model.fiducial)
    exact = mj.score(model, data, curvature="fisher").fisher_matrix()
    sampled = mj.score(
        model, data, curvature="simulated", key=KEY, simulations=40000
    ).fisher_matrix()
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(sampled / scale, exact / scale, atol=0.04)


@pytest.mark.slow
def test_the_ready_likelihoods_match_scipy():
    model, data = varying_covariance(), np.linspace(0, 2, 8)
    covariance = 1.5 * np.exp(-np.abs(np.subtract.outer(TIMES[:8], TIMES[:8])) / 0.05)
    truth = stats.multivariate_normal(0.2 + 13.5 * TIMES[:8], covariance).logpdf(data)
    assert model.log_likelihood(model.fiducial, jnp.asarray(data)) == pytest.approx(truth)
    counts = np.arange(40.0) * 25000
    truth = stats.poisson(counts + 100).logpmf(counts).sum()
    for wide in (True, False):
        with jax.enable_x64(wide):
            model = mj.poisson_model(lambda p: counts + 100, {})
            assert model.log_likelihood({}, jnp.asarray(counts)) == pytest.approx(truth, abs=0.3)


def test_one_fisher_step_recovers_the_parameters_of_a_linear_mean():
    counts = 5 * TIMES**2 + 1.5 + 2.5 * TIMES
    estimates = mj.score(counting(), counts).estimates(np.stack([counts, counts]))
    np.testing.assert_allclose(estimates["s"], [5, 5])
    np.testing.assert_allclose(estimates["b"], [[1.5, 2.5]] * 2)


@pytest.mark.slow
def test_hardened_summaries_ignore_nuisances_and_keep_the_marginal_fisher_matrix():
    slopes = np.stack([TIMES**2, np.ones(40), TIMES], 1)
    counts = slopes @ [4, 2, 3]
    hardened = mj.score(counting(), counts).harden(nuisance=["b"])
    response = jax.jacfwd(lambda v: hardened(slopes @ v))(jnp.array([4.0, 2, 3]))
    marginal = 1 / np.linalg.inv(slopes.T / counts @ slopes)[0, 0]
    np.testing.assert_allclose(response, [[marginal, 0, 0]], atol=1e-12)
    np.testing.assert_allclose(hardened.fisher_matrix, [[marginal]])
    with pytest.raises(TypeError, match="Hardened summaries drop"):
        mj.compare(counting(), counts, key=KEY, compression=hardened)


def test_scores_made_under_other_noise_follow_the_noise_given():
    models, data, noise, designs = polynomials()
    louder = mj.DiagonalNoise(sigma=np.full(40, 5.0))
    compression = mj.score(models["line"], data, noise)
    functions = mj.sampler_functions(models["line"], data, louder, compression=compression)
    truth = stats.norm.logpdf(data, designs["line"] @ [1, 2], 5).sum()
    assert functions.log_likelihood(np.array([1.0, 2.0])) == pytest.approx(truth)


def test_a_known_background_needs_no_parameters():
    counts = np.arange(30) % 5
    result = mj.compare(mj.poisson_model(lambda p: 3 * jnp.ones(30), {}), counts, key=KEY)
    assert result.log_evidence["model"] == pytest.approx(stats.poisson(3).logpmf(counts).sum())
    with pytest.raises(ValueError, match="one expected value for each count"):
        mj.compare(mj.poisson_model(lambda p: 3.0, {}), counts, key=KEY)
