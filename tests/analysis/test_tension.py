import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.analysis.concordance import Concordance
from moped_jax.analysis.statistics import chi_squared_tail

pytestmark = pytest.mark.filterwarnings("error::moped_jax.ReliabilityWarning")
KEY, TIMES = jax.random.key(0), np.linspace(0, 1, 8)
UNIT = mj.DiagonalNoise(sigma=np.ones(8))
NOISE = {"a": UNIT, "b": UNIT}
SCATTER = np.sqrt(2) * np.cos(np.pi / 4 * np.arange(8))


def level(width=100.0, gain=1.0):
    return mj.Model(
        lambda p: {"a": p["level"] * np.ones(8), "b": p["level"] * np.full(8, gain)},
        {"level": dist.Normal(0, width)},
    )


def apart(sigma):
    """Two data sets whose means differ by so many of their errors."""
    return {"a": SCATTER, "b": np.add.outer(np.divide(sigma, 2), SCATTER)}


def exact_linear(design, data):
    """ln Z, the mean ln L and twice its variance, for unit noise and unit normal priors."""
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design)
    spread, left = design @ covariance @ design.T, data - design @ covariance @ design.T @ data
    evidence = stats.multivariate_normal(cov=np.eye(len(data)) + design @ design.T).logpdf(data)
    fit = stats.norm.logpdf(left).sum() - np.trace(spread) / 2
    return np.array([evidence, fit, np.trace(spread @ spread) + 2 * left @ spread @ left])


@pytest.mark.slow
def test_three_data_sets_with_parameters_of_their_own_have_the_closed_form():
    zero, one = 0 * TIMES, TIMES**0
    designs = {
        "c": 2 * np.column_stack([one, TIMES, zero]),
        "a": 3 * np.column_stack([one, zero, zero]),
        "b": np.column_stack([TIMES, one, 4 * TIMES**2]),
    }
    model = mj.Model(
        lambda p: {
            "a": 3 * p["u"] * one,
            "b": p["u"] * TIMES + p["v"] + 4 * p["w"] * TIMES**2,
            "c": 2 * (p["u"] + p["v"] * TIMES),
        },
        dict.fromkeys("uvw", dist.Normal(0, 1)),
        derived={"twice": lambda p: 2 * p["u"], "sum": lambda p: p["twice"] + p["w"]},
    )
    rng = np.random.default_rng(0)
    data = {name: rng.normal(design @ rng.normal(size=3) / 3) for name, design in designs.items()}
    joint = exact_linear(np.vstack([*designs.values()]), np.hstack([*data.values()]))
    ratio, suspiciousness, count = joint - sum(exact_linear(designs[k], data[k]) for k in data)

    found = mj.tension(model, data, dict.fromkeys(data, UNIT), key=KEY)
    assert found.reliable and found.shared == ("u", "v") and found.calls is None
    assert (found.log_ratio, found.suspiciousness) == pytest.approx((ratio, suspiciousness))
    assert found.dimensionality == pytest.approx(-count)
    assert found.p_value == pytest.approx(stats.chi2.sf(-count - 2 * suspiciousness, -count))
    names = {name: posterior.names for name, posterior in found.posteriors().items()}
    assert names["a"] == ("u", "twice") and names["a + b + c"] == ("u", "v", "w", "twice", "sum")
    assert f"ln R = {ratio:.3f} ± 0.000" in repr(found) and "<table>" in found._repr_html_()
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    with pytest.raises(ValueError, match="`realisations`"):
        _ = found.simulated_p_value


@pytest.mark.slow
def test_a_wider_prior_raises_the_ratio_but_leaves_the_familiar_number_of_sigma():
    narrow, wide = (mj.tension(level(width), apart(2.5), NOISE, key=KEY) for width in (100, 1e3))
    assert wide.log_ratio - narrow.log_ratio == pytest.approx(np.log(10), abs=1e-3)
    assert (narrow.sigma, wide.sigma) == pytest.approx((2.5, 2.5), abs=1e-3)
    assert "p = 0.0124 ± 0 (2.5 sigma)" in repr(wide)


@pytest.mark.slow
def test_simulations_that_agree_have_the_closed_forms_distribution_and_place_each_row():
    sigma = np.array([0.5, 2.0, 6.0])
    data = apart(sigma) | {"a": np.tile(SCATTER, (3, 1))}
    found = mj.tension(level(1e3), data, NOISE, key=KEY, realisations=4000)
    # Where they agree, the difference of the two means and the truth each give a chi-squared.
    typical, p_value = np.log(1e3 / 0.5), 2 * stats.norm.sf(sigma)
    expected = typical + np.random.default_rng(0).chisquare(1, (10**5, 2)) @ [0.5, -0.5]
    assert stats.ks_2samp(found.simulated_log_ratio, expected).pvalue > 0.01
    np.testing.assert_allclose(found.p_value, p_value, rtol=1e-3)
    np.testing.assert_allclose(found.log_ratio, typical - sigma**2 / 2, atol=1e-4)
    places = np.mean(expected <= found.log_ratio[:, None], 1)
    assert np.all(np.abs(found.simulated_p_value - places) < 3 * found.simulated_p_value_error)
    assert found.simulated_p_value[2] == 1 / 4001 and found.simulated_p_value_error.max() < 0.01
    assert found.reliable.tolist() == [True] * 3 and "over the 3 rows" in repr(found)


def test_data_that_the_model_fits_only_one_at_a_time_are_a_reliable_tension():
    found = mj.tension(level(), apart(60), NOISE, key=KEY)
    assert found.reliable and "fits each data set alone, but not all at once" in found.remarks[0]
    assert found.suspiciousness == pytest.approx(0.5 - 1800, abs=0.1)
    assert "p is below 1e-300" in repr(found)


