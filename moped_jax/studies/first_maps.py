"""The points at which a checkpoint of version 1 probed a prior.

They were fixed normal numbers, sent through the maps of release 0.1.0. That recipe is a part of the
format, so it must stay as it is, however ``priors/maps`` changes. Nothing is integrated with it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri
from numpyro.distributions.transforms import biject_to

from moped_jax.base.inputs import Shape
from moped_jax.models.named import AnyModel
from moped_jax.priors.maps.base import apply
from moped_jax.priors.maps.calling import bound, evaluated, floats
from moped_jax.priors.normal import normal_cdf, normal_log_density
from moped_jax.studies.identity import probe_positions
from moped_jax.studies.truth import is_dependent_prior

_CLOSED = (dist.Uniform, dist.Exponential, dist.Cauchy, dist.Laplace, dist.Logistic, dist.Gumbel)
_CUT = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
_Map = Callable[[Array], tuple[Array, Any]]
"""From one position to a value, and the logarithm of its weight."""


def first_points(model: AnyModel) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The parameters at the probe's positions and then at the centre, and their log weights."""
    if model.fixed or is_dependent_prior(model):
        raise TypeError("Release 0.1.0 took only independent distributions.")
    priors = model.entries
    sizes = [math.prod(_position_shape(d)) for d in priors.values()]
    positions = np.pad(np.asarray(probe_positions(sum(sizes))), ((0, 1), (0, 0)))
    points, log_weights = {}, np.zeros(len(positions))
    for (name, d), end, size in zip(priors.items(), np.cumsum(sizes), sizes, strict=True):
        z = positions[:, end - size : end]
        rows = np.asarray(evaluated(bound(_mapped, d, floats(z.shape)), z))
        points[name] = rows[:, 1:].reshape(len(rows), *d.shape())
        log_weights += rows[:, 0]
    return points, log_weights


def _mapped(d: Any, positions: Array) -> Array:
    function, shape = _first_map(d, tuple(d.shape())), _position_shape(d)

    def one(z: Array) -> Array:
        value, log_weight = function(z.reshape(shape))
        return jnp.append(log_weight, value)

    return jax.vmap(one)(positions)


def _position_shape(d: Any) -> Shape:
    is_plain = isinstance(d, dist.TransformedDistribution) or not d.event_shape or _is_copies(d)
    return tuple(d.shape() if is_plain else biject_to(d.support).inverse_shape(d.shape()))


def _is_copies(d: Any) -> bool:
    is_wrapper = isinstance(d, dist.Independent | dist.ExpandedDistribution)
    return is_wrapper and not d.base_dist.event_shape


def _first_map(d: Any, shape: Shape) -> _Map:
    if _is_copies(d):
        return _first_map(d.base_dist, shape)
    if type(d) is dist.Normal:
        return lambda z: (d.loc + d.scale * z, 0.0)
    if type(d) is dist.MultivariateNormal:
        return lambda z: (d.loc + jnp.matvec(d.scale_tril, z), 0.0)
    if isinstance(d, dist.TransformedDistribution):
        base = _first_map(d.base_dist, shape[: len(shape) - len(d.shape())] + d.base_dist.shape())

        def chained(z: Array) -> tuple[Array, Any]:
            value, log_weight = base(z)
            return apply(d.transforms, value), log_weight

        return chained
    is_cut = isinstance(d, _CUT) and isinstance(d.base_dist, (dist.Normal, *_CLOSED))
    if is_cut or type(d) in (*_CLOSED, dist.HalfNormal, dist.HalfCauchy):
        edge = jnp.finfo(floats(()).dtype).eps
        return lambda z: (d.icdf(jnp.clip(normal_cdf(z), edge**2, 1 - edge)), 0.0)
    return _from_density(d, shape)


def _from_density(d: Any, shape: Shape) -> _Map:
    """A heavy-tailed map onto the support: weighted for vectors, and else made exact by a table."""
    whole, onto = d.expand(shape[: len(shape) - len(d.event_shape)]), biject_to(d.support)
    draws = onto.inv(whole.sample(jax.random.key(0), (256,)))
    low, centre, high = jnp.quantile(draws, jnp.array([0.1, 0.5, 0.9]), axis=0)

    def rough(z: Array) -> tuple[Array, Array]:
        width = (high - low) / 3
        free, stretch = centre + width * jnp.sinh(z), jnp.log(width * jnp.cosh(z))
        value = onto(free)
        stretch = stretch.reshape(*whole.batch_shape, -1).sum(-1) if d.event_shape else stretch
        total = d.log_prob(value) + onto.log_abs_det_jacobian(free, value) + stretch
        return value, jnp.where(jnp.isfinite(total), total, -jnp.inf)

    if d.event_shape:
        return lambda z: (rough(z)[0], rough(z)[1].sum() - normal_log_density(z.ravel()))

    edges, grid = jnp.linspace(-12, 12, 32769), np.linspace(-8, 8, 8193)
    middles = ((edges[1:] + edges[:-1]) / 2).reshape(-1, *(1,) * len(shape))
    cells = jnp.exp(rough(middles)[1]).reshape(len(middles), -1) * (edges[1] - edges[0])

    def through(masses: Array, z: Array) -> Array:
        masses /= masses.sum()
        below, above = jnp.cumsum(masses)[:-1], jnp.cumsum(masses[::-1])[::-1][1:]
        tail = ndtri(jnp.clip(jnp.minimum(below, above), 1e-17))
        table = jnp.interp(grid, jnp.where(below < above, tail, -tail), edges[1:-1])
        return jnp.interp(z, grid, table)

    return lambda z: (rough(jax.vmap(through, (1, 0))(cells, z.ravel()).reshape(shape))[0], 0.0)
