"""Importance sampling for a batch in which each row has a narrow peak of its own.

A row climbs from the best of some points of the prior, which all rows share. It then climbs again
from the points that its peak explains the least: those that fit well although they are far from it.
Any other mode, or a likelihood that levels off near the top, leaves the row to another method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.base.qmc import unit_points
from moped_jax.engine.arrays import (
    computed_once,
    evenly_by_weight,
    joined,
    place_of_largest,
    select,
    take,
)
from moped_jax.engine.batches.banks import in_float32, predict
from moped_jax.engine.batches.box import REACH, Box, CutGaussian, drop
from moped_jax.engine.batches.lanes import in_lanes
from moped_jax.engine.climbing import Climbs, Expansion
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
_WITHIN = 1.0
"""So does one that steps within this, which is as near as a usual draw from that peak."""
_ROUNDING = 0.5
"""In ln L. The starts need only be ranked, and told from the top by several times this."""
_MANY_RIVALS = 8
"""Of so many climbs, a few may end on peaks that are negligible."""


class Starts(NamedTuple):
    """Points of the prior with their predictions, and the coordinates that suit that prior."""

    x: Array
    predictions: Any
    """Those of a mean are measured from the central pilot."""
    log_weights: Array
    box: Box

    def table(self, pilots: Target, observed: Array) -> tuple[Array, Array]:
        """ln(likelihood x prior) for each row at each point, and whether the row has its digits."""
        likelihood, centre, kind = pilots.likelihood, pilots.observed[0], self.log_weights.dtype
        is_resolved = jnp.ones(len(observed), bool)
        if likelihood.is_whitened:
            observed, centre = (observed - centre).astype(kind), jnp.zeros(len(centre), kind)
        if kind != self.x.dtype:
            is_resolved = likelihood.table_rounding(observed, centre) < _ROUNDING
        return likelihood.table(self.predictions, observed, centre, self.log_weights), is_resolved


class Weighed(NamedTuple):
    tally: Tally
    variances: Array
    """Of the posterior's ratio to the density that drew the points, and to the Gaussian itself."""
    mean_log_likelihood: Array
    fit_variance: Array
    draws: Array


@compiled
def draw_starts(pilots: Target, dice: Dice, is_compact: bool) -> Starts:
    """Against a mean, a point costs one product. Against any other likelihood it may cost all.

    If the pilots are near enough for it, as ``is_compact`` says, that product is in float32.
    """
    count = 2048 if pilots.likelihood.is_whitened else 256
    positions, box = (
        normal_quantile(dice.cube(count, pilots.dimension)),
        Box(Evaluator(pilots).has_edge),
    )
    log_proposal = normal_log_density(positions) - box.log_prior(box.x(positions))
    predictions, log_weights = predict(pilots, positions, log_proposal)
    if pilots.likelihood.is_whitened:
        predictions = predictions - pilots.observed[0]
    if is_compact:
        predictions, log_weights = in_float32(predictions), log_weights.astype(jnp.float32)
    return Starts(box.x(positions), predictions, log_weights, box)


@compiled
@with_quick_sines
def fit_peaks(
    pilots: Target, starts: Starts, rivals: int, lanes: int, observed: Array
) -> tuple[CutGaussian, Array]:
    """Each row's Gaussian, and whether its climbs agree that it has no other mode."""
    box, dimension, count = starts.box, pilots.dimension, len(observed)
    table, is_resolved = starts.table(pilots, observed)
    groups = computed_once(table).reshape(count, ONE_GAUSSIAN.groups, -1)
    tops = computed_once(groups.max(2))
    best = place_of_largest((groups == tops[..., None]).astype(jnp.float32))
    near = starts.x[best + groups.shape[2] * jnp.arange(ONE_GAUSSIAN.groups)]
    own = _climbed(pilots, box, observed, near[jnp.arange(count), tops.argmax(1), None], lanes)

    def candidates(
        row: Array, own: Expansion, values: Array, near: Array, tops: Array
    ) -> tuple[Array, Array]:
        target = dataclasses.replace(pilots, observed=row)
        first = box.in_x(take(own, 0), is_least_squares(pilots))
        quantiles = (jnp.arange(ONE_GAUSSIAN.hops)[:, None] + 0.5) / ONE_GAUSSIAN.hops
        places = jnp.where(box.has_edge, quantiles, normal_quantile(quantiles))
        is_drawn = jnp.eye(dimension, dtype=bool)[:, None]
        hops, positions = (
            computed_once(jnp.where(is_drawn, *ends).reshape(-1, dimension))
            for ends in ((places, first.position), (box.z(places), own.position))
        )
        heights = target.map(target.log_likelihood, positions) + box.log_prior(hops)
        points = jnp.concatenate([near, hops])
        drops = jnp.maximum(first.value - jnp.concatenate([tops, computed_once(heights)]), 0)
        surprise = jnp.nan_to_num(drop(first, points) / (drops + 2.5))
        levels_off = jnp.any((surprise > _SURPRISE) & (drops < ONE_GAUSSIAN.plateau + dimension))
        if dimension <= _FEW_PARAMETERS:  # where some of the starts fall on any ridge that matters
            actual = first.value - values
            levels_off |= jnp.any(
                (actual < _NEAR_THE_TOP) & (drop(first, starts.x) > 2 * actual + 3)
            )
        chosen = jax.lax.top_k(surprise.astype(jnp.float32), rivals)[1]
        return points[chosen], ~levels_off & jnp.isfinite(first.value)

    def judged(*both: Expansion) -> tuple[CutGaussian, Array]:
        ends = joined(*both)
        top = jnp.argmax(ends.value)
        same = _squares(ends.position, take(ends, top)) < _SAME * dimension
        agree = same.all()
        if rivals >= _MANY_RIVALS:
            log_mass = ends.peaks().log_mass
            light = log_mass < log_mass[top] - ONE_GAUSSIAN.depth
            agree = (same | light).all() & (2 * same.sum() > rivals) & same[0]
        return CutGaussian.of(box, box.in_x(take(ends, top), is_least_squares(pilots))), agree

    origins, is_peaked = jax.vmap(candidates)(observed, own, table, near, tops)
    gaussians, agree = jax.vmap(judged)(own, _climbed(pilots, box, observed, origins, lanes, own))
    return gaussians, agree & is_peaked & is_resolved