def test_a_data_set_that_the_model_cannot_fit_alone_is_named():
    with pytest.warns(mj.ReliabilityWarning, match="does not fit 'b' even alone") as caught:
        found = mj.tension(level(), {"a": SCATTER, "b": 5 * SCATTER}, NOISE, key=KEY)
    assert not found.reliable and len(caught) == 1 and "WARNING: The model does not" in repr(found)


def test_a_data_set_that_says_almost_nothing_does_not_pass_for_a_tension():
    with pytest.warns(mj.ReliabilityWarning, match="`p_value` does not hold"):
        found = mj.tension(level(1.0, gain=0.02), apart(1), NOISE, key=KEY)
    assert not found.reliable and abs(found.dimensionality) < 0.05


@pytest.mark.slow
def test_data_sets_that_share_no_parameter_cannot_disagree():
    prior = dict.fromkeys("uv", dist.Normal(0, 5))
    model = mj.Model(lambda p: {"a": p["u"] * TIMES**0, "b": p["v"] * TIMES**0}, prior)
    found = mj.tension(model, apart(9), NOISE, key=KEY)
    assert (found.log_ratio, found.suspiciousness) == pytest.approx((0, 0), abs=1e-9)
    assert found.reliable and found.p_value == 1 and "share no parameter" in found.remarks[0]


@pytest.mark.parametrize(("count", "error"), [(-0.3, 0.01), (0.0, 0.0), (0.1, 0.06), (2.0, np.inf)])
@pytest.mark.filterwarnings("error")
def test_there_is_no_p_value_unless_the_dimensionality_is_clearly_positive(count, error):
    assert np.isnan(chi_squared_tail(-1.0, 0.01, count, error)).all()


@pytest.mark.parametrize("suspiciousness", [0.5, -1.0, -6.0])
def test_the_error_of_the_p_value_is_its_scatter(suspiciousness):
    fit, count = np.random.default_rng(0).normal([suspiciousness, 1], [0.02, 0.05], (10**5, 2)).T
    p_value, error = chi_squared_tail(suspiciousness, 0.02, 1.0, 0.05)
    scatter = np.sqrt(np.mean((stats.chi2.sf(count - 2 * fit, count) - p_value) ** 2))
    assert error == pytest.approx(scatter, rel=0.1)


@pytest.mark.parametrize(("flagged", "is_reliable"), [(2, True), (100, False)])
def test_flagged_simulations_are_a_doubt_only_if_they_could_move_the_p_value(flagged, is_reliable):
    status = np.where(np.arange(1000) < flagged, mj.Status.FEW_SAMPLES.value, 0)
    plain = mj.tension(level(), apart(1), NOISE, key=KEY)
    ratios = plain.log_ratio + np.linspace(-1, 1, 1000)
    found = mj.Tension(plain.comparisons, plain.shared, Concordance(ratios, 0 * ratios, status, 0))
    (sentence,) = found.remarks if is_reliable else found.doubts
    assert found.reliable is is_reliable and f"flagged in {flagged} of 1,000 rows" in sentence


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": {"one": level()}}, "one Model"),
        ({"data": SCATTER}, "two or more data sets"),
        ({"data": {"a": SCATTER}}, "two or more data sets"),
        ({"noise": mj.DenseNoise(np.eye(16) + 0.1)}, "only for independent data sets"),
        ({"noise": {"a": UNIT}}, "like the data"),
        ({"noise": None}, "needs `noise`"),
        ({"realisations": -1}, "`realisations` must be a whole number"),
    ],
)
def test_bad_input_gets_its_cause(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        mj.tension(**{"model": level(), "data": apart(1), "noise": NOISE, "key": KEY} | change)


def test_it_refuses_to_run_under_jit():
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda x: mj.tension(level(), {"a": x, "b": x}, NOISE, key=KEY))(jnp.zeros(8))


@pytest.mark.slow
@pytest.mark.calibration
def test_anesthetic_finds_the_same_from_its_own_nested_sampling():
    anesthetic = pytest.importorskip("anesthetic.tension")
    from anesthetic.examples.perfect_ns import correlated_gaussian

    data = {"a": np.array([0.42, 0.5]), "b": np.array([0.55, 0.46])}
    covariances = {"a": np.array([[16, 6], [6, 9]]) / 1e4, "b": np.array([[9, -5], [-5, 12]]) / 1e4}

    def run(*names):
        precisions = [np.linalg.inv(covariances[name]) for name in names]
        covariance = np.linalg.inv(sum(precisions))
        peak = covariance @ sum(x @ data[k] for x, k in zip(precisions, names, strict=True))
        height = sum(stats.multivariate_normal(data[k], covariances[k]).logpdf(peak) for k in names)
        return correlated_gaussian(4000, peak, covariance, logLmax=height).stats(40)

    np.random.seed(0)
    theirs = anesthetic.tension_stats(run("a", "b"), run("a"), run("b"))
    model = mj.Model(lambda p: {"a": p["x"], "b": p["x"]}, {"x": dist.Uniform(0, 1).expand([2])})
    found = mj.tension(model, data, {k: mj.DenseNoise(x) for k, x in covariances.items()}, key=KEY)
    names = {"logR": "log_ratio", "logS": "suspiciousness", "d_G": "dimensionality", "p": "p_value"}
    for column, name in names.items():
        error = np.hypot(theirs[column].std(), getattr(found, f"{name}_error"))
        assert abs(getattr(found, name) - theirs[column].mean()) < 3 * error < 0.4, name
    assert found.sigma == pytest.approx(theirs["sigma"].mean(), abs=0.05)
