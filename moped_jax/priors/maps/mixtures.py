"""Maps for mixtures, made from the maps of their components and never from their density.

So no component is too narrow or too far off to be seen, and their supports may differ.
"""

import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtr

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.inputs import Shape
from moped_jax.priors.maps.base import PriorMap
from moped_jax.priors.maps.tabulated import (
    LIMIT,
    Tabulated,
    interpolate,
    normals_of,
    with_midpoints,
)
from moped_jax.priors.normal import normal_cdf, normal_quantile

_NORMALS = np.linspace(-LIMIT - 0.5, LIMIT + 0.5, 2049)
_GAP = 4.0
"""How many sigma from every component a value may lie before z is too cramped to integrate in."""


class Alone(PriorMap):
    """One component, given the axis along which the components of one family are listed."""

    base: PriorMap
    axis: int = eqx.field(static=True)
    is_weighted: bool = eqx.field(static=True)
    is_monotone: bool = eqx.field(static=True)

    def __init__(self, base: PriorMap, axis: int):
        self.base, self.axis = base, axis
        self.is_weighted, self.is_monotone = base.is_weighted, base.is_monotone
        self.shape = (*base.shape[:axis], 1, *base.shape[axis:])

    def __call__(self, z: Array) -> Array:
        return jnp.expand_dims(self.base(z.squeeze(self.axis)), self.axis)

    def inverse(self, value: Array) -> Array:
        return jnp.expand_dims(self.base.inverse(value.squeeze(self.axis)), self.axis)

    def log_weight(self, z: Array) -> Array | float:
        weight = self.base.log_weight(z.squeeze(self.axis))
        return weight if isinstance(weight, float) else jnp.expand_dims(weight, self.axis)

    def is_beyond_reach(self, z: Array) -> Array:
        return self.base.is_beyond_reach(z.squeeze(self.axis))


class Blended(PriorMap):
    """The quantile function of a mixture of scalars.

    It all but jumps between components that lie apart, and a derivative at fixed z would miss the
    movement of such a jump. So the table is held fixed, and each component lends its own
    derivatives, in proportion to the chance that a value came from it.
    """

    table: Tabulated
    components: Array
    """Their values at ``_NORMALS``, of shape ``(points, *batch, components)``."""
    weights: Array
    is_differentiated: bool = eqx.field(static=True)
    has_moving_bounds: bool = eqx.field(static=True)

    def __call__(self, z: Array) -> Array:
        value = self.table(z)
        if not self.is_differentiated:
            return value
        normals, chances = self._origins(value)
        own = interpolate(normals, normals_like(self.components), self.components)
        return value + jnp.sum(chances * (own - stop_gradient(own)), -1)

    def inverse(self, value: Array) -> Array:
        return self.table.inverse(value)

    def log_weight(self, z: Array) -> Array | float:
        if not self.is_differentiated:
            return 0.0
        return jnp.sum(self._origins(self.table(z))[1] * _log_change(self.weights), -1)

    def is_beyond_reach(self, z: Array) -> Array:
        normals = _normals_at(self.table(z), self.components)
        in_gap = (jnp.abs(normals).min(-1) > _GAP) & (normals.min(-1) * normals.max(-1) < 0)
        return jnp.any(in_gap) | self.table.is_beyond_reach(z)

    def _origins(self, value: Array) -> tuple[Array, Array]:
        """The z of this value in each component, and the chance that it came from that one."""
        value, components, weights = stop_gradient((value, self.components, self.weights))
        normals, slopes = jax.jvp(
            lambda x: _normals_at(x, components), (value,), (jnp.ones_like(value),)
        )
        densities = weights * jnp.exp(-0.5 * normals**2) * slopes
        return normals, jnp.nan_to_num(densities / densities.sum(-1, keepdims=True))


def normals_like(components: Array) -> Array:
    column = jnp.asarray(_NORMALS, components.dtype).reshape(-1, *(1,) * (components.ndim - 1))
    return jnp.broadcast_to(column, components.shape)


def _normals_at(value: Array, components: Array) -> Array:
    return interpolate(value[..., None], components, normals_like(components))


def _log_change(weights: Array) -> Array:
    """Zeros whose derivatives are those of the logarithms of the weights."""
    logs = jnp.log(jnp.where(weights > 0, weights, 1))
    return logs - stop_gradient(logs)


