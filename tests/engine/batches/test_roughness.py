"""The error of a sum over even steps, against integrals in closed form."""

import numpy as np
import pytest
from scipy import special

from moped_jax.engine.batches.roughness import ORDER, log_variance

STEPS = np.arange(512.0) + np.linspace(0, 1, 40, endpoint=False)[:, None]
"""For forty shifts of the grid."""


def peak(centre, width):
    return -0.5 * ((STEPS - centre) / width) ** 2 - np.log(width * np.sqrt(2 * np.pi))


def sums_and_errors(logs):
    return np.exp(logs).sum(1), np.exp(np.asarray(log_variance(logs)) / 2)


@pytest.mark.parametrize("width", [0.02, 0.1, 0.3, 0.6, 1, 1.4, 5])
def test_it_covers_the_miss_of_any_peak_and_is_small_once_that_is_resolved(width):
    sums, errors = sums_and_errors(peak(200, width))
    assert np.all(abs(sums - 1) < 1.5 * errors + 1e-6)
    assert np.all(errors < 0.01) if width > 1.35 else np.all(errors > 0.01)


def test_evenly_spaced_peaks_do_not_cancel():
    logs = special.logsumexp([peak(20 + 7 * i, 0.3) for i in range(64)], 0)
    sums, errors = sums_and_errors(logs)
    assert abs(sums / 64 - 1).max() > 0.3 and np.all(errors / sums > 0.05)


def test_a_peak_between_two_points_shows_beside_a_wide_one():
    sums, errors = sums_and_errors(np.logaddexp(peak(100, 5), peak(400, 0.05)))
    assert sums.min() < 1.01 and errors.min() > 0.5


@pytest.mark.parametrize("depth", [1, 1e3, np.inf])
def test_a_cliff_has_about_twice_its_true_error_however_deep(depth):
    sums, errors = sums_and_errors(peak(256, 30) - np.where(STEPS > 256, depth, 0))
    assert 1.5 < errors.mean() / sums.std() < 2.2


def test_stretches_add_up_to_the_whole_and_an_empty_one_adds_nothing():
    logs = peak(256, 1.2) - 1e4
    parts = log_variance(logs[:, :256]), log_variance(logs[:, 256 - ORDER :])
    np.testing.assert_allclose(np.logaddexp(*parts), log_variance(logs), atol=1e-3)
    assert log_variance(np.full(64, -np.inf)) == -np.inf
