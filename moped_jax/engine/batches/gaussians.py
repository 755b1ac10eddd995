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
from moped_jax.engine.arrays import computed_once, evenly_by_weight, joined, take
from moped_jax.engine.batches.banks import predict
from moped_jax.engine.batches.box import REACH, Box, CutGaussian, drop
from moped_jax.engine.climbing import Expansion, climb
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import Evaluator, is_least_squares
from moped_jax.engine.mixture import stretch, stretched_log_density
from moped_jax.engine.stages import ONE_GAUSSIAN
from moped_jax.engine.tally import REPLICATES, Tally
from moped_jax.engine.target import Target
from moped_jax.priors.normal import normal_log_density, normal_quantile

_DRAWS = 4
_INNER = 2.0
"""A bounded parameter starts no further out than this, in sigma of the prior."""
_SURPRISE = 4.0
"""It levels off where it has dropped this many times less than the peak's parabola."""
_FEW_PARAMETERS, _NEAR_THE_TOP = 4, 5.0
_LEAST_CONTROL = 0.1
"""A point far in the tail counts as one that is less far, or it alone would set the bend."""
_SAME = 0.5
"""Climbs whose ends lie within this squared distance, for each parameter, met the same peak."""
_MANY_RIVALS = 8
"""Of so many climbs, a few may end on peaks that are negligible."""


class Starts(NamedTuple):
    """Points of the prior with their predictions, and the coordinates that suit that prior."""

    x: Array
    predictions: Any
    log_weights: Array
    box: Box


class Weighed(NamedTuple):
    tally: Tally
    bend: Array
    """The scatter of the posterior's ratio to the Gaussian, under that Gaussian."""
    mean_log_likelihood: Array
    fit_variance: Array
    draws: Array


@compiled
def draw_starts(pilots: Target, dice: Dice) -> Starts:
    """Against a mean, a point costs one product. Against any other likelihood it may cost all."""
    count = 2048 if pilots.likelihood.is_whitened else 256
    positions, box = (
        normal_quantile(dice.cube(count, pilots.dimension)),
        Box(Evaluator(pilots).has_edge),
    )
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
    quantiles = (jnp.arange(ONE_GAUSSIAN.hops) + 0.5) / ONE_GAUSSIAN.hops
    places = jnp.where(box.has_edge, quantiles[:, None], normal_quantile(quantiles)[:, None])

    def one(row: Array, values: Array) -> tuple[CutGaussian, Array]:
        target, groups = (
            dataclasses.replace(pilots, observed=row),
            values.reshape(ONE_GAUSSIAN.groups, -1),
        )
        near = starts.x.reshape(ONE_GAUSSIAN.groups, -1, dimension)[
            jnp.arange(ONE_GAUSSIAN.groups), groups.argmax(1)
        ]

        def climbed(x: Array) -> Expansion:
            z = jnp.where(box.has_edge, jnp.clip(box.z(x), -_INNER, _INNER), x)
            return climb(Evaluator(target), z, steps=steps, arrived=ONE_GAUSSIAN.arrived)

        own = climbed(near[jnp.argmax(groups.max(1))][None])
        first = box.in_x(take(own, 0), is_least_squares(pilots))

        hops = jnp.where(jnp.eye(dimension, dtype=bool)[:, None], places, first.position)
        hops = hops.reshape(-1, dimension)
        heights = target.map(target.log_likelihood, box.z(hops)) + box.log_prior(hops)
        candidates = jnp.concatenate([near, hops])
        drops = jnp.maximum(first.value - jnp.concatenate([groups.max(1), heights]), 0)
        surprise = jnp.nan_to_num(drop(first, candidates) / (drops + 2.5))
        levels_off = jnp.any((surprise > _SURPRISE) & (drops < ONE_GAUSSIAN.plateau + dimension))
        if dimension <= _FEW_PARAMETERS:  # where some of the starts fall on any ridge that matters
            actual = first.value - values
            levels_off |= jnp.any(
                (actual < _NEAR_THE_TOP) & (drop(first, starts.x) > 2 * actual + 3)
            )
        chosen = jax.lax.top_k(surprise.astype(jnp.float32), rivals)[1]
        ends = joined(own, climbed(candidates[chosen]))
        top = jnp.argmax(ends.value)
        gaps = ends.position - ends.position[top]
        same = jnp.sum(gaps @ ends.precision[top] * gaps, 1) < _SAME * dimension
        agree = same.all()
        if rivals >= _MANY_RIVALS:
            log_mass = ends.peaks().log_mass
            light = log_mass < log_mass[top] - ONE_GAUSSIAN.depth
            agree = (same | light).all() & (2 * same.sum() > rivals) & same[0]
        gaussian = CutGaussian.of(box, box.in_x(take(ends, top), is_least_squares(pilots)))
        return gaussian, agree & ~levels_off & jnp.isfinite(first.value)

    return jax.vmap(one)(observed, table)


