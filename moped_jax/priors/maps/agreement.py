"""Compare a map with the sampler of the distribution that it stands for."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import at_once
from moped_jax.priors.maps.base import PriorMap
from moped_jax.priors.maps.calling import bound, sampling

_LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_SIGMAS, _SLACK = 6, 0.002
"""Thousands of features are compared, so chance must almost never pass for a difference."""
_VAGUE = 0.03
"""With a larger error in the total mass, the comparison could not show a fault."""


def draw(distribution: dist.Distribution, most: int) -> Array:
    """Draws from its own sampler, always the same: fewer than ``most`` if it has many values."""
    count = int(np.clip(16 * most // max(1, math.prod(distribution.shape())), most // 16, most))
    bits = np.zeros(2, np.uint32)
    return at_once(_call, bound(sampling((count,)), distribution, bits), bits)


@compiled
def _call(sample: Callable[[Array], Array], bits: Array) -> Array:
    return jnp.asarray(jax.lax.stop_gradient(sample)(bits), float_type())


def agrees(prior_map: PriorMap, draws: Array) -> Array:
    """Whether the map, with its weight, could have given these draws. It is False for a NaN."""
    z = np.random.default_rng(0).standard_normal((len(draws), *prior_map.shape), float_type())
    return at_once(_alike, *at_once(_both_sides, prior_map, z, draws))


@compiled
def _both_sides(prior_map: PriorMap, z: Array, draws: Array) -> tuple[Array, Array]:
    """Our values and the sampler's, with weights under which they should look alike.

    With the map's weight w, these are w / (1 + w) and 1 / (1 + w), as in bridge sampling. They are
    bounded, so their errors can be trusted, and their sums differ unless the density is normalised.
    """
    prior_map = jax.lax.stop_gradient(prior_map)
    values = jnp.stack([jax.vmap(prior_map)(z), draws]).reshape(2, len(z), -1)
    if not prior_map.is_weighted:
        return values, jnp.ones((2, len(z)))
    positions = jnp.stack([z, jax.vmap(prior_map.inverse)(draws)])
    ours, theirs = jax.vmap(jax.vmap(lambda z: jnp.sum(prior_map.log_weight(z))))(positions)
    weights = jax.nn.sigmoid(jnp.stack([ours, -theirs]))
    return jnp.where(weights[..., None] > 0, values, 0), weights


@compiled
def _alike(values: Array, weights: Array) -> Array:
    """Compare the mass between quantiles of each value, and how it varies with its neighbour."""
    pilot = jnp.sort(values[1, :1024], 0)
    edges = pilot[(_LEVELS * len(pilot)).astype(int)]
    limits = jnp.finfo(values.dtype)
    # Ramps, not steps, or the rounding of a value that is constant would count.
    widths = jnp.diff(edges, axis=0) + 1e4 * (limits.eps * jnp.abs(edges[1:]) + limits.tiny)
    ramps = jnp.clip((values[:, :, None] - edges[:-1]) / widths, 0, 1)
    rank = 2 * ramps.mean(2, keepdims=True) - 1
    pair = rank * jnp.roll(rank, 1, -1)
    features = jnp.concatenate([jnp.ones_like(rank), rank**2, pair, pair**2, ramps], 2)
    features *= (weights / weights.mean())[..., None, None]
    ours, theirs = features.mean(1)
    error = jnp.sqrt(features.var(1).sum(0) / values.shape[1])
    return jnp.all(jnp.abs(ours - theirs) <= _SIGMAS * error + _SLACK) & (error[0, 0] < _VAGUE)
