import jax
import numpy as np
import pytest
from scipy.stats import qmc

from moped_jax.backend import sobol
from moped_jax.base.qmc import numbered_key, unit_points


@pytest.mark.parametrize("has_file", [True, False])
def test_the_direction_numbers_are_those_of_scipys_sequence(has_file, monkeypatch, tmp_path):
    if has_file:
        monkeypatch.delattr(sobol, "_from_the_sequence")
    else:
        monkeypatch.setattr(sobol, "_table", lambda: np.load(tmp_path / "moved.npz"))
    points = qmc.Sobol(300, scramble=False).random_base2(12)
    numbers = sobol.direction_numbers(300, 12)
    np.testing.assert_array_equal(numbers[0] ^ numbers[2] ^ numbers[11], points[4089] * 2**32)
    np.testing.assert_array_equal(numbers, points[2 ** np.arange(1, 13) - 1] * 2**32)


def test_later_blocks_fill_the_gaps_of_earlier_ones():
    shift = np.random.default_rng(0).integers(2**32, size=40, dtype=np.uint32)
    points = np.concatenate([unit_points(shift, 64, block, 4) for block in range(4)])
    for count in 64, 128, 256:
        cells = np.sort((points[:count] * count).astype(int), 0)
        assert np.all(cells == np.arange(count)[:, None])
    assert len(np.unique((points[:, :2] * 16).astype(int), axis=0)) == 256


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_numbered_key_is_that_of_fold_in(kind):
    for seed, number in [(0, 0), *np.random.default_rng(0).integers(2**32, size=(20, 2))]:
        key = jax.random.key(int(seed) << 31, impl=kind)
        assert numbered_key(key, number) == jax.random.fold_in(key, np.uint32(number))
