"""Fewer samples that stand for the same posteriors."""

import numpy as np

from moped_jax.engine.arrays import finite_or, normalised, on_host, take
from moped_jax.engine.sampling import Samples


def by_weight(log_weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """An index that takes so many samples of each row, at even steps in cumulative weight."""
    (rows, size), each = log_weights.shape, np.arange(len(log_weights))[:, None]
    totals = normalised(np.asarray(log_weights, float)).cumsum(1) + 2 * each
    steps = (np.arange(count) + 0.5) / count + 2 * each
    places = np.searchsorted(totals.ravel(), steps.ravel()).reshape(rows, count) - size * each
    return each, np.minimum(places, size - 1)


@on_host()
def tempered_choice(log_weights: np.ndarray, count: int) -> tuple[tuple, np.ndarray]:
    """An index, and the new ln weights. Choosing by the root of the weight keeps more of the tails,
    which another prior may need."""
    chosen = by_weight(log_weights / 2, count)
    return chosen, finite_or(log_weights[chosen] / 2, -np.inf)


def thinned(samples: Samples, count: int) -> Samples:
    chosen, log_weights = tempered_choice(samples.log_weights, count)
    return Samples(take(samples.positions, chosen), log_weights)
