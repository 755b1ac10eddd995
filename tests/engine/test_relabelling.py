import itertools

import jax
import numpy as np
import pytest

from moped_jax.engine.arrays import on_host, take
from moped_jax.engine.climbing import Peaks
from moped_jax.engine.dice import Dice
from moped_jax.engine.modes import Modes
from moped_jax.engine.relabelling import Relabelling
from moped_jax.engine.symmetry import Symmetry

ROWS = np.array([[0, 3], [1, 4], [2, 5]])
FLIPS = np.array([[1, 0, 0, 1, 0, 0, 0], [0, 1, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 1, 0]], bool)
MATES = np.pad(ROWS.T.repeat(3, 0), ((0, 1), (0, 4)))
SYMMETRY = Symmetry(np.r_[FLIPS, FLIPS[:1] ^ FLIPS[1:2]], np.array([0, 1, 2, 0, 1, 2, -1]), MATES)
DICE = Dice.of(jax.random.key(0), np)


@pytest.fixture(autouse=True)
def quiet():
    with on_host():
        yield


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
    return Peaks(np.r_[0.4, 0.9, 1.5, rng.normal(size=4)], np.zeros(()), root)


@pytest.mark.parametrize("width", [0.02, 0.2])
@pytest.mark.parametrize("seed", range(3))
def test_the_copies_that_all_images_of_any_point_stand_for_average_to_one(seed, width):
    rng = np.random.default_rng(seed)
    labels = Relabelling.towards(SYMMETRY, peak(rng, width))
    for point in [labels.centre, np.zeros(7), 30 * labels.centre, *rng.normal(size=(5, 7))]:
        assert np.exp(labels.log_copies(images(point))).mean() == pytest.approx(1, abs=1e-9)


def test_every_image_aligns_to_the_reference_and_is_scattered_to_as_often():
    labels = Relabelling.towards(SYMMETRY, peak(np.random.default_rng(0), 0.002))
    aligned = labels.aligned(images(labels.centre), DICE)
    np.testing.assert_allclose(aligned, np.tile(labels.centre, (48, 1)))
    scattered = labels.scattered(np.tile(labels.centre, (2**14, 1)), DICE)
    reached, counts = np.unique(scattered, axis=0, return_counts=True)
    np.testing.assert_array_equal(reached, np.unique(images(labels.centre), axis=0))
    assert np.abs(counts - 2**14 / 48).max() < 5 * np.sqrt(2**14 / 48)


def test_a_flip_that_leaves_the_peak_within_its_own_width_is_not_used():
    assert not Relabelling.towards(SYMMETRY, peak(np.random.default_rng(0), 2.0)).flips.any()


def test_all_images_and_repeats_of_a_peak_count_as_one_mode():
    rng = np.random.default_rng(0)
    one = peak(rng)._replace(root=500 * np.eye(7))
    labels, modes = Relabelling.towards(SYMMETRY, one), Modes.of(Peaks.empty(np, 1, 7))
    ends = np.tile(images(one.position), (3, 1)) + 1e-5 * rng.normal(size=(144, 7))
    found = Peaks(ends, -1e-6 * rng.random(144), np.tile(one.root, (144, 1, 1)))
    for index, some in enumerate(np.split(np.arange(144), 9)):
        new = labels.aligned_peaks(take(found, some), DICE.child(index))
        modes = modes.merged(Modes.of(new, labels.log_copies(new.position), 1), 0, 64, 25)[0]
    np.testing.assert_array_equal([modes.hits, modes.sightings], [[144], [144]])
    assert modes.whole.log_mass[0] - one.log_mass == pytest.approx(np.log(48), abs=0.01)
