"""Pickles that an earlier release wrote, each against a closed form."""

import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import moped_jax as mj
from tests.released import calls
from tests.released.calls import COVARIANCE, DATA, SIGMA, WIDTH, X

FOLDER = Path(calls.__file__).parent


def opened(name):
    return pickle.loads(lzma.decompress((FOLDER / f"{name}.pickle.xz").read_bytes()))


def exact(*data):
    x = np.tile(X, len(data))
    covariance = SIGMA**2 * np.eye(len(x)) + WIDTH**2 * np.outer(x, x)
    return stats.multivariate_normal.logpdf(np.concatenate(data), cov=covariance)


@pytest.mark.slow
def test_a_comparison_and_its_parts():
    result, reports, check, fit, information = opened("comparison")
    assert result.log_evidence["model"] == pytest.approx(exact(DATA["A"]), abs=0.02)
    assert reports == result.emulation and str(reports["model"]).split(".")[0] in str(result)
    for own, held in (check, result.check), (fit, result.fit), (information, result.information):
        assert type(own) is type(held) and vars(own) == vars(held)


def test_a_study():
    study = opened("study")
    assert study.reliable.tolist() == [True] * 4 and study.fit.p_value.shape == (4,)
    assert f"Emulator of model: {study.emulation['model'].calls} calls" in str(study)


def test_a_tension():
    found = opened("tension")
    expected = exact(*DATA.values()) - sum(map(exact, DATA.values()))
    assert found.log_ratio == pytest.approx(expected) and f"{expected:.2f}"[:-1] in str(found)
    assert found.reliable and found.realisations == 8 and 0 < found.simulated_p_value <= 1


@pytest.mark.slow
def test_a_compression():
    weights = np.linalg.solve(COVARIANCE, X)
    compression = opened("compression")
    change = compression(DATA["A"]) - compression(DATA["B"])
    assert abs(change) == pytest.approx(
        abs(weights @ (DATA["A"] - DATA["B"])) / (weights @ X) ** 0.5
    )


def test_an_evidence():
    found = opened("evidence")
    assert found.reliable and found.log_evidence == pytest.approx(exact(DATA["A"]))
    slope = DATA["A"] @ X / (X @ X + (SIGMA / WIDTH) ** 2)
    assert found.posterior.mean()["b"] == pytest.approx(slope, abs=1e-3)


def test_noises():
    for old, new in zip(opened("noises"), calls.noises(), strict=True):
        np.testing.assert_allclose(old.whiten(X), new.whiten(X), atol=1e-10)


def test_integrators_have_all_the_fields_of_new_ones():
    assert opened("methods") == calls.methods()
    assert isinstance(opened("methods")[2], mj.Importance)


@pytest.mark.slow
def test_they_open_in_a_process_that_has_not_imported_the_library():
    script = "import lzma, pickle, sys; [pickle.load(lzma.open(path)) for path in sys.argv[1:]]"
    report = b"cmoped_jax.comparison.emulation.report\nEmulationReport\n."
    first = f"import pickle; pickle.loads({report!r}); "
    paths = FOLDER.glob("*.xz")
    subprocess.run(
        [sys.executable, "-c", first + script, *paths], cwd=FOLDER.parents[1], check=True
    )
