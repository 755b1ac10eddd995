"""Faint signals at unknown places. The truths are sums in NumPy, far finer than any posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import as_settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.core.problem import as_problem
from moped_jax.engine.batches import batch
from moped_jax.engine.batches.rows import choose_pilots

KEY = jax.random.key(0)
CHANNELS = np.arange(100.0)
TIMES = np.sort(np.random.default_rng(0).uniform(0, 1, 100))
NOISE = mj.DiagonalNoise(sigma=np.ones(100))
ROWS = 48
LONG = pytest.mark.slow, pytest.mark.calibration


def line(centre, xp=np, width=1.0):
    return xp.exp(-0.5 * ((CHANNELS - centre) / width) ** 2)


def wave(cycles, phase, xp=np):
    return xp.sin(2 * np.pi * cycles * TIMES + phase)


def midpoints(low, high, count):
    return (low + (high - low) * (np.arange(count) + 0.5) / count)[:, None]


def noisy(means):
    return np.random.default_rng(1).normal(np.broadcast_to(means, (ROWS, 100)))


def drawn(low, high):
    return np.random.default_rng(int(1000 * abs(high))).uniform(low, high, (ROWS, 1))


def averaged(gains, data, weights=None):
    weights = 1 / gains.shape[1] if weights is None else weights
    return special.logsumexp(gains, 1, weights) + stats.norm.logpdf(data).sum(1)


def flat_gains(data, shapes, top):
    """ln of the likelihood's ratio to that of noise, averaged over amplitudes in U(0, top)."""
    norm = np.linalg.norm(shapes, axis=1)
    match = data @ shapes.T / norm
    ends = np.where(match < 0, [match, match - top * norm], [top * norm - match, -match])
    high, low = special.log_ndtr(ends)
    return match**2 / 2 + high + np.log(-np.expm1(low - high) * np.sqrt(2 * np.pi) / norm / top)


def weak_line(data=None, width=1.0):
    data = noisy(drawn(0, 6) * line(drawn(0, 99), width=width)) if data is None else data
    prior = {"a": dist.Uniform(0, 6), "c": dist.Uniform(0, 99)}
    model = mj.Model(lambda p: p["a"] * line(p["c"], jnp, width), prior)
    shapes = line(midpoints(0, 99, 40_000), width=width)
    return model, data, averaged(flat_gains(data, shapes, 6), data)


def narrow_line():
    return weak_line(width=0.2)


def tone_from_invisible_to_loud():
    data = noisy(np.geomspace(0.05, 8, ROWS)[:, None] * wave(drawn(1, 100), drawn(0, 6)))
    prior = {"f": dist.Uniform(1, 100), "ab": dist.Normal(0, 3).expand([2])}
    model = mj.Model(lambda p: p["ab"] @ wave(p["f"], np.array([[0], [np.pi / 2]]), jnp), prior)
    design = 3 * wave(midpoints(1, 100, 20_000)[:, None], np.array([[0], [np.pi / 2]]))
    root = np.linalg.cholesky(design @ design.mT + np.eye(2))
    squares = np.sum((np.linalg.solve(root, design) @ data.T) ** 2, 1).T
    return model, data, averaged(squares / 2 - np.log(root[:, 0, 0] * root[:, 1, 1]), data)


def tone_with_a_phase():
    data = noisy(drawn(0, 0.7) * wave(drawn(1, 30), drawn(0, 6)))
    prior = {"a": dist.Uniform(0, 2), "f": dist.Uniform(1, 30), "phase": dist.Uniform(0, 2 * np.pi)}
    model = mj.Model(lambda p: p["a"] * wave(p["f"], p["phase"], jnp), prior)
    shapes = wave(midpoints(1, 30, 1500)[:, None], midpoints(0, 2 * np.pi, 48)).reshape(-1, 100)
    return model, data, averaged(flat_gains(data, shapes, 2), data)


def line_of_any_prior_on_a_level():
    data = noisy(drawn(0, 5) * line(drawn(0, 99)) + drawn(0, 0.3))
    prior = {"level": dist.Uniform(0, 1), "a": dist.HalfNormal(3), "c": dist.Uniform(0, 99)}
    model = mj.Model(lambda p: p["level"] + p["a"] * line(p["c"], jnp), prior)
    shapes, (heights, weights) = line(midpoints(0, 99, 1500)), special.roots_legendre(60)
    gains = []
    for height, weight in zip(7 * (heights + 1), 7 * weights, strict=True):
        level = (data.sum(1)[:, None] - height * shapes.sum(1)) / 10
        cut = np.log(special.ndtr(level) - special.ndtr(level - 10)) + np.log(2 * np.pi / 100) / 2
        own = height * data @ shapes.T - height**2 * np.sum(shapes**2, 1) / 2 + level**2 / 2 + cut
        gains.append(own + np.log(weight) + stats.halfnorm.logpdf(height, 0, 3))
    return model, data, averaged(special.logsumexp(gains, 0), data)


