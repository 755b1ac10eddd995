"""A second witness for a sampler, whose own scatter says nothing of what it never saw."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.batching import called_in_pieces
from moped_jax.backend.compiling import compiled
from moped_jax.engine.arrays import evenly_by_weight, inverse_lower
from moped_jax.engine.climbing import Peaks
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.search import find_modes
from moped_jax.engine.stages import FIRST, SAMPLES
from moped_jax.engine.target import Evidence, Target, default_tolerance
from moped_jax.engine.task import Task
from moped_jax.engine.walk import rows_at_once
from moped_jax.posterior import merge_repeats
from moped_jax.priors.normal import normal_quantile
from moped_jax.status import Status

_SHORTFALL = 10
"""A mode with this many times fewer samples than its mass calls for was lost, not unlucky."""
_HARMLESS = 0.02
"""The share of the evidence that lost modes may hold however small the error: a tolerance."""
_EXCESS = 0.1
"""One mode's lower bound must beat the whole by this much in ln Z, as it is noisy too."""


def cross_check(target: Target, key: Array, result: Evidence) -> Evidence:
    """Flag a sampler's result if a search finds mass that it lacks, or cannot rule that out.

    Resampling repeats points, so these are merged too, which makes the effective size true.
    """
    room = rows_at_once(SAMPLES, target.dimension, FIRST)
    return called_in_pieces(_checked, room, target, key, result)


@compiled
def _checked(target: Target, key: Array, result: Evidence) -> Evidence:
    for_search, for_mass = Dice.of(key, jnp).split(2)
    tolerance = 2 * default_tolerance(target.dimension)
    task = Task.plain(Evaluator(target), FIRST._replace(least_rounds=4), SAMPLES, tolerance)
    search = find_modes(task, for_search)
    peaks = search.modes.peaks
    share = jnp.exp(_log_least_mass(target, peaks, for_mass) - result.log_evidence)

    posterior = result.posterior
    positions = posterior.positions[evenly_by_weight(posterior.log_weights, 1024)]
    inside = peaks.squared_distances(positions) < 10 + 2 * target.dimension
    lost = jnp.where(inside.mean(1) < share / _SHORTFALL, share, 0)
    # The modes that found no slot fare like those that did.
    spilled = jnp.exp(search.spilled - jax.nn.logsumexp(peaks.log_mass))
    lacking = lost.sum() * (1 + spilled) > jnp.maximum(result.error / 2, _HARMLESS)
    lacking |= jnp.log(share.max()) > 4 * result.error + _EXCESS
    doubtful = lacking | ~search.is_settled(task, result.log_evidence)
    log_weights = merge_repeats(posterior.positions, posterior.log_weights)
    return dataclasses.replace(
        result,
        posterior=dataclasses.replace(posterior, log_weights=log_weights),
        status=result.status | Status.MODES_UNCERTAIN.where(doubtful),
        invalid_share=search.invalid_share,
    )


def _log_least_mass(target: Target, peaks: Peaks, dice: Dice) -> Array:
    """A lower bound on each mode's mass: what lies under both the posterior and its Gaussian."""
    normals = normal_quantile(dice.cube(32, target.dimension))
    positions = peaks.position[:, None] + normals @ inverse_lower(peaks.root)
    values = target.map(target.log_posterior, positions.reshape(-1, target.dimension))
    log_ratios = (
        values.reshape(len(peaks.root), -1)
        - peaks.log_density[:, None]
        + jnp.sum(normals**2, 1) / 2
    )
    return peaks.log_mass + jnp.log(jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratios, 0))).mean(1))
