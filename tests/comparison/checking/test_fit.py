"""What the goodness of fit does to ``reliable``, and what it must leave alone."""

import jax
import numpy as np
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.comparison import outcome
from moped_jax.comparison.checking import fit
from tests.problems import TIMES, linear_model, polynomials, ridge

pytestmark = pytest.mark.filterwarnings("error::moped_jax.ReliabilityWarning")

KEY = jax.random.key(0)
MISFIT = 3 * np.sin(40 * TIMES)


def compare(data, noise=None, **options):
    models, _, unit_noise, _ = polynomials()
    return mj.compare(models, data, noise or unit_noise, key=KEY, **options)


def healthy(rows=1000):
    rng = np.random.default_rng(0)
    return rng.normal(size=(rows, 3)) @ np.vander(TIMES, 3).T + rng.normal(size=(rows, 40))


def with_chi_squared(value, times=TIMES):
    """Data that leave this much to the best parabola."""
    data, design = np.random.default_rng(1).normal(size=len(times)), np.vander(times, 3)
    data -= design @ np.linalg.lstsq(design, data)[0]
    return data * np.sqrt(value) / np.linalg.norm(data)


@pytest.fixture(params=["whole", "sampled"])
def looked_at(request, monkeypatch):
    """The batch is judged whole, or by a sample as it would be under a large covariance."""
    if request.param == "sampled":
        monkeypatch.setattr(outcome, "_CHEAP_WORK", 0)


def test_a_comparison_in_which_no_model_fits_is_not_reliable():
    with pytest.warns(mj.ReliabilityWarning, match="No model fits"):
        result = compare(healthy(1)[0] + MISFIT)
    assert result.reliable is False and not result.to_pandas()["reliable"].any()
    assert not any(result.status.values()) and "No model fits" in result.doubts[0]


@pytest.mark.slow
def test_rows_that_fit_badly_by_chance_stay_reliable(looked_at):
    data = healthy()
    data[[0, 8]] = with_chi_squared(stats.chi2(37).isf(1e-5))
    result = compare(data)
    assert result.fit.poor[[0, 8]].all() and result.reliable.all() and not result.doubts


def test_one_unlucky_row_does_not_condemn_a_small_batch():
    data = healthy(3)
    data[0] = with_chi_squared(stats.chi2(37).isf(5e-4))
    assert compare(data).reliable.all()


def test_a_healthy_batch_under_costly_noise_is_whitened_only_in_a_sample(monkeypatch):
    seen, over_rows = [], fit.over_rows
    monkeypatch.setattr(outcome, "_CHEAP_WORK", 0)
    monkeypatch.setattr(fit, "over_rows", lambda f, x: seen.append(len(x)) or over_rows(f, x))
    assert compare(healthy()).reliable.all() and seen == [250]


@pytest.mark.parametrize(
    ("rows", "extra"),
    [(np.arange(901, 1000), MISFIT), ([8], MISFIT), ([7], 50 * TIMES)],
    ids=["the last tenth", "one, in what is discarded", "one, in the summaries"],
)
def test_the_rows_that_no_model_fits_are_the_unreliable_ones(rows, extra, looked_at):
    data = healthy()
    data[rows] += extra
    with pytest.warns(mj.ReliabilityWarning, match="No model fits the data in .* of 1,000"):
        result = compare(data)
    unreliable = np.flatnonzero(~result.reliable)
    assert set(rows) <= set(unreliable) <= set(np.flatnonzero(result.fit.poor))
    np.testing.assert_array_equal(result.to_pandas()["reliable"][::2], result.reliable)


@pytest.mark.slow
@pytest.mark.parametrize(("points", "compression"), [(6, "none"), (4, "auto")])
def test_right_models_with_many_parameters_seldom_fit_badly(points, compression):
    rng = np.random.default_rng(0)
    design = 3 * rng.normal(size=(points, 5))
    data = rng.normal(size=(4000, 5)) @ design.T + rng.normal(size=(4000, points))
    noise = mj.DiagonalNoise(sigma=np.ones(points))
    result = mj.compare(linear_model(design), data, noise, key=KEY, compression=compression)
    assert result.fit.poor.mean() <= 1e-3 and result.reliable.all()


def test_draws_from_a_failed_approximation_are_not_held_against_the_model():
    problem = ridge()
    with pytest.warns(mj.ReliabilityWarning, match="too far from a Gaussian") as caught:
        problem.solve(KEY, method=mj.Laplace())
    assert not any("No model fits" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_p_values_allow_for_the_scatter_of_an_estimated_covariance():
    rng, p_values = np.random.default_rng(0), []
    for data in healthy(40):
        noise = mj.EstimatedNoise(rng.normal(size=(50, 40)), likelihood="hartlap")
        p_values.append(compare(data, noise).fit.p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01 and min(p_values) > 1e-3


def test_a_chi_squared_far_too_low_gets_a_remark_and_a_warning_but_is_reliable():
    times = np.linspace(0, 1, 1591)
    model, noise = linear_model(np.vander(times, 3)), mj.DiagonalNoise(sigma=np.ones(1591))
    with pytest.warns(mj.ReliabilityWarning, match="far too low"):
        result = mj.compare(model, with_chi_squared(685, times), noise, key=KEY)
    assert (result.fit.chi_squared, result.fit.degrees_of_freedom) == pytest.approx((685, 1588))
    assert result.reliable and result.fit.too_low and "far too low" in str(result)
    assert not mj.compare(model, with_chi_squared(1400, times), noise, key=KEY).remarks


@pytest.mark.parametrize("compression", ["auto", "none"])
def test_noise_free_data_get_no_warning(compression):
    result = compare(0.5 * TIMES + 1, compression=compression)
    assert result.reliable and not result.remarks