def fixed_line_far_in_a_normal_prior():
    data = noisy(5 * line(drawn(20, 80)))
    model = mj.Model(lambda p: 5 * line(p["c"], jnp), {"c": dist.Normal(50, 6)})
    shapes = 5 * line(centres := midpoints(-10, 110, 12_000))
    gains = data @ shapes.T - np.sum(shapes**2, 1) / 2
    return model, data, averaged(gains, data, 0.01 * stats.norm.pdf(centres.T, 50, 6))


def line_that_is_nan_in_a_part():
    data = noisy(drawn(0, 6) * line(drawn(0, 99)))
    prior = {"a": dist.Uniform(0, 6), "c": dist.Uniform(0, 99)}
    model = mj.Model(lambda p: p["a"] * line(p["c"], jnp) + 0 * jnp.sqrt(p["c"] - 19.8), prior)
    gains = flat_gains(data, line(midpoints(19.8, 99, 40_000)), 6)
    return model, data, averaged(gains, data) + np.log(0.8)


def scaled_shapes(shape):
    """With a normal amplitude, from invisible to loud, and one parameter between 0 and 1."""
    data = noisy(np.geomspace(0.2, 30, ROWS)[:, None] * shape(drawn(0, 1), np))
    prior = {"a": dist.Normal(0, 10), "u": dist.Uniform(0, 1)}
    shapes = shape(midpoints(0, 1, 100_000), np)
    precision = np.sum(shapes**2, 1) + 0.01
    gains = (data @ shapes.T) ** 2 / (2 * precision) - np.log(100 * precision) / 2
    return mj.Model(lambda p: p["a"] * shape(p["u"], jnp), prior), data, averaged(gains, data)


def each_peak_has_a_far_narrower_twin():
    return scaled_shapes(lambda u, xp: wave(12 * xp.minimum(u / 0.96, (1 - u) / 0.04), 0, xp))


def peaks_in_time_with_the_grid():
    return scaled_shapes(lambda u, xp: wave(3, 2 * np.pi * 128 * u, xp))


def box_with_sharp_edges():
    return scaled_shapes(lambda u, xp: 1.0 * (abs(TIMES - u) < 0.03))


@pytest.fixture
def searched(monkeypatch):
    """The rows that went on to a search of their own."""
    rows, by_stages = [], batch.by_stages

    def counted(own, observed, indices):
        rows.extend(indices)
        return by_stages(own, observed, indices)

    monkeypatch.setattr(batch, "by_stages", counted)
    return rows


def assert_right(result, truth, truth_error=3e-4):
    errors = np.hypot(result.log_evidence_error["model"], truth_error)
    misses = result.log_evidence["model"] - truth
    assert not result.status["model"].any() and np.all(errors < 0.02)
    assert np.all(np.abs(misses) < 5 * errors) and np.sqrt(np.mean((misses / errors) ** 2)) < 1.4


@pytest.mark.optimised
@pytest.mark.parametrize(
    "problem",
    [
        weak_line,
        *(
            pytest.param(problem, marks=pytest.mark.slow)
            for problem in (
                narrow_line,
                tone_with_a_phase,
                fixed_line_far_in_a_normal_prior,
                each_peak_has_a_far_narrower_twin,
                peaks_in_time_with_the_grid,
                box_with_sharp_edges,
            )
        ),
        pytest.param(tone_from_invisible_to_loud, marks=LONG),
    ],
)
def test_faint_rows_need_no_search(problem, searched):
    model, data, truth = problem()
    assert_right(mj.compare(model, data, NOISE, key=KEY), truth)
    assert len(searched) < ROWS / 20


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
def test_amplitudes_with_no_closed_form_are_drawn(searched):
    model, data, truth = line_of_any_prior_on_a_level()
    assert_right(mj.compare(model, data, NOISE, key=KEY), truth)
    assert len(searched) < ROWS / 4


@pytest.mark.slow
@pytest.mark.optimised
def test_a_part_of_the_prior_that_is_nan_counts_for_nothing():
    model, data, truth = line_that_is_nan_in_a_part()
    result = mj.compare(model, data, NOISE, key=KEY)
    assert_right(result, truth)
    assert result.invalid_share["model"] == pytest.approx(0.2, abs=0.002)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_row_that_is_far_beyond_the_bound_of_its_amplitude_is_right_or_flagged():
    data = noisy(drawn(0, 6) * line(drawn(0, 99)))
    data[5] += 30 * line(40.0)
    data[6] -= 30
    model, data, truth = weak_line(data)
    with pytest.warns(mj.ReliabilityWarning, match="fit"):
        assert_right(mj.compare(model, data, NOISE, key=KEY), truth)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_amplitude_that_is_linear_but_for_a_narrow_range_is_caught_at_the_draws():
    def height(a, xp):
        return xp.where(abs(a - 5.995) < 0.005, 12, a)

    data = noisy(drawn(0, 5) * line(drawn(0, 99)))
    data[7] += 12 * line(30.0)
    prior = {"a": dist.Uniform(0, 6), "c": dist.Uniform(0, 99)}
    model = mj.Model(lambda p: height(p["a"], jnp) * line(p["c"], jnp), prior)
    shapes = line(midpoints(0, 99, 10_000))
    jump = 12 * data @ shapes.T - 72 * np.sum(shapes**2, 1) + np.log(0.01 / 6)
    truth = averaged(np.logaddexp(flat_gains(data, shapes, 5.99) + np.log(5.99 / 6), jump), data)
    result = mj.compare(model, data, NOISE, key=KEY)
    assert np.all((abs(result.log_evidence["model"] - truth) < 0.1) | (result.status["model"] > 0))


