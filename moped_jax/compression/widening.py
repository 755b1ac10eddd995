"""A view that holds all of a model, around summaries that hold it only near some fits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import bounded_map
from moped_jax.compression.linear import Compression, extended, padded
from moped_jax.compression.lost_signal import leading_directions, residuals
from moped_jax.compression.views import Projection, View, Whitened
from moped_jax.models.traced import TracedModel

_MOST_ADDED, _NEAR_THE_FITS, _ROUNDS = 48, 4, 4
_PROBES = 8
"""Random directions outside a view, along which what it misses is measured without whitening."""
_MISSED, _OF_DISTANCE = 0.25, 0.01
"""The chi-squared that a point may lose, and the share of that by which it differs from a fit."""


def widened(
    compression: Compression, model: TracedModel, fits: np.ndarray, positions: np.ndarray
) -> tuple[View, np.ndarray]:
    """A few more summaries if they hold the model at these positions, and else the full data.

    With it come the directions of the first summaries in that view.
    """
    first, rng = compression.projection, np.random.default_rng(0)
    assert first.noise is not None
    most = compression.size + _MOST_ADDED
    points = jax.device_put(np.concatenate([fits[:1], positions]))
    rows = np.asarray(residuals(padded(first), model, fits))
    directions = leading_directions(rows, 1e-12, _NEAR_THE_FITS)[0]
    for _ in range(_ROUNDS if compression.points > 2 * most else 0):
        compression = extended(compression, directions, "added") if len(directions) else compression
        view, size = padded(compression.projection), compression.size
        probed = extended(compression, rng.normal(size=(_PROBES, compression.points)), "probe")
        seen = np.asarray(_seen(padded(probed.projection), model, points), float)
        seen = np.where(np.isfinite(seen).all(1, keepdims=True), seen, seen[0])
        allowed = _MISSED + _OF_DISTANCE * np.sum((seen[1:, :size] - seen[0, :size]) ** 2, 1)
        excess = np.sum(seen[1:, size:] ** 2, 1) * compression.points / _PROBES / allowed
        if excess.max() <= 1:
            return view, np.eye(len(first.weights), len(view.weights))
        worst = np.argsort(-excess)[: len(fits)]
        rows = np.asarray(residuals(view, model, positions[worst])) / allowed[worst, None] ** 0.5
        directions, left = leading_directions(rows, 1e-3, most - size)
        if left > 1e-3:
            break
    return Whitened(first.noise, first.origin), np.asarray(first.basis)


@compiled
def _seen(view: Projection, model: TracedModel, positions: Array) -> Array:
    def at(z: Array) -> Array:
        return jnp.asarray(view.observe(model.function(model.prior(z))))

    return bounded_map(at, positions, model.footprint)
