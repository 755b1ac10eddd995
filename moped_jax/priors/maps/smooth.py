"""Maps as the derivatives of ln Z need them: with the same values, and accurate to third order."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.lax import stop_gradient
from numpyro.distributions.transforms import AbsTransform, Transform

from moped_jax.backend.deferred import refusing_derivative, with_derivative
from moped_jax.backend.distributions import as_distributions
from moped_jax.backend.programs.probing import has_corners
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.priors.maps.base import Chained, PriorMap, Quantile
from moped_jax.priors.maps.mixtures import Blended, normals_like
from moped_jax.priors.maps.tabulated import Tabulated, smoothly

_NO_SECOND = (
    "ln Z has no second derivative here in the arguments of a mixture whose components have "
    "bounds that move. Take finite differences of the first, or make a model of each component."
)


class _SmoothTable(Tabulated):
    def __call__(self, z: Array) -> Array:
        return smoothly(z, self.normals, self.values)


class _StillMixture(Blended):
    """Its values stand still, and their density carries the derivatives."""

    def __call__(self, z: Array) -> Array:
        return stop_gradient(self.table(z))

    def log_weight(self, z: Array) -> Array:
        value = jnp.broadcast_to(self(z)[..., None], (*self.shape, self.components.shape[-1]))
        normals, slopes = jax.jvp(
            lambda x: smoothly(x, self.components, normals_like(self.components)),
            (value,),
            (jnp.ones_like(value),),
        )
        density = jnp.sum(self.weights * jnp.exp(-0.5 * normals**2) * slopes, -1)
        log_density = jnp.log(jnp.where(density > 0, density, 1))
        return log_density - stop_gradient(log_density)


def smoothed(prior_map: PriorMap) -> PriorMap:
    def one(node: Any) -> Any:
        if isinstance(node, Tabulated):
            return _SmoothTable(node.shape, node.normals, node.values)
        if not isinstance(node, Blended):
            return node
        if not node.has_moving_bounds:
            return _StillMixture(node.shape, node.table, node.components, node.weights, True, False)
        components, weights = map(_first_order, (node.components, node.weights))
        return Blended(node.shape, node.table, components, weights, True, True)

    return jax.tree.map(one, prior_map, is_leaf=lambda node: isinstance(node, Tabulated | Blended))


def _first_order(array: Array) -> Array:
    def rule(arguments: list[Array], moves: dict[int, Array]) -> tuple[Array, None]:
        return moves[0] * (1 + 0 * refusing_derivative(arguments[0], _NO_SECOND)), None

    return with_derivative(rule, array, [array])


def breaks_of(prior_map: PriorMap) -> tuple[np.ndarray, Array, np.ndarray]:
    """For each coordinate: whether its density may have ends, the quantile of a kink in it or
    else NaN, and whether it may break at places that are not known."""
    core, is_folded = prior_map, False
    while isinstance(core, Chained):
        is_folded |= _may_fold(core.forward)
        core = core.base
    kink: Any = jnp.nan
    if isinstance(core, Quantile):
        whole = as_distributions(core.stored)
        inner = getattr(whole, "base_dist", whole)
        if isinstance(inner, dist.Laplace | dist.AsymmetricLaplace):
            kink = whole.cdf(inner.loc)
    is_unknown = is_folded or (isinstance(core, Blended) and core.has_moving_bounds)
    size = math.prod(prior_map.shape)
    kinks = jnp.broadcast_to(kink, prior_map.shape).ravel()
    return np.full(size, not core.is_affine), kinks, np.full(size, is_unknown)


def _may_fold(function: Any) -> bool:
    if isinstance(function, Snapshot):
        return has_corners(function, *function.template)

    def is_step(node: Any) -> bool:
        return isinstance(node, Transform) and not hasattr(node, "parts")

    return any(isinstance(x, AbsTransform) for x in jax.tree.leaves(function, is_leaf=is_step))
