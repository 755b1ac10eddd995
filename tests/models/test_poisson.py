"""Counts where few or none are expected."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import moped_jax as mj

KEY = jax.random.key(0)


def with_floor(floor):
    shape = np.array([floor, 1.0, 2.0])
    return mj.poisson_model(lambda p: p["rate"] * shape, {"rate": dist.Uniform(0.5, 4)})


def truth(floor, counts):
    def likelihood(rate):
        return stats.poisson.pmf(counts, rate * np.array([floor, 1, 2])).prod() / 3.5

    with np.errstate(divide="ignore"):
        return np.log(integrate.quad(likelihood, 0.5, 4)[0])


@pytest.mark.parametrize(("wide", "tiny"), [(True, 1e-250), (False, 1e-30)])
@pytest.mark.parametrize("count", [0, 2])
def test_a_mean_that_is_zero_or_tiny_has_no_floor_and_finite_derivatives(wide, tiny, count):
    counts = np.array([count, 3, 5])

    def orders(floor):
        def value(rate):
            return with_floor(floor).log_likelihood({"rate": rate}, counts)

        return jax.jit(lambda x: (value(x), jax.grad(value)(x), jax.hessian(value)(x)))(2.0)

    with jax.enable_x64(wide):
        found = {floor: orders(floor) for floor in (0.0, tiny)}
    for floor, (value, *slopes) in found.items():
        exact = stats.poisson.logpmf(counts, 2 * np.array([floor, 1, 2])).sum()
        np.testing.assert_allclose(value, exact, rtol=1e-5)
        expected = [counts.sum() / 2 - 3, -counts.sum() / 4] if np.isfinite(exact) else [0, 0]
        np.testing.assert_allclose(slopes, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_model_that_cannot_give_the_counts_loses_without_limit_in_the_first_stage(monkeypatch):
    monkeypatch.delattr("moped_jax.engine.walk.find_linear_part")  # which the second stage asks
    models, counts = {"bare": with_floor(0.0), "floored": with_floor(0.2)}, np.array([1, 3, 5])
    with pytest.warns(mj.ReliabilityWarning, match="cannot give these data"):
        result = mj.compare(models, counts, key=KEY)
    assert result.status == {"bare": mj.Status.NOT_FINITE, "floored": 0}
    assert result.log_evidence["floored"] == pytest.approx(truth(0.2, counts), abs=0.005)
    assert result.log_bayes_factor("floored", "bare") == np.inf
    assert result.log_bayes_factor_error("floored", "bare") < 0.005
    assert result.probabilities() == {"bare": 0, "floored": 1}
    assert np.isnan(result.posterior("bare").mean()["rate"]) and "without limit" in repr(result)


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_only_the_impossible_rows_of_a_batch_are_flagged_even_if_one_comes_first():
    rows = np.array([[1, 3, 5], [0, 2, 2], [2, 0, 1], [0, 0, 7]])
    with pytest.warns(mj.ReliabilityWarning, match="in 2 of 4 realisations"):
        result = mj.compare(with_floor(0.0), rows, key=KEY)
    exact = [truth(0.0, row) for row in rows]
    np.testing.assert_allclose(result.log_evidence["model"], exact, atol=0.02)
    assert result.reliable.tolist() == [False, True, False, True] and "-inf" in repr(result)


@pytest.mark.slow
def test_scores_keep_a_possible_model_finite_beside_an_impossible_one():
    fiducial = {"rate": jnp.asarray(2.0)}
    models = {"bare": with_floor(0.0), "floored": with_floor(0.2)}
    view = mj.score({k: m.with_fiducial(fiducial) for k, m in models.items()}, [0, 3, 5]).view
    counts = jnp.array([1.0, 3, 5])
    bare, _, floored, _ = jax.jit(lambda x: view.observe(x) + view.constant(x))(counts)
    assert bare == -np.inf
    assert floored == pytest.approx(stats.poisson.logpmf(counts, [0.4, 2, 4]).sum())
