"""Importance sampling for a batch in which each row has a narrow peak of its own.

A row climbs from the best of some points of the prior, which all rows share. It then climbs again
from the points that its peak explains the least: those that fit well although they are far from it.
Any other mode, or a likelihood that levels off near the top, leaves the row to another method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.qmc import random_shifts, unit_points
from moped_jax.integrators.base import Target
from moped_jax.integrators.importance.bank import predict
from moped_jax.integrators.importance.box import REACH, Box, CutGaussian
from moped_jax.integrators.importance.mixture import stretch, stretched_log_density
from moped_jax.integrators.modes.climbing import Peaks, precision_root
from moped_jax.posterior import thin
from moped_jax.priors.normal import normal_log_density, normal_quantile

BLOCK = 128
"""The points that a row draws at a time, in pairs on either side of its peak."""
DRAWS = 4
_GROUPS = 64
"""The best point of each of so many groups is a candidate for a start."""
_HOPS = 6
"""How often each parameter alone is drawn anew from its prior."""
_PLATEAU = 30.0
"""Where ln L levels off by less than this below the peak, a bump of the noise may rival it."""
_SURPRISE = 4.0
"""It levels off where it has dropped this many times less than the peak's parabola."""
_FEW_PARAMETERS, _NEAR_THE_TOP = 4, 5.0
_LEAST_CONTROL = 0.1
"""A point far in the tail counts as one that is less far, or it alone would set the bend."""
_SAME = 0.5
"""Climbs whose ends lie within this squared distance, for each parameter, met the same peak."""
_MANY_RIVALS = 8
"""Of so many climbs, a few may end on peaks that are negligible."""
_NEGLIGIBLE = 15.0
"""In ln mass, below the main mode."""


class Starts(NamedTuple):
    """Points of the prior with their predictions, and the coordinates that suit that prior."""

    x: Array
    predictions: Any
    log_weights: Array
    box: Box


class Sampled(NamedTuple):
    log_evidence: Array
    error: Array
    effective: Array
    bend: Array
    """The scatter of the posterior's ratio to the Gaussian, under that Gaussian."""
    mean_log_likelihood: Array
    draws: Array


def start_count(target: Target) -> int:
    """Against a mean, a point costs one product. Against any other likelihood it may cost all."""
    return 2048 if target.likelihood.is_whitened else 256


@compiled
def draw_starts(pilots: Target, key: Array) -> Starts:
    positions = normal_quantile(
        unit_points(random_shifts(key, pilots.dimension), start_count(pilots))
    )
    box = Box.of(pilots.prior)
    log_proposal = normal_log_density(positions) - box.log_prior(box.x(positions))
    return Starts(box.x(positions), *predict(pilots, positions, log_proposal), box)


@compiled
def fit_peaks(
    pilots: Target, starts: Starts, rivals: int, steps: Any, observed: Array
) -> tuple[CutGaussian, Array]:
    """Each row's Gaussian, and whether its climbs agree that it has no other mode."""
    box, dimension = starts.box, pilots.dimension
    table = pilots.likelihood.table(
        starts.predictions, observed, pilots.observed[0], starts.log_weights
    )
    quantiles = (jnp.arange(_HOPS) + 0.5) / _HOPS
    places = jnp.where(box.has_edge, quantiles[:, None], normal_quantile(quantiles)[:, None])

    def one(row: Array, values: Array) -> tuple[CutGaussian, Array]:
        target, groups = dataclasses.replace(pilots, observed=row), values.reshape(_GROUPS, -1)
        near = starts.x.reshape(_GROUPS, -1, dimension)[jnp.arange(_GROUPS), groups.argmax(1)]
        first = box.climb(target, near[jnp.argmax(groups.max(1))], steps)

        hops = jnp.where(jnp.eye(dimension, dtype=bool)[:, None], places, first.x)
        hops = hops.reshape(-1, dimension)
        heights = target.map(target.log_likelihood, box.z(hops)) + box.log_prior(hops)
        candidates = jnp.concatenate([near, hops])
        drops = jnp.maximum(first.value - jnp.concatenate([groups.max(1), heights]), 0)
        surprise = jnp.nan_to_num(first.drop(candidates) / (drops + 2.5))
        levels_off = jnp.any((surprise > _SURPRISE) & (drops < _PLATEAU + dimension))
        if dimension <= _FEW_PARAMETERS:  # where some of the starts fall on any ridge that matters
            actual = first.value - values
            levels_off |= jnp.any(
                (actual < _NEAR_THE_TOP) & (first.drop(starts.x) > 2 * actual + 3)
            )
        chosen = jax.lax.top_k(surprise.astype(jnp.float32), rivals)[1]
        others = target.map(
            lambda x: box.climb(target, x, steps), candidates[chosen], dimension + 1
        )

        ends = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, others)
        walled = jax.vmap(box.walled)(ends)
        top = jnp.argmax(walled.value)
        gaps = walled.x - walled.x[top]
        same = jnp.sum(gaps @ walled.precision[top] * gaps, 1) < _SAME * dimension
        agree = same.all()
        if rivals >= _MANY_RIVALS:
            log_mass = Peaks(walled.x, walled.value, precision_root(walled.precision)).log_mass
            light = log_mass < log_mass[top] - _NEGLIGIBLE
            agree = (same | light).all() & (2 * same.sum() > rivals) & same[0]
        gaussian = CutGaussian.of(box, jax.tree.map(lambda x: x[top], ends))
        return gaussian, agree & ~levels_off & jnp.isfinite(first.value)

    return jax.vmap(one)(observed, table)