@compiled
def blended(parts: list[PriorMap], weights: Array, batch: Shape, *facts: bool) -> Blended:
    """From monotone maps of shape ``(*own batch, some components)``, and its last two fields."""

    def quantiles(part: PriorMap) -> Array:
        return jax.vmap(lambda z: part(jnp.full(part.shape, z)))(_NORMALS.astype(float_type()))

    components = jnp.concatenate([quantiles(part) for part in parts], -1)
    components = jnp.where(components[0] > components[-1], components[::-1], components)
    largest = jnp.finfo(components.dtype).max / 4
    components = jnp.clip(components, -largest, largest)
    fixed, shares = stop_gradient((components, weights))
    # Many components overlap, so each then needs fewer knots of its own.
    stride = 2 ** int(np.clip(math.log2(fixed.shape[-1]) - 1, 1, 6))
    knots = jnp.moveaxis(fixed[::stride], -1, 0).reshape(-1, *fixed.shape[1:-1])
    values = with_midpoints(jnp.sort(knots, 0))
    normals = _normals_at(values, fixed)
    below, above = (jnp.sum(shares * ndtr(side * normals), -1) for side in (1, -1))
    table = Tabulated(batch, normals_of(below, above), values)
    return Blended(batch, table, components, weights, *facts)


class Switched(PriorMap):
    """Any mixture. The first coordinate picks a component, and the others go through its map."""

    parts: list[PriorMap]
    """Each of shape ``(*batch, some components, ...)``."""
    weights: Array
    is_weighted: bool = eqx.field(static=True)

    def __init__(self, parts: list[PriorMap], weights: Array, batch: Shape):
        self.parts, self.weights = parts, weights
        self.is_weighted = any(part.is_weighted for part in parts)
        self.shape = (*batch, 1 + max(math.prod(part.shape[len(batch) + 1 :]) for part in parts))

    def __call__(self, z: Array) -> Array:
        return self._pick([part(own) for part, own in self._spread(z)], self._choice(z))

    def inverse(self, value: Array) -> Array:
        axis, rows = len(self.shape) - 1, []
        for part in self.parts:
            copies = jnp.repeat(jnp.expand_dims(value, axis), part.shape[axis], axis)
            row = part.inverse(copies).reshape(*part.shape[: axis + 1], -1)
            rows.append(
                jnp.pad(row, [(0, 0)] * (axis + 1) + [(0, self.shape[-1] - 1 - row.shape[-1])])
            )
        rest = jnp.concatenate(rows, axis)
        middles = normal_quantile(self.weights.cumsum(-1) - self.weights / 2)
        options = jnp.concatenate([jnp.broadcast_to(middles, rest.shape[:-1])[..., None], rest], -1)
        distances = jnp.nan_to_num(jnp.sum(options**2, -1), nan=jnp.inf)
        return self._pick([options], jnp.argmin(distances, -1))

    def log_weight(self, z: Array) -> Array:
        axis, weights = len(self.shape) - 1, []
        for part, own in self._spread(z):
            weight = jnp.asarray(part.log_weight(own))
            weight = weight.sum(tuple(range(axis + 1, weight.ndim)))
            weights.append(jnp.broadcast_to(weight, part.shape[: axis + 1]))
        # The choice is a step, so the derivative with respect to the weights goes here.
        total = jnp.concatenate(weights, axis) + _log_change(self.weights)
        return self._pick([total], self._choice(z))

    def is_beyond_reach(self, z: Array) -> Array:
        return jnp.any(jnp.array([part.is_beyond_reach(own) for part, own in self._spread(z)]))

    def _choice(self, z: Array) -> Array:
        return jnp.sum(normal_cdf(z[..., :1]) > self.weights.cumsum(-1)[..., :-1], -1)

    def _spread(self, z: Array) -> Iterator[tuple[PriorMap, Array]]:
        """Each part, with the same coordinates for all of its components."""
        for part in self.parts:
            own = part.shape[len(self.shape) :]
            shared = z[..., 1 : 1 + math.prod(own)].reshape(*self.shape[:-1], 1, *own)
            yield part, jnp.broadcast_to(shared, part.shape)

    def _pick(self, options: list[Array], choice: Array) -> Array:
        stacked = jnp.concatenate(options, choice.ndim)
        index = choice.reshape(choice.shape + (1,) * (stacked.ndim - choice.ndim))
        return jnp.take_along_axis(stacked, index, choice.ndim).squeeze(choice.ndim)
