import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp

import moped_jax as mj
from benchmarks.gauntlet.curves import SHAPES, scaled_shape
from tests.problems import (
    TIMES,
    decay,
    decay_data,
    decay_truth,
    linear_model,
    linear_truth,
    pantheon_set,
    period_search,
    unit_noise,
)

KEY = jax.random.key(0)
POOR = {"A": 0.5, "f": 10.5, "phi": 1.0}


@pytest.mark.slow(cases=1)
@pytest.mark.optimised
@pytest.mark.parametrize("fiducial", [None, POOR | {"f": 7.3}, POOR])
@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 10), marks=pytest.mark.calibration)])
def test_the_period_search_is_right_from_any_fiducial(shared_data, fiducial, seeds):
    problem = period_search(fiducial)
    for seed in seeds:
        result = mj.compare(*problem, key=jax.random.key(seed))
        assert result.log_bayes_factor("signal", "noise") == pytest.approx(15.9269, abs=0.1)
        assert result.reliable


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.calibration
def test_the_check_shows_what_plain_moped_gets_wrong(shared_data):
    models, data, noise = period_search(POOR)
    plain = mj.compare(models, data, noise, key=KEY, compression="moped")
    assert plain.log_bayes_factor("signal", "noise") == pytest.approx(0.0951, abs=0.02)
    assert plain.check is None and "not checked" in str(plain)
    for key in (KEY, jax.random.key(1)):
        check = mj.check_compression(plain.compression, models, data, noise, key=key)
        shift, error = check.log_bayes_factor_shift("signal", "noise")
        assert abs(shift - 15.8318) < 4 * error < 0.1
        assert check.better_fit_exists and not check.passed and check.fisher_kept["signal"] < 0.1
        assert "missing a fit better by" in str(check)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No model fits")
def test_the_check_of_a_batch_shows_a_linear_model_that_the_summaries_do_not_hold():
    level, slope = np.ones((40, 1)), 3 * TIMES[:, None]
    data = 3 * TIMES + np.random.default_rng(0).normal(size=(5, 40))
    made_for_another = mj.moped(linear_model(level), unit_noise())
    problem = linear_model(slope), data, unit_noise()
    rough = mj.compare(*problem, key=KEY, compression=made_for_another).log_evidence["model"]
    check = mj.check_compression(made_for_another, *problem, key=KEY)
    truth = linear_truth(data, np.eye(40), slope)
    np.testing.assert_allclose(check.shift["model"], truth - rough, atol=1e-6)
    assert not check.passed.any()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fitted_fiducial_is_at_the_signal(shared_data):
    models, data, noise = period_search()
    fitted = mj.fit_fiducial(models["signal"], data, noise, key=KEY)
    assert fitted.fiducial["f"] == pytest.approx(7.3, abs=0.1) and list(fitted.prior) == list(POOR)


@pytest.mark.slow
def test_pantheon_is_right_from_a_poor_fiducial(shared_data):
    models, data, noise = pantheon_set()
    poor = {"Omega_m": 0.9, "h": 0.4, "Omega_Lambda": 0.1}
    pair = {
        name: mj.Model(model.mean, model.prior, {key: poor[key] for key in model.prior})
        for name, model in models.items()
        if name in ("flat", "curved")
    }
    result = mj.compare(pair, data, noise, key=KEY)
    assert result.log_bayes_factor("curved", "flat") == pytest.approx(-0.9209, abs=0.01)
    assert result.reliable and result.compression.size <= 12 and not result.fit.poor


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("seed", [3, 13, 18, 10, 15])
def test_nonlinear_problems_match_quadrature(seed):
    shape, strong, good_fiducial = list(SHAPES)[seed % 5], seed % 10 >= 5, seed < 10
    problem = scaled_shape(np.random.default_rng(seed), shape, strong, good_fiducial)
    result = mj.compare(problem.model, problem.data, problem.noise, key=jax.random.key(seed))
    miss = result.log_evidence["model"] - problem.truth().value
    assert result.reliable and abs(miss) < 4 * result.log_evidence_error["model"] < 0.1


def test_a_batch_is_refined_without_the_full_data():
    data = decay_data(300)
    result = mj.compare(decay(), data, unit_noise(), key=KEY)
    plain = mj.compare(decay(), data, unit_noise(), key=KEY, compression="moped")
    truth = decay_truth(data)
    assert np.abs(plain.log_evidence["model"] - truth).max() > 0.1
    assert np.all(
        np.abs(result.log_evidence["model"] - truth) < 5 * result.log_evidence_error["model"]
    )
    assert result.compression.size < 8 and result.log_evidence_error["model"].max() < 0.01
    np.testing.assert_allclose(
        result.check.shift["model"], truth - plain.log_evidence["model"], atol=0.01
    )


@pytest.mark.slow
def test_a_rare_row_that_the_batchs_summaries_miss_gets_the_full_data():
    def mean(xp, a):
        """Linear, but for a wiggle that sets in beyond all the rows that serve as pilots."""
        return 5 * a * TIMES + 20 * xp.maximum(a - 2, 0) * xp.sin(40 * TIMES)

    model = mj.Model(lambda p: mean(jnp, p["a"]), {"a": dist.Uniform(-1, 3)}, {"a": 0})
    truths = np.zeros((10000, 1))
    truths[1] = 2.5
    data = mean(np, truths) + np.random.default_rng(0).normal(size=(10000, 40))
    result = mj.compare(model, data, unit_noise(), key=KEY)
    grid = np.linspace(-1, 3, 20001)[:, None]
    chi_squared = np.sum((data[:3, None] - mean(np, grid)) ** 2, -1)
    truth = logsumexp(-chi_squared / 2, 1) - np.log(len(grid)) - 20 * np.log(2 * np.pi)
    assert result.compression.size == 2 and result.reliable.all()
    np.testing.assert_allclose(result.log_evidence["model"][:3], truth, atol=0.02)


def test_the_weights_of_a_refined_posterior_are_those_of_the_full_data():
    """Two samples' weights are in the ratio of L x prior / proposal, so dividing by the weights
    from the summaries alone must leave the ratio of the two likelihoods."""
    data = decay_data()
    result = mj.compare(decay(), data, unit_noise(), key=KEY)
    posterior, rough = (
        result.posterior("model"),
        result._findings.run.outcome.estimates["model"].posterior,
    )
    means = 3 * np.exp(-np.asarray(posterior["rate"])[:, None] * TIMES)
    gaps = np.asarray(result.compression(data) - result.compression(means))
    lost = -0.5 * (np.sum((data - means) ** 2, 1) - np.sum(gaps**2, 1))
    assert np.ptp(lost) > 0.01
    assert np.ptp(np.asarray(posterior.log_weights - rough.log_weights) - lost) < 1e-8
    assert float(posterior.weights.sum()) == pytest.approx(1)
