import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import moped_jax as mj
from tests.problems import linear_truth, polynomials

KEY = jax.random.key(0)


@pytest.fixture
def saved(tmp_path):
    models, data, noise, _ = polynomials()
    metadata = {"credit": "Ångström", "redshift": np.arange(3.0), "header": 7}
    mj.moped(models, noise).with_data(data).save(tmp_path / "saved", metadata=metadata)
    return tmp_path / "saved"


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = dict(file) | changes
    with path.open("wb") as file:
        np.savez(file, **arrays)


def test_the_file_and_the_models_alone_redo_the_comparison(saved):
    models, data, noise, designs = polynomials()
    loaded, made = mj.load(saved), mj.moped(models, noise)
    result = mj.compare(models, compression=loaded, key=KEY)
    for name, design in designs.items():
        assert result.log_evidence[name] == pytest.approx(linear_truth(data, np.eye(40), design))
        np.testing.assert_allclose(loaded.fisher_matrix(name), design.T @ design)
    np.testing.assert_allclose(loaded.coefficients(), made.coefficients(data))
    assert loaded.labels == made.labels and "not checked" in str(result)
    assert (loaded.metadata["credit"], loaded.metadata["header"]) == ("Ångström", 7)
    np.testing.assert_array_equal(loaded.metadata["redshift"], [0, 1, 2])


def test_new_data_without_the_noise_have_a_bayes_factor_but_no_full_scale(saved):
    models, data, noise, _ = polynomials()
    result = mj.compare(models, -data, compression=mj.load(saved), key=KEY)
    whole = mj.compare(models, -data, noise, compression=mj.load(saved), key=KEY)
    assert result.log_bayes_factor(*models) == pytest.approx(whole.log_bayes_factor(*models))
    assert whole.has_full_scale and "no full-data scale" in str(result)
    with pytest.raises(ValueError, match="covariance of the full data is unknown"):
        _ = result.log_evidence


def test_a_file_written_to_the_description_of_version_1_loads(tmp_path):
    header = {"format": "moped-jax compression", "version": 1, "labels": ["m: a"], "models": ["m"]}
    header |= {"metadata": ["note"], "simulated": False, "simulations": None}
    arrays = {"weights": [[0.6, 0.8]], "origin": [1.0, 1.0], "loading": [[5.0]], "offset": [0.5]}
    arrays |= {"response_0": [[5.0]], "observed": [2.0], "constant": -3.0, "metadata_0": "text"}
    np.savez(tmp_path / "v1.npz", header=json.dumps(header), **arrays)
    loaded = mj.load(tmp_path / "v1.npz")
    assert (loaded.coefficients()[0], loaded([2, 2])[0]) == pytest.approx((10.5, 1.4))
    assert (loaded.constant, dict(loaded.metadata)) == (-3.0, {"note": "text"})


def test_a_failed_save_leaves_the_old_file_and_no_litter(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="disk full"):
        mj.load(saved).save(saved, metadata={"more": 1})
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-200]), "damaged"),
        (lambda p: p.write_text("a b\n1 2\n"), "not a moped-jax compression"),
        (lambda p: rewrite(p, weights=np.array([{}], object)), "Object arrays"),
        (lambda p: rewrite(p, offset=np.zeros(9)), "offset has shape"),
        (
            lambda p: rewrite(p, header='{"format": "moped-jax compression", "version": 99}'),
            "version 99.*Upgrade",
        ),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(saved, damage, message):
    damage(saved)
    with pytest.raises(ValueError, match=message):
        mj.load(saved)


def test_a_file_of_the_first_release_opens_whole():
    """It holds the line and the parabola of ``polynomials``, with their data."""
    models, data, _, designs = polynomials()
    saved = mj.load(Path(__file__).parent / "released.npz")
    assert saved.metadata["credit"] == "made up" and len(saved.metadata["times"]) == 40
    assert saved.labels == ("parabola: x[0]", "parabola: x[1]", "parabola: x[2]")
    np.testing.assert_allclose(saved(data), saved.observed, atol=1e-12)
    np.testing.assert_allclose(saved.fisher_matrix("line"), designs["line"].T @ designs["line"])
    result = mj.compare(models, compression=saved, key=jax.random.key(0))
    for name, design in designs.items():
        assert result.log_evidence[name] == pytest.approx(linear_truth(data, np.eye(40), design))
