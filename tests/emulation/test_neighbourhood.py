import numpy as np
import pytest

from moped_jax.emulation.neighbourhood import neighbourhood_of


@pytest.mark.parametrize("dimension", [2, 8])
def test_points_along_a_diagonal_do_not_cover_the_box_that_holds_them(dimension):
    points = np.random.default_rng(0).normal(size=(200, dimension))
    points[:, 1] = points[:, 0] + 0.05 * points[:, 1]
    on, off = np.zeros((2, dimension))
    on[:2], off[:2] = (0.5, 0.5), (0.5, -0.5)
    assert neighbourhood_of(points, 3.0).holds(np.array([on, off])).tolist() == [True, False]


def test_points_on_either_side_of_a_gap_do_not_cover_it():
    points = np.r_[np.linspace(0, 1, 20), np.linspace(3, 4, 20)][:, None]
    held = neighbourhood_of(points, 0.2).holds(np.array([[0.5], [2.0], [3.5]]))
    assert held.tolist() == [True, False, True]