@compiled
def sample_peaks(
    pilots: Target,
    box: Box,
    dice: Dice,
    blocks: Any,
    gaussians: CutGaussian,
    observed: Array,
    indices: Array,
) -> Weighed:
    """Weigh so many blocks of points from each row's Gaussian."""

    def one(gaussian: CutGaussian, row: Array, index: Array) -> Weighed:
        target, own = dataclasses.replace(pilots, observed=row), dice.child(index)

        def add(block: Array, state: tuple) -> tuple:
            tally, sums, draws = state
            positions, values, log_weights, control = _weigh(
                target, box, gaussian, own.child(block)
            )
            level = jax.nn.logsumexp(log_weights) - jnp.log(control.sum())
            weights = jnp.exp(log_weights - level)
            # The control has a mean of one, so taking it off leaves only the scatter of the bend.
            tally = tally.plus(Tally.of(jnp.log(jnp.maximum(weights - control + 1, 0)) + level))
            ratios = jnp.sum(weights**2 / jnp.maximum(control, _LEAST_CONTROL))
            value = weights @ jnp.where(weights > 0, values, 0)
            spread = weights @ jnp.where(weights > 0, values - value / control.sum(), 0) ** 2
            draws = jnp.where(block == 0, positions[evenly_by_weight(log_weights, _DRAWS)], draws)
            return tally, sums + jnp.stack([ratios, value, spread]) / control.sum() / blocks, draws

        start = Tally.empty(jnp), jnp.zeros(3), jnp.zeros((_DRAWS, pilots.dimension))
        tally, (ratios, value, spread), draws = jax.lax.fori_loop(0, blocks, add, start)
        return Weighed(tally, jnp.sqrt(jnp.maximum(ratios - 1, 0)), value, spread, draws)

    return jax.vmap(one)(gaussians, observed, indices)


def _weigh(target: Target, box: Box, gaussian: CutGaussian, dice: Dice) -> tuple[Array, ...]:
    """A block's positions, ln L and ln weights, and the weights that an exact Gaussian would have.

    The points come in pairs, on either side of the peak.
    """
    half = dice.normal(REPLICATES, ONE_GAUSSIAN.points // REPLICATES // 2, target.dimension)
    half = computed_once(stretch(half))
    normals = jnp.concatenate([half, -half], 1).reshape(-1, target.dimension)
    log_shape = stretched_log_density(jnp.sum(normals**2, 1), target.dimension)
    x, log_ratio = gaussian.carry(box, normals.T)
    positions = box.z(x)
    values = target.map(target.log_likelihood, positions)
    log_weights = values + box.log_prior(x) - log_shape - log_ratio
    log_weights = jnp.where(jnp.abs(normals).max(1) < REACH, log_weights, -jnp.inf)
    return positions, values, log_weights, jnp.exp(normal_log_density(normals) - log_shape)
