"""Models with many parameters, through each entry point. The gauntlet has many more."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from benchmarks.gauntlet import hierarchies
from benchmarks.gauntlet.problem import white
from benchmarks.gauntlet.truths import integral, log_normal
from moped_jax.engine.chains import stage
from moped_jax.engine.stages import BRIDGE, CHAIN_STAGES

KEY = jax.random.key(0)
LONG = pytest.mark.calibration
COUNT = 70


def hierarchy(y, scale=1.0):
    """One noisy value for each effect. The model, and its true ln Z."""
    prior = {"spread": dist.HalfNormal(scale)}
    prior["effect"] = lambda p: dist.Normal(0, p["spread"]).expand([COUNT])

    def log_marginal(spread):
        fit = log_normal(y, 0, np.hypot(spread, 0.3)).sum(1)
        return fit + stats.halfnorm.logpdf(spread[:, 0], 0, scale)

    return mj.Model(lambda p: p["effect"], prior), integral(log_marginal, [(0, 4)]).value


ROWS, NOISE = np.random.default_rng(0).normal(0, 0.8, (2, COUNT)), white(0.3, COUNT)
MODEL, TRUTH = hierarchy(ROWS[0])


def assert_right(result, truth, method="Bridge"):
    assert np.all(result.status["model"] == 0) and np.all(result.method["model"] == method)
    miss, error = result.log_evidence["model"] - truth, result.log_evidence_error["model"]
    assert np.all(np.abs(miss) < 4 * error) and np.all(error <= 0.03)


@pytest.fixture(scope="module")
def result():
    return mj.compare(MODEL, ROWS[0], NOISE, key=KEY)


@pytest.mark.slow
def test_a_hierarchy_is_right_and_so_are_its_other_priors_and_its_file(result, tmp_path):
    assert_right(result, TRUTH)
    wider = result.with_priors({"model": {"spread": dist.HalfNormal(0.9)}})
    assert_right(wider, hierarchy(ROWS[0], 0.9)[1], "Reweighted")
    result.save(tmp_path / "result.npz")
    loaded = mj.load(tmp_path / "result.npz")
    assert str(loaded) == str(result)
    np.testing.assert_array_equal(*(own.posterior("model")["effect"] for own in (loaded, result)))


@pytest.mark.slow
def test_the_same_key_gives_the_same_figure_and_compiles_nothing(result, compilations):
    with compilations() as names:
        again = mj.compare(MODEL, ROWS[0], NOISE, key=KEY)
    assert again.log_evidence == result.log_evidence and not names


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["right", "of other data", "never moved"])
def test_no_samples_make_the_figure_wrong(result, kind):
    draws = {k: np.asarray(x) for k, x in result.posterior("model").samples.items()}
    if kind == "of other data":
        draws = {"spread": 2 * draws["spread"], "effect": -draws["effect"] / 3}
    elif kind == "never moved":
        draws = {k: np.repeat(x[:1], 500, 0) for k, x in draws.items()}
    assert_right(mj.compare(MODEL, ROWS[0], NOISE, key=KEY, samples={"model": draws}), TRUTH)


@pytest.mark.slow
def test_a_run_that_is_out_of_time_says_so(result):
    with pytest.warns(mj.ReliabilityWarning, match="max_seconds"):
        late = mj.compare(MODEL, ROWS[0], NOISE, key=KEY, max_seconds=1e-3)
    assert late.status["model"] & mj.Status.OUT_OF_TIME


@pytest.mark.slow
@pytest.mark.parametrize("rungs", [1, BRIDGE.rungs])
def test_a_poor_proposal_gets_more_rungs_or_a_flag(result, monkeypatch, rungs):
    def spoilt(*arguments, warm_up=stage.warm_up):
        warm = warm_up(*arguments)
        return warm._replace(frame=warm.frame._replace(root=0.6 * warm.frame.root))

    monkeypatch.setattr(stage, "warm_up", spoilt)
    monkeypatch.setattr(stage, "BRIDGE", BRIDGE._replace(rungs=rungs, most_draws=256))
    for name in list(CHAIN_STAGES)[1:]:
        monkeypatch.delitem(CHAIN_STAGES, name)
    if rungs == 1:
        with pytest.warns(mj.ReliabilityWarning, match="overlaps too little"):
            mj.compare(MODEL, ROWS[0], NOISE, key=KEY)
    else:
        found = mj.compare(MODEL, ROWS[0], NOISE, key=KEY)
        assert (
            abs(found.log_evidence["model"] - TRUTH) < 4 * found.log_evidence_error["model"] < 0.3
        )


@pytest.mark.slow
@pytest.mark.parametrize("count", [80, pytest.param(32, marks=LONG)])
def test_samples_from_one_of_four_modes_give_a_flag_or_else_a_search(count, recwarn):
    problem = hierarchies.unknown_signs(rng := np.random.default_rng(0), count)
    draws = rng.normal(np.r_[np.sqrt(problem.data[:2]), problem.data[2:]], 0.07, (1000, count))
    found = mj.compare(problem.model, problem.data, problem.noise, key=KEY, samples={"a": draws})
    if count > BRIDGE.searched:
        assert found.status["model"] & mj.Status.CHAINS_DISAGREE
        assert "disagree" in str(recwarn.pop(mj.ReliabilityWarning).message)
    else:
        assert_right(found, problem.truth().value, "Importance")


@pytest.mark.slow
@LONG
def test_a_batch_evidence_and_its_gradient_are_right():
    assert_right(mj.compare(MODEL, ROWS, NOISE, key=KEY), [hierarchy(row)[1] for row in ROWS])
    value, slope = jax.value_and_grad(
        lambda a: mj.evidence(MODEL, a * ROWS[0], NOISE, key=KEY).log_evidence
    )(1.0)
    low, high = (hierarchy(a * ROWS[0])[1] for a in (0.99, 1.01))
    assert value == pytest.approx(TRUTH, abs=0.05)
    assert slope == pytest.approx((high - low) / 0.02, rel=0.02)


@pytest.mark.slow
@LONG
def test_float32_is_right():
    with jax.enable_x64(False):
        model, noise = hierarchy(ROWS[0])[0], white(0.3, COUNT)
        assert_right(mj.compare(model, ROWS[0], noise, key=KEY), TRUTH)


@pytest.mark.slow
@LONG
def test_chains_do_not_stall_at_the_edge_of_a_region_where_the_model_is_nan():
    y, prior = ROWS[0], {"a": dist.Normal().expand([COUNT])}
    model = mj.Model(lambda p: p["a"] + 0 * jnp.sqrt(p["a"][:3]).sum(), prior)
    truth = log_normal(y, 0, 2**0.5).sum() + stats.norm.logsf(0, y[:3] / 2, 0.5**0.5).sum()
    found = mj.compare(model, y, white(1, COUNT), key=KEY)
    assert_right(found, truth)
    assert found.invalid_share["model"] == pytest.approx(7 / 8, abs=0.03)


@pytest.mark.slow
@LONG
def test_a_posterior_whose_widths_differ_by_ten_thousand_is_reached():
    rng = np.random.default_rng(0)
    design = np.geomspace(30, 3e5, COUNT)[:, None] * stats.ortho_group.rvs(COUNT, 1, rng)
    model = mj.Model(lambda p: design @ p["a"], {"a": dist.Uniform(-1, 1).expand([COUNT])})
    data = rng.normal(design @ rng.uniform(-0.6, 0.6, COUNT))
    found = mj.compare(model, data, white(1, COUNT), key=KEY)
    truth = -np.linalg.slogdet(2 * design)[1]
    assert found.reliable and found.log_evidence["model"] == pytest.approx(truth, abs=0.02)


@pytest.mark.slow
@LONG
def test_a_narrow_line_is_found_where_there_are_too_many_parameters_for_a_search():
    problem = hierarchies.line_among_nuisances(np.random.default_rng(0), COUNT)
    found = mj.compare(problem.model, problem.data, problem.noise, key=KEY)
    assert_right(found, problem.truth().value)


@pytest.mark.slow
@LONG
def test_a_horseshoe_diverges():
    problem = hierarchies.horseshoe(np.random.default_rng(0), 50)
    with pytest.warns(mj.ReliabilityWarning, match="diverged"):
        mj.compare(problem.model, problem.data, key=KEY)


@pytest.mark.parametrize("call", [mj.compare, mj.evidence])
def test_a_model_beyond_the_largest_size_is_refused_with_advice(call):
    model = mj.Model(lambda p: p["a"][:5] ** 3, {"a": dist.Normal().expand([1001])})
    with pytest.raises(ValueError, match=r"1,001 parameters, and at most 1,000 .* LowRankNoise"):
        call(model, np.zeros(5), white(1, 5), key=KEY)
