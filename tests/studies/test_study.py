import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.comparison import verify
from moped_jax.priors import joint
from moped_jax.priors.maps.base import Gaussian
from moped_jax.studies import plan
from tests.problems import TIMES, decay, decay_truth, unit_noise
from tests.studies.worker import figures, of_catalogue, run

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def reference():
    return figures(run())


def launch(*arguments):
    command = [sys.executable, "-m", "tests.studies.worker", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2])


def finish(*processes):
    try:
        return [process.wait(400) for process in processes]
    finally:
        for process in processes:
            process.kill()


def slope_or_nothing(sd=1.0, fiducial=None, times=TIMES):
    return {
        "slope": mj.Model(lambda p: p["a"] * times, {"a": dist.Normal(0, sd)}, fiducial),
        "nothing": mj.Model(lambda p: jnp.zeros(40), {}),
    }


@pytest.mark.slow
def test_rates_and_quantiles_follow_the_exact_distribution():
    study = mj.study(slope_or_nothing(), "nothing", unit_noise(), realisations=40000, key=KEY)
    # ln B = gain * chi-squared(1) - cost, and ln Z of the true model is a chi-squared(40).
    information = TIMES @ TIMES
    gain, cost = information / (1 + information) / 2, np.log1p(information) / 2
    exceeds = stats.chi2(1, -cost, gain).sf
    assert study.false_positive_rate("slope", 1.0) == pytest.approx(exceeds(1), abs=0.003)
    assert study.power("slope", 1.0) == pytest.approx(1 - exceeds(-1), abs=0.01)
    assert study.win_rates(compressed=True)["slope"] == pytest.approx(exceeds(0), abs=0.006)
    assert study.p_value("slope", "nothing", 0.5) == pytest.approx(exceeds(0.5), abs=0.004)
    assert study.p_value("slope", "nothing", 1e9) == 1 / 40001
    expected = -stats.chi2(40).isf([0.16, 0.5]) / 2 - 20 * np.log(2 * np.pi)
    np.testing.assert_allclose(study.quantiles("nothing", levels=[0.16, 0.5]), expected, atol=0.12)
    assert study.to_pandas().shape == (80000, 6) and "40,000 realisations of nothing" in str(study)


@pytest.mark.slow
@pytest.mark.calibration
def test_drawn_summaries_give_the_distribution_that_whole_data_sets_would():
    study = run(realisations=4000, chunk_size=4000)
    rng = np.random.default_rng(0)
    data = 3 * np.exp(-rng.uniform(0.5, 4, (2000, 1)) * TIMES) + rng.normal(size=(2000, 40))
    assert stats.ks_2samp(study.log_evidence["decay"], decay_truth(data)).pvalue > 1e-3
    assert stats.kstest(study.parameters["rate"], stats.uniform(0.5, 3.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_rows_that_lose_signal_are_redone_on_data_with_the_same_summaries(reference, monkeypatch):
    monkeypatch.setattr(verify, "badly_served", lambda estimates, integration: np.arange(50))
    redone = figures(run(realisations=50))
    assert 1e-3 < np.abs(redone[1] - reference[1, :50]).max() < 0.05  # new integrals, same data
    np.testing.assert_allclose(
        redone[1] - redone[2], reference[1, :50] - reference[2, :50], atol=0.02
    )


@pytest.mark.slow
@pytest.mark.calibration
def test_a_likelihood_model_is_studied_through_its_simulator():
    model = mj.poisson_model(
        lambda p: p["rate"] * jnp.ones(1), {"rate": dist.Exponential(0.2)}, {"rate": 5}
    )
    study = mj.study(model, model, realisations=2000, key=KEY, compression="none")
    counts = (study.log_evidence["model"] - np.log(1 / 6)) / np.log(5 / 6)
    assert np.abs(counts - counts.round()).max() < 0.2 and counts.mean() == pytest.approx(
        5, abs=0.4
    )


@pytest.mark.slow
def test_a_realisation_does_not_depend_on_the_chunks_or_the_count(reference):
    np.testing.assert_allclose(
        figures(run(realisations=333, chunk_size=77)), reference[:, :333], 1e-10, 1e-12
    )


@pytest.mark.slow
def test_four_devices_give_the_figures_of_one(reference, tmp_path):
    assert finish(launch(tmp_path / "out.npy", "devices")) == [0]
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), reference, 1e-9, 1e-11)


