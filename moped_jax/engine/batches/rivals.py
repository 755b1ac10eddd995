"""Look for a mode that one row of a batch has, and that the rows which were searched do not.

A hop draws some parameters of a good fit anew. All rows share one set of hops, so that finding the
best of them is a matrix product. A row then makes those hops from its own fit, and climbs.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from moped_jax.backend.compiling import compiled
from moped_jax.backend.deferred import after
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.engine.arrays import place_of_largest
from moped_jax.engine.batches.banks import predict
from moped_jax.engine.climbing import Peaks, climb
from moped_jax.engine.evaluator import Evaluator, expansion
from moped_jax.engine.stages import ROW_CHECK
from moped_jax.engine.target import Target
from moped_jax.priors.normal import normal_log_density

_NUDGE = 0.05
"""The step, in sigma of the prior, that shows along which directions a fit can already move."""
_SURPRISE, _CLEAR = 4.0, 12.0
"""A hop has left its mode if the mode's parabola drops so many times as far, and this much more."""


class Hops(NamedTuple):
    """Arrays of shape ``(groups, hops, dimension)``. A group has one parent."""

    parents: Any
    is_drawn: Any
    values: Any

    @staticmethod
    def of(fits: np.ndarray, count: int, size: int, rng: np.random.Generator) -> "Hops":
        """So many in groups of this size. They draw one or two parameters, half, or all."""
        dimension, index = fits.shape[1], np.arange(count)
        chances = np.array([0.2 / dimension, 1 / dimension, 0.5, 1])[index % 4, None]
        is_drawn = rng.random((count, dimension)) < chances
        is_drawn[index, index // 4 % dimension] = True
        values = np.zeros((count, dimension))
        for column, own in zip(values.T, is_drawn.T, strict=True):  # evenly over each prior
            column[own] = ndtri((rng.permutation(own.sum()) + 0.5) / own.sum())
        parents = fits[index * ROW_CHECK.parents // count * len(fits) // ROW_CHECK.parents]
        arrays = parents, is_drawn, values.astype(fits.dtype)
        return Hops(*(x.reshape(-1, size, dimension) for x in arrays))

    def ends(self, start: Any = None) -> Any:
        xp = self.values.__array_namespace__()
        return xp.where(self.is_drawn, self.values, self.parents if start is None else start)

    def take(self, chosen: Any) -> "Hops":
        return Hops(*(x[chosen] for x in self))

    def flat(self) -> "Hops":
        return Hops(*(x.reshape(-1, x.shape[-1]) for x in self))


@compiled
@with_quick_sines
def predictions_at(target: Target, positions: Array) -> Array:
    return target.map(lambda z: target.likelihood.predict(target.prior(z)), positions)


def templates(target: Target, group: Hops) -> Array:
    """How each hop changes a whitened mean, as a unit vector.

    What a small step from the parent could do is taken out, and so is what all the hops share,
    such as the loss of the parent's own line. Either would only dilute a match.
    """
    parent, dimension = group.parents[0], target.dimension
    near = parent + _NUDGE * jnp.eye(dimension + 1, dimension)
    values = predictions_at(target, jnp.concatenate([near, group.ends()]))
    changes = values - values[dimension]
    changes = jnp.where(jnp.isfinite(jnp.sum(changes**2, 1, keepdims=True)), changes, 0)
    hops = _unit(changes[dimension + 1 :])
    known = jnp.linalg.qr(jnp.concatenate([changes[:dimension], hops.mean(0)[None]]).T)[0]
    return _unit(hops - hops @ known @ known.T, 100 * jnp.finfo(hops.dtype).eps).astype(jnp.float32)


def _unit(rows: Array, floor: Any = 1e-15) -> Array:
    return rows / (jnp.linalg.norm(rows, axis=1, keepdims=True) + floor)


@compiled
def best_matches(groups: Array, residuals: Array) -> tuple[Array, Array]:
    """For each row and each group of templates: the best match in sigma, and which hop has it."""

    def of_group(own: Array) -> tuple[Array, Array]:
        matches = jnp.abs(residuals @ own.T)
        return matches.max(1), place_of_largest(matches)

    return jax.tree.map(jnp.transpose, jax.lax.map(of_group, groups))


@compiled
def best_heights(target: Target, hops: Hops, observed: Array, fits: Array) -> tuple[Array, Array]:
    """The same for any likelihood: the least loss in ln L, among hops that leave a row's mode."""
    groups, size, dimension = hops.values.shape
    points = jnp.concatenate([hops.parents[:, :1], hops.ends()], 1).reshape(-1, dimension)
    shared, log_weights = predict(target, points, normal_log_density(points))
    table = target.likelihood.table(shared, observed, observed[0], log_weights)

    def of_row(row: Array, fit: Array, values: Array) -> tuple[Array, Array]:
        own = dataclasses.replace(target, observed=row)
        curvature = expansion(own, fit)[2] + jnp.eye(dimension)
        steps, gains = hops.ends(fit) - fit, values[:, 1:] - values[:, :1]
        expected = 0.5 * jnp.sum(steps @ curvature * steps, -1)
        gains = jnp.where(expected > _CLEAR - _SURPRISE * jnp.minimum(gains, 0), gains, -jnp.inf)
        return gains.max(1), gains.argmax(1)

    return jax.vmap(of_row)(observed, after(fits, table), table.reshape(-1, groups, size + 1))


@compiled
def climb_rows(target: Target, observed: Array, fits: Array, starts: Array) -> Peaks:
    """The peaks of each row, from its own starts."""

    def of_row(row: Array, fit: Array, origins: Array) -> Peaks:
        own = dataclasses.replace(target, observed=row)
        return climb(Evaluator(own), origins, own.log_posterior(fit), ROW_CHECK.steps).peaks()

    return jax.vmap(of_row)(observed, fits, starts)
