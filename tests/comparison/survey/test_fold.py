import itertools

import numpy as np
import pytest

from moped_jax.comparison.survey.catalogue import Catalogue
from moped_jax.comparison.survey.fold import Fold
from moped_jax.comparison.survey.symmetry import Symmetry
from moped_jax.integrators.modes.climbing import Peaks

ROWS = np.array([[0, 3], [1, 4], [2, 5]])
FLIPS = np.array([[1, 0, 0, 1, 0, 0, 0], [0, 1, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 1, 0]], bool)
SYMMETRY = Symmetry(np.concatenate([FLIPS, FLIPS[:1] ^ FLIPS[1:2]]), (ROWS,))


def images(point):
    """All 48: three components of two coordinates, in any order and each with either sign."""
    found = []
    for order, signs in itertools.product(
        itertools.permutations(range(3)), itertools.product([1, -1], repeat=3)
    ):
        found.append(point.copy())
        found[-1][ROWS] = point[ROWS[list(order)]] * np.array(signs)[:, None]
    return np.array(found)


def peak(rng, width=0.02):
    root = np.linalg.cholesky(np.cov(rng.normal(size=(7, 30)))) / width
    return Peaks(np.r_[0.4, 0.9, 1.5, rng.normal(size=4)], 0.0, root)


@pytest.mark.parametrize("seed", range(5))
def test_the_factors_at_all_images_of_any_point_average_to_one(seed):
    rng = np.random.default_rng(seed)
    fold = Fold(SYMMETRY, peak(rng))
    assert np.exp(fold.log_order) == pytest.approx(48)
    for point in [fold.centre, np.zeros(7), 30 * fold.centre, *rng.normal(size=(5, 7))]:
        assert np.exp(fold.log_factor(images(point))).mean() == pytest.approx(1, abs=1e-9)


def test_every_image_aligns_to_the_reference_and_is_scattered_to_as_often():
    rng = np.random.default_rng(0)
    fold = Fold(SYMMETRY, peak(rng))
    np.testing.assert_allclose(fold.align(images(fold.centre)), np.tile(fold.centre, (48, 1)))
    scattered = fold.scatter(np.tile(fold.centre, (2**14, 1)), rng)
    reached, counts = np.unique(scattered, axis=0, return_counts=True)
    np.testing.assert_array_equal(reached, np.unique(images(fold.centre), axis=0))
    assert np.abs(counts - 2**14 / 48).max() < 5 * np.sqrt(2**14 / 48)


def test_a_symmetry_that_leaves_the_peak_within_its_own_width_is_not_folded():
    assert Fold(SYMMETRY, peak(np.random.default_rng(0), width=2.0)).log_order == 0


def test_a_catalogue_counts_all_images_and_repeats_of_a_peak_as_one():
    rng = np.random.default_rng(0)
    one = peak(rng)
    ends = np.tile(images(one.position), (3, 1)) + 1e-4 * rng.normal(size=(144, 7))
    found = Peaks(ends, -1e-6 * rng.random(144), np.tile(50 * np.eye(7), (144, 1, 1)))
    catalogue = Catalogue(SYMMETRY, found.take(slice(1)))
    assert catalogue.add(found, hits=1) == 0
    np.testing.assert_array_equal(catalogue.hits, [144])
    assert catalogue.folded().log_mass[0] - found.log_mass[0] == pytest.approx(np.log(48), abs=0.01)
