import io
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from tqdm import tqdm

import moped_jax as mj
from moped_jax.base import progress as progress_bars
from moped_jax.comparison import settings
from moped_jax.comparison.outcome import Outcome
from tests.problems import (
    TIMES,
    decay,
    decay_data,
    decay_truth,
    linear_truth,
    polynomials,
    unit_noise,
)

KEY = jax.random.key(0)


def test_probabilities_follow_from_the_evidences_and_the_prior_odds():
    models, data, noise, designs = polynomials()
    batch = np.stack([data, -data, data[::-1]])
    result = mj.compare(models, batch, noise, key=KEY)
    line, parabola = (
        np.exp(linear_truth(batch, np.eye(40), design)) for design in designs.values()
    )
    odds = result.probabilities({"line": 1, "parabola": 3})
    np.testing.assert_allclose(odds["line"], line / (line + 3 * parabola))
    np.testing.assert_allclose(
        result.to_pandas().loc[2, "log_evidence"], np.log([line[2], parabola[2]])
    )
    covariance = np.linalg.inv(designs["line"].T @ designs["line"] + np.eye(2))
    expected = covariance @ designs["line"].T @ batch[1]
    np.testing.assert_allclose(result.posterior("line", 1).mean()["x"], expected)
    with pytest.raises(ValueError, match="`prior_odds` must be a dict with a number for each"):
        result.probabilities({"line": 1})
    with pytest.raises(KeyError, match="the models are"):
        result.log_bayes_factor("line", "cubic")


def test_the_table_escapes_names_and_puts_the_bayes_factor_in_words():
    models, _, noise, _ = polynomials()
    named = {"<b>line</b>": models["line"], "flat & bent": mj.Model(lambda p: 0 * TIMES, {})}
    result = mj.compare(named, 2 * TIMES, noise, key=KEY)
    assert "<b>" not in result._repr_html_() and "flat &amp; bent" in result._repr_html_()
    assert "favour <b>line</b> over flat & bent" in str(result) and "strong evidence" in str(result)


@pytest.mark.slow
def test_the_part_of_a_prior_with_zero_likelihood_is_in_the_table_and_the_frame():
    whole = decay()
    cut = mj.Model(
        lambda p: whole.mean(p) + 0 * jnp.sqrt(2.25 - p["rate"]), whole.prior, whole.fiducial
    )
    models = {"cut": cut, "nothing": mj.Model(lambda p: 0 * TIMES, {})}
    result = mj.compare(models, decay_data(2), unit_noise(), key=KEY, compression="none")
    shares = result.to_pandas()["invalid_share"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(shares, [[0.5, 0]] * 2, atol=0.01)
    header, _, *rows = str(result).splitlines()[:4]
    assert header.endswith("prior with L = 0") and np.all(result.reliable)
    assert [float(row.split()[-1][:-1]) for row in rows] == pytest.approx([50, 0], abs=1)


def test_the_fit_is_the_chi_squared_of_what_is_discarded():
    models, data, noise, designs = polynomials()
    fit = mj.compare(models, data, noise, key=KEY).fit
    truth = np.linalg.lstsq(designs["parabola"], data)[1][0]
    assert (fit.chi_squared, fit.degrees_of_freedom) == pytest.approx((truth, 37))
    assert fit.p_value == pytest.approx(stats.chi2(37).sf(truth)) and not fit.poor


@pytest.mark.parametrize("extra", [2 * np.sin(40 * TIMES), 30 * TIMES], ids=["discarded", "kept"])
def test_there_is_a_warning_when_no_model_fits(extra):
    models, data, noise, _ = polynomials()
    with pytest.warns(mj.ReliabilityWarning, match="No model fits"):
        assert "WARNING: No model fits" in str(mj.compare(models, data + extra, noise, key=KEY))


def test_the_same_key_gives_the_same_figures_and_later_edits_to_the_data_do_not_reach_them():
    data = decay_data()
    first, second = (mj.compare(decay(), data, unit_noise(), key=KEY) for _ in range(2))
    expected = first.log_evidence
    data += 1
    assert second.log_evidence == expected


def test_float32_warns_where_rounding_swamps_the_noise():
    with jax.enable_x64(False), pytest.warns(mj.ReliabilityWarning, match="rounding"):
        model = mj.Model(lambda p: 2.4e6 + p["a"] * TIMES, {"a": dist.Normal(0, 1)})
        assert not mj.compare(model, 2.4e6 + TIMES, unit_noise(), key=KEY).reliable


@pytest.mark.slow
def test_auto_moves_on_from_an_integrator_whose_diagnostics_fail(monkeypatch):
    monkeypatch.setattr(settings, "cheapest_integrator", lambda *arguments: mj.SMC(max_steps=1))
    data = decay_data(2)
    noise = mj.DiagonalNoise(sigma=np.ones(40))
    result = mj.compare(decay(0.5, 40.0), data, noise, key=KEY, compression="none")
    assert list(result.method["model"]) == ["Importance"] * 2 and result.reliable.all()
    np.testing.assert_allclose(result.log_evidence["model"], decay_truth(data, high=40), atol=0.01)


@pytest.mark.slow
def test_a_tolerance_is_met_or_flagged():
    options = {"key": KEY, "compression": "none", "method": mj.Importance()}
    result = mj.compare(decay(), decay_data(), unit_noise(), tolerance=1e-4, **options)
    assert result.log_evidence["model"] == pytest.approx(decay_truth(decay_data()), abs=3e-4)
    assert result.reliable and result.log_evidence_error["model"] <= 1e-4
    with pytest.warns(mj.ReliabilityWarning, match="reached `tolerance`"):
        mj.compare(decay(), decay_data(), unit_noise(), tolerance=1e-9, **options)


@pytest.mark.parametrize(("progress", "terminal"), [(True, True), (False, True), (True, False)])
def test_the_progress_bar_shows_only_when_wanted_and_watched(progress, terminal, monkeypatch):
    bars = []
    monkeypatch.setattr(progress_bars, "tqdm", lambda *a, **k: bars.append(a) or tqdm(*a, **k))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    mj.compare(*polynomials()[:3], key=KEY, progress=progress)
    assert bool(bars) == (progress and terminal)


@pytest.mark.slow
def test_importing_changes_no_setting_and_leaves_heavy_libraries_out():
    code = (
        "import sys, jax; before = dict(jax.config.values); import moped_jax;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'blackjax', 'matplotlib', 'pandas', 'pooch', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_the_stage_of_a_run_shows_while_one_step_is_still_going(monkeypatch):
    class Terminal(io.StringIO):
        def write(self, text):
            if "compiling, 1 calls" in text:
                shown.set()

    shown = threading.Event()
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress_bars.Clock(True) as clock:
        clock.stage = "compiling"
        clock.count_call()
        assert shown.wait(30)


@pytest.mark.slow
def test_printing_integrates_nothing_and_whitens_only_a_sample_of_a_large_batch(monkeypatch):
    times = np.linspace(0, 1, 400)
    noise = mj.DenseNoise(np.eye(400) + 0.5)
    model = mj.Model(lambda p: p["a"] * times, {"a": dist.Normal()})
    result = mj.compare(model, noise.sample(KEY, (2048,)), noise, key=KEY)
    with monkeypatch.context() as patch:
        patch.setattr(Outcome, "constant", None)
        patch.setattr(Outcome, "of", None)
        text = str(result)
    mean = result.log_evidence["model"][::8].mean()
    assert f"{mean:.3f}" in text and "are of 256 of them" in text and "Check" not in text
    assert result.check.passed.all() and "Check" in str(result)