@compiled
def sample_peaks(
    pilots: Target,
    box: Box,
    key: Array,
    blocks: Any,
    gaussians: CutGaussian,
    observed: Array,
    indices: Array,
) -> Sampled:
    """Weigh so many blocks of points from each row's Gaussian."""

    def one(gaussian: CutGaussian, row: Array, index: Array) -> Sampled:
        target, own = dataclasses.replace(pilots, observed=row), jax.random.fold_in(key, index)

        def add(block: Array, state: tuple) -> tuple:
            level, sums, draws = state
            weighed = _weigh(target, box, gaussian, jax.random.fold_in(own, block))
            positions, values, log_weights, control = weighed
            level = jnp.where(block == 0, log_weights.max(), level)
            weights = jnp.exp(log_weights - level)
            pairs = jnp.stack([weights, control]).reshape(2, 2, -1).sum(1)
            ratios = jnp.sum(weights**2 / jnp.maximum(control, _LEAST_CONTROL))
            value = weights @ jnp.where(weights > 0, values, 0)
            terms = pairs.sum(1), pairs @ pairs.T, weights @ weights, ratios, value
            draws = jnp.where(block == 0, positions[thin(log_weights, DRAWS)], draws)
            return level, jax.tree.map(jnp.add, sums, terms), draws

        sums = tuple(map(jnp.zeros, [(2,), (2, 2), (), (), ()]))
        start = jnp.zeros(()), sums, jnp.zeros((DRAWS, pilots.dimension))
        level, sums, draws = jax.lax.fori_loop(0, blocks, add, start)
        (total, control), products, squares, ratios, value = sums
        balance = jnp.stack([1 / total, -1 / control])
        return Sampled(
            log_evidence=level + jnp.log(total / control),
            error=jnp.sqrt(jnp.abs(balance @ products @ balance)),
            effective=total**2 / squares,
            bend=jnp.sqrt(jnp.maximum(ratios * control / total**2 - 1, 0)),
            mean_log_likelihood=value / total,
            draws=draws,
        )

    return jax.vmap(one)(gaussians, observed, indices)


def _weigh(target: Target, box: Box, gaussian: CutGaussian, key: Array) -> tuple[Array, ...]:
    """A block's positions, ln L and ln weights, and the weights that an exact Gaussian would have.

    Those have a known mean of one, so dividing by them leaves only the scatter of the bend.
    """
    half = jax.random.normal(key, (BLOCK // 2, target.dimension), jnp.float32)
    normals = stretch(jnp.concatenate([half, -half]).astype(target.observed.dtype))
    log_shape = stretched_log_density(jnp.sum(normals**2, 1), target.dimension)
    x, log_ratio = gaussian.carry(box, normals.T)
    positions = box.z(x)
    values = target.map(target.log_likelihood, positions)
    log_weights = values + box.log_prior(x) - log_shape - log_ratio
    log_weights = jnp.where(jnp.abs(normals).max(1) < REACH, log_weights, -jnp.inf)
    return positions, values, log_weights, jnp.exp(normal_log_density(normals) - log_shape)
