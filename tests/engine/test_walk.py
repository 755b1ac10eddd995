"""Posteriors with more modes than the first stage holds."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet import PROGRAMS
from moped_jax.engine.stages import MANY_ROWS, STAGES
from moped_jax.studies.realisations import Realisations
from moped_jax.studies.truth import as_truth

KEY = jax.random.key(0)
BY_NAME = {program.name: program for program in PROGRAMS}
SQUARES = 10
NOISE = mj.DiagonalNoise(sigma=np.full(SQUARES, 0.1))


def squares(centre=0.0):
    prior = {"a": dist.Normal(np.broadcast_to(centre, SQUARES), 2.0)}
    return mj.Model(lambda p: p["a"] ** 2, prior)


def squares_truth(data, centre=0.0):
    grid = np.linspace(-6, 6, 24001)[:, None]
    terms = stats.norm.logpdf(data[..., None, :], grid**2, 0.1) + stats.norm.logpdf(grid, centre, 2)
    return special.logsumexp(terms, -2, b=grid[1] - grid[0]).sum(-1)


def assert_right(result, truth, truth_error=0.0):
    error = np.hypot(result.log_evidence_error["model"], truth_error)
    assert np.all(result.reliable) and np.all(error < 0.02)
    assert np.all(np.abs(result.log_evidence["model"] - truth) < 4 * error)


def test_a_thousand_signs_are_counted_and_the_posterior_covers_them_all():
    data = np.linspace(2, 5, SQUARES)
    result = mj.compare(squares(), data, NOISE, key=KEY, compression="none")
    assert_right(result, squares_truth(data))
    posterior = result.posterior("model")
    patterns = (np.asarray(posterior["a"]) > 0) @ 2 ** np.arange(SQUARES)
    shares = np.bincount(patterns, np.asarray(posterior.weights), 2**SQUARES)
    assert shares.min() > 0 and shares.max() < 3 / 2**SQUARES


@pytest.mark.slow
@pytest.mark.optimised
def test_signs_that_the_prior_does_not_share_get_their_own_weights():
    data, centre = np.linspace(2, 5, SQUARES), np.r_[np.linspace(-1, 1, 6), np.zeros(4)]
    result = mj.compare(squares(centre), data, NOISE, key=KEY, compression="none")
    assert_right(result, squares_truth(data, centre))
    posterior = result.posterior("model")
    positive = np.asarray(posterior.weights) @ (np.asarray(posterior["a"]) > 0)
    np.testing.assert_allclose(positive, special.expit(np.sqrt(data) * centre / 2), atol=0.03)


def test_modes_beyond_the_room_of_every_stage_are_flagged(monkeypatch):
    for name, stage in STAGES.items():
        monkeypatch.setitem(STAGES, name, stage._replace(slots=8, most_rounds=32))
    model, data = squares(np.linspace(0.1, 0.5, SQUARES)), np.linspace(2, 5, SQUARES)
    with pytest.warns(mj.ReliabilityWarning, match="modes of the posterior may be missing"):
        assert not mj.compare(model, data, NOISE, key=KEY, compression="none").reliable


def test_a_rough_run_holds_a_few_modes_and_says_that_it_lacks_a_thousand():
    data = np.linspace(2, 5, SQUARES)
    options = {"key": KEY, "compression": "none", "method": mj.Importance(samples=4096)}
    centre = np.r_[0, 0, np.full(SQUARES - 2, 16.0)]  # which leaves two signs open
    assert_right(mj.compare(squares(centre), data, NOISE, **options), squares_truth(data, centre))
    with pytest.warns(mj.ReliabilityWarning, match="modes of the posterior may be missing"):
        result = mj.compare(squares(), data, NOISE, **options)
    assert result.log_evidence["model"] == pytest.approx(squares_truth(data) - np.log(64), abs=0.05)


@pytest.mark.slow
@pytest.mark.optimised
def test_evidence_takes_the_same_stages_under_jit_and_vmap_as_on_the_host():
    """The first row has one mode, and the others a thousand."""
    data = np.r_[np.zeros((1, SQUARES)), np.random.default_rng(0).uniform(2, 5, (2, SQUARES))]

    def evidence(row):
        result = mj.evidence(squares(), row, NOISE, key=KEY)
        return result.log_evidence, result.error, result.status

    values, errors, statuses = jax.jit(jax.vmap(evidence))(data)
    assert not statuses.any() and np.all(np.abs(values - squares_truth(data)) < 4 * errors)
    assert abs(evidence(data[1])[0] - values[1]) < errors[1] / 4


def test_a_run_that_is_out_of_time_gives_what_it_has_and_says_so():
    model, data = squares(np.linspace(0.1, 0.5, SQUARES)), np.linspace(2, 5, SQUARES)
    with pytest.warns(mj.ReliabilityWarning, match="max_seconds"):
        result = mj.compare(model, data, NOISE, key=KEY, compression="none", max_seconds=1e-6)
    truth = squares_truth(data, np.linspace(0.1, 0.5, SQUARES))
    assert result.status["model"] & mj.Status.OUT_OF_TIME
    assert truth - 10 < result.log_evidence["model"] < truth


@pytest.mark.slow
def test_rows_that_a_batch_has_no_time_for_are_flagged_and_have_no_figure():
    data = np.random.default_rng(0).uniform(2, 5, (5, SQUARES))
    with pytest.warns(mj.ReliabilityWarning, match="max_seconds"):
        result = mj.compare(squares(), data, NOISE, key=KEY, compression="none", max_seconds=1e-6)
    assert np.all(result.status["model"] & mj.Status.OUT_OF_TIME)
    assert np.isnan(result.log_evidence["model"]).tolist() == [False, True, True, True, True]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.calibration
def test_each_realisation_of_a_study_gets_all_its_modes():
    parameters = {"a": np.linspace(1.5, 2.2, SQUARES)}
    model = mj.Model(squares().mean, squares().prior, parameters)
    study = mj.study(
        model, model, NOISE, realisations=2, key=KEY, parameters=parameters, compression="moped"
    )
    data = data_of_study(model, parameters)
    assert study.reliable.all()
    np.testing.assert_allclose(study.log_evidence["model"], squares_truth(data), atol=0.03)


def data_of_study(model, parameters):
    """There are as many summaries as points, so they give the data back."""
    view = mj.moped(model, NOISE).projection
    rows = Realisations(as_truth(model, NOISE, parameters, KEY), (view,), KEY, np.arange(2))
    return np.asarray(view.origin) + np.linalg.solve(view.weights, rows.observe(view).T).T


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
@pytest.mark.parametrize("rows", [2, MANY_ROWS], ids=["on the host", "on the device"])
def test_each_row_of_a_batch_gets_all_its_modes(rows):
    data = np.random.default_rng(0).uniform(2, 5, (rows, SQUARES))
    result = mj.compare(squares(), data, NOISE, key=KEY, compression="none")
    assert_right(result, squares_truth(data))


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("exchangeable_lines-6-heights-vectors", marks=pytest.mark.calibration),
        "many_modes-3-200",
    ],
)
def test_hundreds_of_modes_need_no_hint(name):
    problem = BY_NAME[name].problem(100)
    result = mj.compare(problem.model, problem.data, problem.noise, key=KEY, compression="none")
    assert_right(result, *problem.truth())


@pytest.mark.slow
@pytest.mark.optimised
def test_a_symmetry_that_one_narrow_peak_breaks_is_not_believed():
    """Half of the evidence is in a peak within one of the 32 modes, where no test point falls."""
    size = 5

    def log_likelihood(p, y):
        even = (jnp.logaddexp(*norm.logpdf(p["x"], np.array([[-1], [1]]), 0.1)) - np.log(2)).sum()
        return jnp.logaddexp(even, norm.logpdf(p["x"], y, 0.02).sum())

    data = np.full(size, 1.08)
    parts = stats.norm.logpdf([1.0, 1.08], 0, np.hypot(2, [0.1, 0.02]))
    prior = {"x": dist.Normal(0, 2).expand([size])}
    model = mj.LikelihoodModel(log_likelihood, prior, {"x": data})
    assert_right(mj.compare(model, data, key=KEY), special.logsumexp(size * parts))


@pytest.mark.slow(cases=1)
@pytest.mark.optimised
@pytest.mark.parametrize("seed", [100, 103, 105])
def test_every_order_of_lines_with_unlike_priors_is_found(seed):
    problem = BY_NAME["unlike_priors-4-normal"].problem(seed)
    result = mj.compare(problem.model, problem.data, problem.noise, key=jax.random.key(seed))
    assert_right(result, *problem.truth())
