import numpy as np
import pytest

from moped_jax.base.archive import read_archive, write_archive


def test_an_archive_holds_its_arrays_and_nothing_else_and_numpy_opens_it(tmp_path):
    write_archive(path := tmp_path / "a.npz", "thing", 1, {}, {"file": np.arange(3)})
    with np.load(path) as archive:
        assert archive.files == ["header", "file"] and archive["file"].tolist() == [0, 1, 2]


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(ValueError, match="allow_pickle=False"):
        write_archive(tmp_path / "a.npz", "thing", 1, {}, {"x": np.array([{}])})
    assert not list(tmp_path.iterdir())


def test_the_stray_array_that_an_old_numpy_added_is_left_out(tmp_path):
    write_archive(path := tmp_path / "a.npz", "thing", 1, {}, {"x": 1, "allow_pickle": False})
    assert list(read_archive(path, "thing", 1)[1]) == ["x"]
