import jax
import numpy as np
import pytest

from moped_jax.base.chunks import in_tiles


@pytest.mark.parametrize(("count", "done"), [(1, 4), (4, 4), (5, 8), (16, 16), (100, 16)])
def test_only_the_tiles_that_hold_a_real_row_are_worked_out(count, done):
    rows, later = np.arange(1.0, 33).reshape(16, 2), count - 1 - np.arange(16)
    sums, twice = jax.jit(lambda *own: in_tiles(lambda x: (x.sum(1), 2 * x), *own, 4))(rows, later)
    np.testing.assert_array_equal(sums, np.r_[rows[:done].sum(1), np.zeros(16 - done)])
    np.testing.assert_array_equal(twice[:done], 2 * rows[:done])
