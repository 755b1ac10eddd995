"""Folders that earlier releases wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.comparison import fiducials
from moped_jax.studies.method_names import describe, is_described
from tests.studies.released import calls

OTHER_SIDE = -1
"""The sign of the mirror mode that the release did not fit in ``fitted``."""
FITTED = 1.4150284605645833
"""The fiducial that it did fit."""
LATER = [-4.6824, -4.7987, -5.1221, -4.9844, -5.0837, -4.6202, -4.9262, -4.8095]
"""The release's ln Z(Y) for the next eight realisations of ``fitted``, each to 0.0001."""


def copied(name, tmp_path):
    return shutil.copytree(Path(calls.__file__).parent / name, tmp_path / name)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stored(folder, column):
    with np.load(folder / "chunk-000000000000.npz") as chunk:
        return chunk[column]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")  # of the Laplace method
def test_priors_whose_maps_have_changed_give_their_study_back_untouched(tmp_path):
    before = contents(folder := copied("priors", tmp_path))
    study = mj.study(**calls.priors(), checkpoint=folder)
    np.testing.assert_array_equal(study.log_evidence["waves"], stored(folder, "full/0"))
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: calls.priors(gamma=dist.Gamma(2, 3.001)), "priors in 'waves'"),
        (lambda: calls.priors(shares=dist.Dirichlet(np.array([2, 3, 4.01]))), "priors in 'waves'"),
        (lambda: calls.priors(1.0001 * calls.WAVES), "other likelihoods in 'waves'. "),
        (lambda: calls.priors() | {"noise": mj.DiagonalNoise(sigma=np.full(40, 1.001))}, "noise"),
        (lambda: calls.priors() | {"parameters": {"b": 1, "a": 0}}, "true parameters"),
        (lambda: calls.priors() | {"method": mj.Importance()}, "method"),
    ],
    ids=["gamma", "dirichlet", "mean", "noise", "truth", "method"],
)
def test_another_study_is_still_refused(change, message, tmp_path):
    before = contents(folder := copied("priors", tmp_path))
    with pytest.raises(ValueError, match=f"different study.*{message}"):
        mj.study(**change(), checkpoint=folder)
    assert contents(folder) == before


@pytest.mark.slow
def test_another_given_fiducial_is_refused(tmp_path):
    with pytest.raises(ValueError, match="other fiducials"):
        mj.study(**calls.fitted({"root": 0.3}), checkpoint=copied("fitted", tmp_path))


def test_each_method_that_a_release_stored_is_known_and_taken_for_no_other(monkeypatch):
    texts = json.loads(Path(calls.__file__).with_name("methods.json").read_text())
    for kind in {type(method) for method in calls.methods() if method}:
        monkeypatch.setattr(kind, "__repr__", lambda _: "as a later Equinox may write it")
    for stored_as in (texts, map(describe, calls.methods())):
        found = [[is_described(method, text) for method in calls.methods()] for text in stored_as]
        np.testing.assert_array_equal(found, np.eye(len(texts)))


def test_a_folder_whose_method_was_written_on_several_lines_resumes(tmp_path):
    folder = copied("wrapped", tmp_path)
    with pytest.raises(ValueError, match="it has other method"):
        mj.study(**calls.wrapped(256), checkpoint=folder)
    study = mj.study(**calls.wrapped(), checkpoint=folder)
    np.testing.assert_array_equal(study.log_evidence["line"], stored(folder, "full/0"))


def search_ends_at(monkeypatch, *signs):
    """Stand in for a later search, which stops short of the mode, on these sides in turn."""
    turns = iter(signs)

    def fit(*arguments):
        return {"root": next(turns, signs[-1]) * (abs(FIT(*arguments)["root"]) + 0.02)}

    monkeypatch.setattr(fiducials, "_fit", fit)


FIT = fiducials._fit


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(1, -1), (-1, 1)])
def test_a_fitted_fiducial_is_found_again_and_then_kept(signs, tmp_path, monkeypatch):
    before = contents(folder := copied("fitted", tmp_path))
    search_ends_at(monkeypatch, *signs)
    mj.study(**calls.fitted() | {"realisations": 12}, checkpoint=folder)
    monkeypatch.setattr(fiducials, "_fit", None)
    study = mj.study(**calls.fitted() | {"realisations": 16}, checkpoint=folder)
    found = study.log_evidence_compressed["decay"]
    np.testing.assert_array_equal(found[:8], stored(folder, "compressed/0"))
    assert np.all(np.abs(found[8:] - LATER) < 4 * study.log_evidence_error["decay"][8:])
    assert before.items() < contents(folder).items()
    with np.load(folder / "migrated.npz") as description:
        assert json.loads(str(description["header"]))["version"] == 2
        assert description["fitted/0"] == pytest.approx(FITTED, abs=1e-6)


@pytest.mark.slow
@pytest.mark.calibration
def test_two_compressions_are_never_mixed_in_silence(tmp_path, monkeypatch):
    folder = copied("fitted", tmp_path)
    search_ends_at(monkeypatch, OTHER_SIDE)
    mj.study(**calls.fitted(), checkpoint=folder)  # which adds nothing, so mixes nothing
    for _ in ("extended", "read again"):
        with pytest.warns(mj.ReliabilityWarning, match="first 8 realisations .* not be found"):
            study = mj.study(**calls.fitted() | {"realisations": 16}, checkpoint=folder)
        np.testing.assert_array_equal(study.log_evidence["decay"][:8], stored(folder, "full/0"))


@pytest.mark.slow
def test_a_new_checkpoint_keeps_its_fiducial_whatever_the_search_becomes(tmp_path, monkeypatch):
    search_ends_at(monkeypatch, 1)
    whole = mj.study(**calls.fitted() | {"realisations": 16})
    mj.study(**calls.fitted(), checkpoint=tmp_path)
    search_ends_at(monkeypatch, -1)
    resumed = mj.study(**calls.fitted() | {"realisations": 16}, checkpoint=tmp_path)
    np.testing.assert_allclose(
        resumed.log_evidence_compressed["decay"], whole.log_evidence_compressed["decay"], 1e-10
    )


@pytest.mark.slow
def test_a_folder_of_version_2_resumes_under_a_later_release(tmp_path):
    before = contents(folder := copied("conditional", tmp_path))
    with pytest.raises(ValueError, match="other priors in 'decay'"):
        mj.study(
            **calls.conditional(1.01) | {"truth": calls.conditional()["models"]["decay"]},
            checkpoint=folder,
        )
    study = mj.study(**calls.conditional() | {"realisations": 6}, checkpoint=folder)
    np.testing.assert_array_equal(study.log_evidence["decay"][:4], stored(folder, "full/0"))
    assert study.reliable.tolist() == [True] * 6 and before.items() < contents(folder).items()