@pytest.mark.slow
@pytest.mark.calibration
def test_two_processes_give_the_figures_of_one(reference, tmp_path):
    run(realisations=100, checkpoint=tmp_path / "kept")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = [tmp_path / f"{index}.npy" for index in range(2)]
    processes = [launch(path, "processes", tmp_path / "kept", port, path.stem) for path in outputs]
    assert finish(*processes) == [0, 0]
    for path in outputs:
        np.testing.assert_allclose(np.load(path), reference, 1e-9, 1e-11)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_catalogue_is_shared_out_as_a_study_is(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    paths = [tmp_path / f"catalogue-{index}.npy" for index in range(3)]
    assert finish(*(launch(paths[i], "processes", tmp_path / "kept", port, i) for i in (0, 1))) == [
        0,
        0,
    ]
    assert finish(launch(paths[2], "devices")) == [0]
    for own in of_catalogue(), of_catalogue(tmp_path / "kept"):
        np.testing.assert_allclose([np.load(path) for path in paths], [own] * 3, atol=1e-5)


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(reference, tmp_path, monkeypatch):
    assert finish(launch(tmp_path / "out.npy", "killed", tmp_path)) == [-signal.SIGKILL]
    computed, original = [], plan.Plan.run
    monkeypatch.setattr(
        plan.Plan, "run", lambda self, rows: computed.extend(rows) or original(self, rows)
    )
    np.testing.assert_allclose(figures(run(checkpoint=tmp_path)), reference, 1e-10, 1e-12)
    assert computed == list(range(250, 700))


@pytest.mark.parametrize(
    "change",
    [
        {"key": jax.random.key(1)},
        {"parameters": {"a": 1.0001}},
        {"noise": mj.DiagonalNoise(sigma=np.full(40, 1.001))},
        {"models": slope_or_nothing(sd=1.001)},
        {"truth": "nothing", "parameters": None},
        {"tolerance": 0.5},
        {"models": slope_or_nothing(fiducial={"a": 0.5})},
        {"models": slope_or_nothing(times=TIMES**1.001), "truth": slope_or_nothing()["slope"]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_checkpoint_of_another_study_is_refused_and_left_alone(change, tmp_path):
    arguments = {"models": slope_or_nothing(), "truth": "slope", "noise": unit_noise(), "key": KEY}
    arguments |= {"realisations": 10, "parameters": {"a": 1}, "checkpoint": tmp_path}
    mj.study(**arguments)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="holds a different study"):
        mj.study(**arguments | change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_checkpoint_does_not_depend_on_the_map_of_a_prior(tmp_path, monkeypatch):
    options = {"realisations": 10, "key": KEY, "parameters": {"a": 1}, "checkpoint": tmp_path}
    first = mj.study(slope_or_nothing(), "slope", unit_noise(), **options)
    monkeypatch.setattr(joint, "map_for", lambda *_: Gaussian((), np.array(0.0), np.array(-1.0)))
    again = mj.study(slope_or_nothing(), "slope", unit_noise(), **options)
    np.testing.assert_array_equal(again.log_evidence["slope"], first.log_evidence["slope"])


def test_a_truth_that_gives_nan_is_refused():
    truth = mj.Model(lambda p: jnp.log(p["a"]) * TIMES, {"a": dist.Normal(0, 1)})
    with pytest.raises(ValueError, match="true model gives NaN"):
        mj.study(decay(), truth, unit_noise(), realisations=10, key=KEY)


def test_a_checkpoint_of_the_first_release_resumes(reference, tmp_path):
    """``given`` holds six realisations of ``run``, as release 0.1.0 wrote them."""
    folder = shutil.copytree(Path(__file__).parent / "released" / "given", tmp_path / "kept")
    with np.load(folder / "chunk-000000000000.npz") as chunk:
        kept = chunk["full/0"]
    study = run(realisations=250, checkpoint=folder)
    np.testing.assert_array_equal(study.log_evidence["decay"][:6], kept)
    np.testing.assert_allclose(figures(study)[:, 6:], reference[:, 6:250], 1e-10, 1e-12)
    assert study.invalid_share == {"decay": 0, "line": 0} and "L = 0" not in str(study)


@pytest.mark.slow
def test_the_part_of_a_prior_with_zero_likelihood_is_in_the_table_and_the_frame(tmp_path):
    whole = decay()
    cut = mj.Model(
        lambda p: whole.mean(p) + 0 * jnp.sqrt(3.125 - p["rate"]), whole.prior, whole.fiducial
    )
    options = {"realisations": 3, "key": KEY, "compression": "moped", "checkpoint": tmp_path}
    for _ in ("started", "resumed"):
        study = mj.study({"cut": cut}, whole, unit_noise(), **options)
        np.testing.assert_allclose(study.to_pandas()["invalid_share"], [0.25] * 3, atol=0.002)
        header, _, row = str(study).splitlines()[:3]
        assert header.endswith("prior with L = 0") and row.endswith("25.0%")


@pytest.mark.slow
def test_a_study_in_float32_follows_the_exact_distribution_and_resumes(tmp_path):
    with jax.enable_x64(False):
        options = {"key": KEY, "checkpoint": tmp_path, "compression": "moped"}
        model = mj.Model(lambda p: p["a"] * TIMES, {"a": dist.Uniform(-9, 9)})
        first, study = (
            mj.study(model, model, unit_noise(), realisations=count, parameters={"a": 1}, **options)
            for count in (100, 2000)
        )
    values = study.log_evidence["model"]
    np.testing.assert_array_equal(values[:100], first.log_evidence["model"])
    peak = -19.5 * np.log(2 * np.pi) - np.log(18 * np.linalg.norm(TIMES))
    assert (
        study.reliable.all() and stats.kstest(2 * (peak - values), stats.chi2(39).cdf).pvalue > 1e-3
    )


def test_a_study_tests_the_fit_of_its_models():
    options = {"realisations": 2000, "key": KEY}
    right = mj.study(slope_or_nothing(), "slope", unit_noise(), **options)
    assert right.reliable.all() and right.fit.degrees_of_freedom == 40
    assert right.fit.chi_squared.mean() == pytest.approx(40, abs=1)
    wave = mj.Model(lambda p: 3 * jnp.sin(40 * TIMES), {})
    with pytest.warns(mj.ReliabilityWarning, match="No model fits the data in 2,000 of 2,000"):
        wrong = mj.study(slope_or_nothing(), wave, unit_noise(), **options)
    assert not wrong.reliable.any() and "No model fits" in str(wrong)
    assert not wrong.to_pandas()["reliable"].any()