@pytest.mark.slow
@pytest.mark.optimised
def test_float32_gives_the_same_figures(searched):
    with jax.enable_x64(False):
        model, data, truth = weak_line()
        assert_right(mj.compare(model, data, mj.DiagonalNoise(sigma=np.ones(100)), key=KEY), truth)
    assert not searched


@pytest.mark.slow
@pytest.mark.optimised
def test_a_study_of_pure_noise_has_a_mean_bayes_factor_of_one_in_any_chunks(searched):
    prior = {"a": dist.Uniform(0, 0.7), "c": dist.Uniform(0, 99)}
    models = {"noise": mj.Model(lambda p: 0 * CHANNELS, {})}
    models["line"] = mj.Model(lambda p: p["a"] * line(p["c"], jnp, 0.8), prior, {"a": 0.3, "c": 50})
    options = {"realisations": 600, "key": KEY, "compression": "none"}
    whole, parts = (mj.study(models, "noise", NOISE, chunk_size=n, **options) for n in (600, 250))
    factors = np.exp(whole.log_bayes_factor("line", "noise"))
    assert abs(factors.mean() - 1) < 4 * factors.std() / 600**0.5
    np.testing.assert_allclose(whole.log_evidence["line"], parts.log_evidence["line"], atol=1e-6)


@pytest.mark.slow(cases=1)
@pytest.mark.optimised
@pytest.mark.parametrize("top", [1e5, 1e8])
def test_a_posterior_next_to_the_bound_of_a_far_too_wide_prior_is_not_passed_over(top):
    data = noisy(drawn(2, 5) * np.exp(-drawn(1, 4) * TIMES))
    prior = {"a": dist.Uniform(0, 6), "rate": dist.Uniform(0, top)}
    model = mj.Model(lambda p: p["a"] * jnp.exp(-p["rate"] * TIMES), prior)
    rates = np.exp(midpoints(-12, 7, 4000))
    gains = flat_gains(data, np.exp(-rates * TIMES), 6)
    gains = np.c_[gains, np.zeros(ROWS)]  # beyond those rates, nothing is left of the decay
    truth = averaged(gains, data, np.append(rates * 19 / 4000, top - np.exp(7)) / top)

    problem = as_problem(model, data, NOISE)
    observed = np.asarray(problem.data.observe(view := problem.full_view()))
    integration = Integration(Summaries.full(problem), as_settings(KEY))
    grid = integration.adapted_to(observed[choose_pilots(observed)])["model"].grid
    assert grid.serves
    found, is_left = grid(observed, np.arange(ROWS))
    misses = found.log_integral + problem.data.constant(view) - truth
    assert not is_left.all() and np.abs(misses[~is_left]).max() < 0.05


@pytest.mark.slow
@pytest.mark.optimised
def test_rows_that_run_out_of_time_keep_their_rough_figures_and_are_flagged():
    model, data, truth = box_with_sharp_edges()
    with pytest.warns(mj.ReliabilityWarning, match="max_seconds"):
        result = mj.compare(model, data, NOISE, key=KEY, tolerance=5e-4, max_seconds=1e-6)
    is_late = result.status["model"] & mj.Status.OUT_OF_TIME > 0
    assert is_late.sum() > 2 and np.all(abs(result.log_evidence["model"] - truth)[1:] < 0.2)


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
def test_a_narrow_resonance_at_the_fiducial_is_resolved():
    def shape(c, xp):
        return line(c, xp) + xp.exp(-0.5 * ((c - 61.234) / 0.003) ** 2) * np.sin(CHANNELS)

    data = noisy(drawn(0, 5) * line(drawn(0, 99)))
    data[::6] = noisy(1.5 * shape(61.234, np))[::6]
    prior = {"a": dist.Uniform(0, 6), "c": dist.Uniform(0, 99)}
    model = mj.Model(lambda p: p["a"] * shape(p["c"], jnp), prior, {"a": 1.0, "c": 61.234})
    truth = averaged(flat_gains(data, shape(midpoints(0, 99, 200_000), np), 6), data)
    assert_right(mj.compare(model, data, NOISE, key=KEY), truth)


@pytest.mark.slow
@pytest.mark.optimised
def test_other_priors_get_a_grid_of_their_own():
    model, data, _ = weak_line()
    result = mj.compare(model, data, NOISE, key=KEY)
    truth = averaged(flat_gains(data, line(midpoints(0, 99, 40_000)), 9), data)
    assert_right(result.with_priors({"model": {"a": dist.Uniform(0, 9)}}), truth)
