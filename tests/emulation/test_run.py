"""``compare`` on slow codes, against quadrature."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from benchmarks import slow_problems
from benchmarks.gauntlet.truths import average, log_normal
from moped_jax.base.progress import Clock
from tests.slow_codes import (
    BOX,
    KEY,
    NOISE,
    SIGMA,
    TIMES,
    TRUE,
    Logged,
    assert_right,
    decay,
    exact,
    mock,
    prior,
    running_out,
)

DATA = mock()


def compare(model, data=DATA, **options):
    return mj.compare(model, data, NOISE, key=KEY, **options)


@pytest.mark.slow
def test_a_few_dozen_calls_within_the_prior_give_the_evidence_and_all_that_is_read_of_it():
    code = Logged()
    result = compare(code.model())
    assert_right(result, exact(DATA))
    assert "It was tested on" in str(result) and result.emulation["model"].unsearched == 0
    assert result.posterior("model").mean()["u"] == pytest.approx(2, abs=0.1) and result.fit
    assert result.calls == len(code.points) == len(set(code.points)) < 100
    assert np.min(code.points) >= 0 and np.max(code.points) <= 4


@pytest.mark.slow
def test_workers_change_nothing():
    with ThreadPoolExecutor(3) as executor:
        results = [compare(Logged().model(workers=own)) for own in (None, executor)]
    assert results[0].log_evidence == results[1].log_evidence


@pytest.mark.slow
def test_a_cache_resumes_a_run_repeats_it_for_a_few_calls_and_serves_another_prior(tmp_path):
    whole, left = compare(Logged().model()), [25]

    def interrupted(u, v):
        left[0] -= 1
        if left[0] == -1:
            raise KeyboardInterrupt
        return decay(u, v)

    model = Logged(interrupted).model(cache=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        compare(model)
    resumed, repeated = compare(model), compare(model)
    assert resumed.calls - resumed.emulation["model"].repeated == whole.calls - 25
    assert 4 < repeated.calls == repeated.emulation["model"].repeated <= 10
    trusted = compare(Logged(None).model(cache=tmp_path, confirm=False))
    assert trusted.calls == 0 and "Nothing was confirmed" in str(trusted)
    assert "Nothing was confirmed" not in str(repeated)
    assert all(own.log_evidence == whole.log_evidence for own in (resumed, repeated, trusted))
    # As on another machine, where rounding may move a few of the draws.
    elsewhere = compare(model, np.nextafter(DATA, 9)).emulation["model"]
    assert elsewhere.calls - elsewhere.repeated < elsewhere.checks / 2

    box = [(1.0, 3.0), (0.0, 5.0)]
    changed = compare(mj.Model(model.mean, prior(box)))
    assert_right(changed, exact(DATA, box=box))
    report = changed.emulation["model"]
    assert report.calls - report.repeated < whole.calls <= report.reused


def test_a_run_that_is_out_of_time_is_flagged_and_goes_on_from_its_cache(tmp_path, monkeypatch):
    whole = compare(Logged().model(), max_seconds=1000)
    assert_right(whole, exact(DATA))
    with monkeypatch.context() as patch, pytest.warns(mj.ReliabilityWarning, match="max_seconds"):
        code = running_out(patch, whole.calls - 5)  # among the calls of the check
        stopped = compare(code.model(cache=tmp_path), max_seconds=1000)
    assert stopped.calls == len(code.points) == whole.calls - 5 and "not tested" in str(stopped)
    assert stopped.status["model"] & mj.Status.OUT_OF_TIME
    assert stopped.log_evidence["model"] == pytest.approx(exact(DATA), abs=0.05)
    resumed = compare(Logged().model(cache=tmp_path))
    assert resumed.calls - resumed.emulation["model"].repeated == 5
    assert resumed.reliable and resumed.log_evidence == whole.log_evidence


def test_a_scan_that_is_out_of_time_gives_what_it_can_or_says_why_not(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(TimeoutError, match="`max_seconds` passed"):
        compare(running_out(patch, 3).model(cache=tmp_path), max_seconds=1000)
    assert len(list(tmp_path.glob("call-*"))) == 3
    with pytest.warns(mj.ReliabilityWarning, match="reliable: the run was stopped"):
        result = compare(running_out(monkeypatch, 12).model(), max_seconds=1000)
    assert result.calls == result.emulation["model"].scanned == 12
    assert result.log_evidence_error["model"] > 0.1 and np.isfinite(result.log_evidence["model"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
def test_no_late_call_is_made_for_the_slopes_at_a_fiducial(monkeypatch):
    calls = compare(Logged().model(fiducial=TRUE)).calls
    result = compare(running_out(monkeypatch, calls - 1).model(fiducial=TRUE), max_seconds=1000)
    assert result.calls == calls - 1 and result.status["model"] & mj.Status.OUT_OF_TIME


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
def test_a_call_in_a_loop_that_was_not_made_is_not_taken_for_a_failure(monkeypatch):
    core, shares = mj.external_mean(running_out(monkeypatch, 81), 60), jnp.array([0.25, 0.75])
    model = mj.Model(
        lambda p: jax.lax.map(lambda s: core(p | {"u": s * p["u"]}), shares).sum(0), prior()
    )
    result = compare(model, max_seconds=1000)
    assert result.calls == 81 and result.status["model"] & mj.Status.OUT_OF_TIME
    assert result.emulation["model"].failed == 0


@pytest.mark.slow
def test_a_code_with_no_emulator_is_stopped_too_and_can_be_called_afterwards(monkeypatch):
    model = (code := running_out(monkeypatch, 100)).model(fiducial=TRUE)
    with pytest.raises(TimeoutError, match="`max_seconds` passed"):
        compare(model, method=mj.Laplace(), compression="none", max_seconds=1000)
    assert len(code.points) == 100
    np.testing.assert_allclose(model.mean(TRUE), decay(**TRUE))


@pytest.mark.slow
def test_the_progress_line_names_the_stage_of_each_call(monkeypatch):
    stages = []
    monkeypatch.setattr(Clock, "count_call", lambda clock: stages.append(clock.stage))
    assert compare(Logged().model()).calls == len(stages)
    assert stages[0] == "emulating model: scanning the prior"
    assert stages[-1] == "emulating model: checking"


def dented(u, v):
    """It differs from ``decay`` in a part of the posterior, and nowhere else."""
    return decay(u, v) * np.where((np.abs(u - 2) < 0.2) & (v > 1.0) & (v < 1.2), 1.01, 1)


@pytest.mark.slow
@pytest.mark.parametrize("key", [KEY, jax.random.key(1)], ids=["the same run", "another run"])
def test_a_cache_is_refused_for_a_code_that_has_changed_only_at_the_posterior(key, tmp_path):
    compare(Logged().model(cache=tmp_path))
    before = set(tmp_path.glob("*.npz"))
    with pytest.raises(ValueError, match="another function"):
        mj.compare(Logged(dented).model(cache=tmp_path), DATA, NOISE, key=key)
    assert set(tmp_path.glob("*.npz")) == before


def test_the_one_call_of_a_code_with_fixed_inputs_is_confirmed(tmp_path):
    compare(mj.Model(mj.external_mean(Logged(), 60, cache=tmp_path), TRUE))
    other = Logged(lambda u, v: decay(u, 2 * v))
    with pytest.raises(ValueError, match="another function"):
        compare(mj.Model(mj.external_mean(other, 60, cache=tmp_path), TRUE))
    with pytest.warns(mj.ReliabilityWarning, match="Nothing was confirmed"):
        compare(mj.Model(mj.external_mean(other, 60, cache=tmp_path, confirm=False), TRUE))


@pytest.mark.slow
def test_the_cache_of_a_noisy_code_guides_a_run_whose_checks_are_all_fresh(tmp_path):
    code = noisy(0.02)
    compare(code.model(cache=tmp_path))
    report = (again := compare(code.model(cache=tmp_path))).emulation["model"]
    assert_right(again, exact(DATA))
    assert report.reused > 40 and report.calls - report.repeated >= report.checks


@pytest.mark.slow
def test_two_wrappers_of_one_function_share_its_calls_and_its_budget():
    code, box = Logged(), [(1.0, 3.0), (0.5, 1.5)]
    result = compare({"a": code.model(max_calls=100), "b": code.model(box, max_calls=100)})
    assert_right(result, exact(DATA, box=box), "b")
    first, second = result.emulation.values()
    assert second.reused == first.calls and second.calls < first.calls
    assert result.calls == len(set(code.points)) <= 100


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    ("mean", "box"),
    [
        (lambda u, v: u * v * (1 + TIMES) + 0.02 * np.sin(u * TIMES), BOX),
        (decay, [(2.03, 4.0), (0.0, 0.97)]),
        (lambda u, v: decay(u**2 / 2, v) + 1e-3 * u * TIMES, [(-3.0, 3.0), (0.0, 4.0)]),
        (lambda u, v: 30 * u + np.exp(-((TIMES - v / 4) ** 2) / 0.004), BOX),
        (lambda u, v: decay(u, v - (v - 1) * np.exp(-16 * (v - 3.3) ** 2)), BOX),
    ],
    ids=["bent ridge", "corner", "second mode", "narrow line", "island"],
)
def test_a_hard_shape_is_right(mean, box):
    data = mock(mean)
    assert_right(compare(Logged(mean).model(box), data), exact(data, mean, box))


@pytest.mark.slow
def test_a_mean_that_blows_up_far_from_the_posterior_does_no_harm():
    def steep(u, v):
        return decay(u, v) * np.exp(np.minimum(np.exp(8 * (v - 3)), 200))

    assert_right(compare(Logged(steep).model()), exact(DATA))


def noisy(level):
    rng = np.random.default_rng(0)
    return Logged(lambda u, v: decay(u, v) + level * SIGMA * rng.normal(size=60) / 60**0.5)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_little_noise_in_the_code_is_averaged_out_and_much_is_flagged():
    result = compare(noisy(0.1).model())
    assert_right(result, exact(DATA))
    assert result.emulation["model"].miss == pytest.approx(0.1, rel=0.2)
    with pytest.warns(mj.ReliabilityWarning, match="emulator of a slow code"):
        result = compare(noisy(1.5).model(max_calls=120))
    assert result.status["model"] & mj.Status.EMULATION and result.calls <= 120


@pytest.mark.slow
@pytest.mark.calibration
def test_a_region_where_the_code_raises_may_cut_the_posterior():
    def cut(u, v):
        return np.where(u + v < 2.94, decay(u, v), np.nan)

    result = compare(Logged(lambda u, v: np.asarray_chkfinite(cut(u, v))).model())
    assert_right(result, exact(DATA, cut))
    assert exact(DATA) - exact(DATA, cut) > 0.3
    assert result.invalid_share["model"] == pytest.approx(1 - 2.94**2 / 32, abs=0.1)
    assert "failed (ValueError" in str(result)
    samples, _ = result.posterior("model").columns()
    assert np.max(samples["u"] + samples["v"]) < 2.96


@pytest.mark.slow
def test_a_search_that_runs_out_of_calls_says_so():
    def wave(u, v):
        return u * np.sin(100 * v * TIMES)

    with pytest.warns(mj.ReliabilityWarning, match="modes of the posterior may be missing"):
        result = compare(Logged(wave).model(max_calls=60), mock(wave))
    assert result.emulation["model"].unsearched > 1 and "ran out of calls" in str(result)
    assert result.calls <= 60


@pytest.mark.parametrize(
    ("code", "options", "message"),
    [
        (Logged(), {"max_calls": 4}, "only 4 calls, which is too few"),
        (Logged(lambda u, v: np.nan), {"max_calls": 50}, "not finite at 50 of 50 points"),
        (Logged(lambda u, v: 1 // 0), {"max_calls": 50}, "It raised: ZeroDivisionError"),
        (Logged(lambda u, v: TIMES[1:]), {}, r"real numbers of shape \(60,\)"),
    ],
)
def test_a_code_that_cannot_be_emulated_is_refused_with_the_cause(code, options, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        compare(code.model(**options))


@pytest.mark.slow
def test_a_chosen_method_calls_the_code_itself():
    code = Logged()
    result = compare(code.model(fiducial=TRUE), method=mj.Laplace(), compression="none")
    assert result.calls is None and not result.emulation and len(code.points) > 1000


@pytest.mark.slow
def test_the_papers_compression_is_at_the_given_fiducial_however_far():
    code, fiducial = Logged(), {"u": 3.0, "v": 2.5}
    result = compare(code.model(fiducial=fiducial))
    shape = np.exp(-2.5 * TIMES) / SIGMA
    slopes = np.array([shape, -3 * TIMES * shape])
    found = result.compression.coefficient_covariance[:2, :2]
    np.testing.assert_allclose(found, slopes @ slopes.T, rtol=1e-3)
    assert_right(result, exact(DATA))
    assert result.calls == len(set(code.points))


@pytest.mark.slow
@pytest.mark.calibration
def test_cheap_parameters_cost_no_calls():
    templates, code = np.random.default_rng(1).normal(size=(60, 5)) * SIGMA, Logged()
    core = mj.external_mean(code, 60)
    model = mj.Model(
        lambda p: core({"u": p["u"], "v": p["v"]}) + templates @ p["c"],
        prior() | {"c": dist.Normal().expand([5])},
    )
    noise = stats.multivariate_normal(DATA, SIGMA**2 * np.eye(60) + templates @ templates.T)
    assert_right(compare(model), average(lambda u, v: noise.logpdf(decay(u, v)), BOX).value)
    assert len(code.points) < 1.3 * compare(Logged().model()).calls


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("mapped", [jax.lax.map, lambda f, x: jax.jit(jax.vmap(f))(x)])
def test_a_code_that_is_called_in_a_loop_or_a_batch_is_emulated(mapped):
    core, shares = mj.external_mean(code := Logged(), 60), jnp.array([0.25, 0.75])
    model = mj.Model(
        lambda p: mapped(lambda s: core(p | {"u": s * p["u"]}), shares).sum(0), prior()
    )
    assert_right(result := compare(model), exact(DATA))
    assert result.calls == len(set(code.points)) < 200


def test_a_code_whose_inputs_are_fixed_is_called_once():
    core = mj.external_mean(code := Logged(), 60)
    result = compare(mj.Model(core, TRUE))
    assert result.log_evidence["model"] == pytest.approx(log_normal(DATA, decay(2, 1), SIGMA).sum())
    assert result.calls == len(code.points) == 1


@pytest.mark.slow
@pytest.mark.calibration
def test_a_likelihood_around_a_slow_code_is_emulated():
    counts = np.random.default_rng(0).poisson(30 * decay(**TRUE))
    core = mj.external_mean(Logged(), 60)
    result = mj.compare(mj.poisson_model(lambda p: 30 * core(p), prior()), counts, key=KEY)
    truth = average(lambda u, v: stats.poisson.logpmf(counts, 30 * decay(u, v)).sum(-1), BOX)
    assert_right(result, truth.value)
    assert result.calls < 120


@pytest.mark.slow
@pytest.mark.calibration
def test_curved_pantheon_takes_under_150_calls(shared_data):
    own = slow_problems.supernovae("curved")
    result = mj.compare(own.model(), own.data, own.noise, key=KEY)
    assert_right(result, own.log_evidence)
    assert abs(result.log_evidence["model"] - own.log_evidence) < 0.03 and result.calls <= 150


@pytest.mark.slow
@pytest.mark.calibration
def test_float32_is_right_too():
    script = (
        "from tests.slow_codes import *\n"
        "assert_right(mj.compare(Logged().model(), mock(), NOISE, key=KEY), exact(mock()))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
