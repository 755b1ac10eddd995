"""What a projection misses of a model, and the directions that would catch it.

Let r be the whitened mean and e the whitened data, both projected off the summaries. Then
ln L(full) = ln L(summaries) + constant + e.r - |r|^2 / 2. The lost signal is |r|^2.
"""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compile_ahead, compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.chunks import bounded_map
from moped_jax.compression.views import Projection
from moped_jax.models.likelihood import zero_where_invalid
from moped_jax.models.traced import TracedModel
from moped_jax.posterior import Posterior

_LARGEST = 5.5
"""A point that loses this much or more counts for 10,000."""
_ROUNDING = 1e-4
"""A linear model that loses less than this, a hundredth of a sigma, lies in the span."""


@compiled
def residuals(projection: Projection, model: TracedModel, positions: Any) -> Array:
    """r at each position: one evaluation of the full model and noise for each."""

    def at(z: Array) -> Array:
        return jnp.nan_to_num(
            projection.residual(model.function(model.prior(z))), posinf=0, neginf=0
        )

    return bounded_map(at, positions, model.footprint)


def compile_residuals(projection: Any, model: TracedModel, count: int) -> None:
    """Begin to compile those for so many positions, while the host goes on to other work."""
    positions = np.zeros((count, model.prior.dimension), float_type())
    compile_ahead(inspect.unwrap(residuals), (projection, model, positions))


@compiled
def lost_signal(projection: Projection | None, model: TracedModel, positions: Array) -> Array:
    """|r|^2 at each position where that is small, and much more where it is not.

    For noise e, the root of its posterior mean bounds the standard deviation of the shift in ln Z.
    A large r counts for what could be gained there by a signal too weak to be told from noise.
    """
    if projection is None:
        return jnp.zeros(len(positions))
    lost = jnp.minimum(jnp.sum(residuals(projection, model, positions) ** 2, 1), _LARGEST)
    return lost * (1 + lost) ** 4


@compiled
def reweighted(projection: Projection, model: TracedModel, posterior: Posterior) -> Posterior:
    """The full data's posterior, from that of summaries which hold e: times exp(-|r|^2 / 2)."""

    def lost(z: Array) -> Array:
        return jnp.sum(projection.residual(model.function(model.prior(z))) ** 2)

    log_factor = -0.5 * bounded_map(lost, posterior.positions, model.footprint)
    log_weights = jax.nn.log_softmax(posterior.log_weights + zero_where_invalid(log_factor))
    return dataclasses.replace(posterior, log_weights=log_weights)


def spans(projection: Projection, model: TracedModel) -> bool:
    """Whether a linear model lies in the span over its whole prior, as it does but for rounding."""
    positions = np.random.default_rng(0).normal(size=(4, model.prior.dimension))
    return bool(
        np.max(np.asarray(lost_signal(projection, model, jax.device_put(positions)))) < _ROUNDING
    )


def leading_directions(rows: np.ndarray, allowed: float, most: int) -> tuple[np.ndarray, float]:
    """The fewest directions, up to ``most``, that bring the mean lost signal down to ``allowed``.

    Returns them with the loss that they leave in these same rows.
    """
    rows = np.asarray(rows, float)
    # Large rows count for less than their square, or they would hide all the others.
    damping = 1 / (1 + np.sum(rows**2, 1)) ** 0.25
    damped = rows * damping[:, None]
    if len(rows) > rows.shape[1]:
        levels, axes = (x[..., ::-1] for x in np.linalg.eigh(damped.T @ damped))
        vectors = damped @ axes / np.sqrt(np.maximum(levels, 1e-300))
    else:
        levels, vectors = (x[..., ::-1] for x in np.linalg.eigh(damped @ damped.T))
    most = max(0, min(most, int(np.sum(levels > 1e-13 * levels[0]))))
    caught = np.cumsum(vectors[:, :most] ** 2 * levels[:most], 1) / damping[:, None] ** 2
    remaining = np.sum(rows**2, 1)[:, None] - np.pad(caught, ((0, 0), (1, 0)))
    left = np.clip(remaining, 0, 1).mean(0)
    count = int(np.argmax(left <= allowed)) if left[-1] <= allowed else most
    return vectors[:, :count].T @ damped, float(left[count])
