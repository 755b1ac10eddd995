"""The part of a prior that a constraint keeps: its share, and coordinates that suit it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.deferred import refusing_derivative
from moped_jax.backend.tracers import is_traced
from moped_jax.base.chunks import bounded_map
from moped_jax.base.qmc import random_shifts, unit_points
from moped_jax.priors.normal import normal_log_density, normal_quantile

_POINTS = 2**14
_PRECISE = 0.004
"""The error wanted in ln of the share: a fifth of the usual tolerance."""
_SMALL = 0.05
"""A scan of the whole prior has too few points in a smaller region, so that gets coordinates in
which it is about as wide as a standard normal."""
_WIDER = 1.2
"""Those coordinates reach a little beyond the region, so that no weight in it is large."""


class Region(eqx.Module):
    """Integrators work in u, and the prior without its constraint is a standard normal in z."""

    centre: Array
    root: Array
    inside: Array
    """A z that the constraint keeps."""
    log_share: Array
    error: Array

    def widened(self, u: Array) -> Array:
        """The z of this u."""
        return self.centre + self.root @ u

    def narrowed(self, z: Array) -> Array:
        return jnp.linalg.inv(self.root) @ (z - self.centre)

    def log_weight(self, u: Array) -> Array:
        """Where the constraint holds, what turns a standard normal in u into the prior."""
        stretch = jnp.log(jnp.diagonal(self.root)).sum()
        return (
            normal_log_density(self.widened(u)) - normal_log_density(u) + stretch - self.log_share
        )


def measure_region(weight: Callable[[Array], Array], dimension: int, footprint: int) -> Region:
    """``weight(z)`` is zero outside the constraint, and one inside it if the maps are exact.

    The points are always the same, so models that share a constraint share its error too.
    """
    least, most = 16, 2048  # blocks of points; the most measure a share of 0.001 to 0.5%
    shifts = random_shifts(jax.random.key(0), most, max(dimension, 1))

    def add(state: tuple) -> tuple:
        count, sums, inside = state
        z = normal_quantile(unit_points(shifts[count], _POINTS))[:, :dimension]
        weights = jnp.nan_to_num(bounded_map(weight, z, footprint)) / _POINTS
        total = weights.sum()
        new = total, total**2, weights @ z, (weights * z.T) @ z
        inside = jnp.where(sums[0] > 0, inside, z[jnp.argmax(weights)])
        return count + 1, jax.tree.map(jnp.add, sums, new), inside

    def error_of(state: tuple) -> Array:
        count, (total, squares, *_), _ = state
        # Replicates may agree by luck, but one point more or less is always possible.
        variance = jnp.maximum(squares * count / total**2 - 1, 0) / jnp.maximum(count - 1, 1)
        return jnp.sqrt(variance + (_POINTS * total) ** -2)

    def unfinished(state: tuple) -> Array:
        return (state[0] < least) | ((state[0] < most) & ~(error_of(state) <= _PRECISE))

    origin, identity, zero = jnp.zeros(dimension), jnp.eye(dimension), jnp.zeros(())
    state = jax.lax.while_loop(unfinished, add, (0, (zero, zero, origin, 0 * identity), origin))
    count, (total, _, first, second), inside = state
    centre = first / total
    root = _WIDER * jnp.linalg.cholesky(second / total - jnp.outer(centre, centre))
    well_known = (_POINTS * total > 20 * dimension) & jnp.isfinite(root).all()
    own = (total / count < _SMALL) & well_known
    centre, root = jnp.where(own, centre, 0), jnp.where(own, root, identity)
    return Region(centre, root, inside, jnp.log(total / count), error_of(state))


def without_gradient(tree: Any) -> Any:
    """The same arrays, but an attempt to differentiate through them is refused."""
    reason = (
        "ln Z has no gradient here in the arguments of a prior with a `constraint`, or in those of "
        "the constraint, as they move its edge. Take finite differences, or write the bound as a "
        "conditional prior, such as lambda p: Uniform(low, -p['other']), which has a gradient."
    )
    return jax.tree.map(lambda x: refusing_derivative(x, reason) if is_traced(x) else x, tree)