def _climbed(
    pilots: Target, box: Box, observed: Array, x: Array, lanes: int, known: Expansion | None = None
) -> Expansion:
    """From some points for each row. A climb that comes upon the ``known`` peak ends there."""
    (count, each, dimension), steps = x.shape, ONE_GAUSSIAN.steps
    origins = jnp.where(box.has_edge, jnp.clip(box.z(x), -_INNER, _INNER), x)
    fixed = jax.tree.map(lambda own: jnp.repeat(own, each, 0), (observed, known))

    def step(climbs: Climbs, fixed: tuple[Array, Expansion | None]) -> Climbs:
        model, peak = Evaluator(dataclasses.replace(pilots, observed=fixed[0])), fixed[1]
        if peak is None:
            return climbs.stepped(model, -jnp.inf, ONE_GAUSSIAN.arrived)
        climbs = climbs.stepped(model, peak.value[0], ONE_GAUSSIAN.arrived)
        is_near = _squares(climbs.trial, take(peak, 0))[0] < _WITHIN * dimension
        is_home = is_near & (climbs.held.value[0] < peak.value[0])
        held, are_going = select(is_home, peak, climbs.held), climbs.are_going & ~is_home
        return climbs._replace(held=held, are_going=are_going)

    begun = jax.vmap(lambda z: Climbs.at(jnp, z))(origins.reshape(-1, 1, dimension))
    ends = in_lanes(lambda own, _: own.are_going & (own.steps < steps), step, begun, fixed, lanes)
    return jax.tree.map(lambda own: own.reshape(count, each, *own.shape[2:]), ends.held)


def _squares(positions: Array, peak: Expansion) -> Array:
    """Of the distances from one peak, in its sigmas."""
    gaps = positions - peak.position
    return jnp.sum(gaps[:, :, None] * peak.precision * gaps[:, None], (1, 2))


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
            positions, values, log_weights, control, exact = _weigh(
                target, box, gaussian, own, block
            )
            level = jax.nn.logsumexp(log_weights) - jnp.log(control.sum())
            weights = jnp.exp(log_weights - level)
            # The control has a mean of one, so taking it off leaves only the scatter of the bend.
            tally = tally.plus(Tally.of(jnp.log(jnp.maximum(weights - control + 1, 0)) + level))
            both = control, jax.nn.softmax(exact) * control.sum()
            ratios = [jnp.sum(weights**2 / jnp.maximum(own, _LEAST_CONTROL)) for own in both]
            value = weights @ jnp.where(weights > 0, values, 0)
            spread = weights @ jnp.where(weights > 0, values - value / control.sum(), 0) ** 2
            draws = jnp.where(block == 0, positions[evenly_by_weight(log_weights, _DRAWS)], draws)
            return tally, sums + jnp.stack([*ratios, value, spread]) / control.sum() / blocks, draws

        start = Tally.empty(jnp), jnp.zeros(4), jnp.zeros((_DRAWS, pilots.dimension))
        tally, sums, draws = jax.lax.fori_loop(0, blocks, add, start)
        return Weighed(tally, jnp.maximum(sums[:2] - 1, 0), sums[2], sums[3], draws)

    return jax.vmap(one)(gaussians, observed, indices)


def _weigh(
    target: Target, box: Box, gaussian: CutGaussian, dice: Dice, block: Array
) -> tuple[Array, ...]:
    """A block's positions, ln L and ln weights. Then the weights of the density that drew them, had
    it a normal's tails, and the ln weights of the cut Gaussian.

    The points come in pairs, on either side of the peak. Each replicate's blocks fill the gaps of
    its earlier ones.
    """
    shifts, most = dice.bits(REPLICATES, target.dimension), int(np.max(ONE_GAUSSIAN.blocks))
    cube = unit_points(shifts, ONE_GAUSSIAN.points // REPLICATES // 2, block, most)
    half = computed_once(stretch(normal_quantile(cube)))
    normals = jnp.concatenate([half, -half], 1).reshape(-1, target.dimension)
    log_shape = stretched_log_density(jnp.sum(normals**2, 1), target.dimension)
    x, log_ratio, log_gaussian = gaussian.carry(box, normals.T)
    positions = box.z(x)
    values = target.map(target.log_likelihood, positions)
    log_weights = values + box.log_prior(x) - log_shape - log_ratio
    log_weights = jnp.where(jnp.abs(normals).max(1) < REACH, log_weights, -jnp.inf)
    control = jnp.exp(normal_log_density(normals) - log_shape)
    return positions, values, log_weights, control, log_gaussian - log_shape - log_ratio
