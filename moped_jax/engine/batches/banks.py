"""Importance sampling for a batch, on one bank of points whose predictions all its rows share."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import Prepared, compiled
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.base.chunks import in_tiles
from moped_jax.engine.arrays import (
    evenly_by_weight,
    finite_or,
    inverse_lower,
    joined,
    largest,
    log_sum_exp,
    on_host,
    place_of_largest,
    take,
)
from moped_jax.engine.batches.rows import Rows
from moped_jax.engine.climbing import Peaks
from moped_jax.engine.dice import Dice
from moped_jax.engine.estimate import invalid_share
from moped_jax.engine.evaluator import HostEvaluator, in_working_precision
from moped_jax.engine.mixture import Mixture, tempering
from moped_jax.engine.proposal import Proposal, fit_proposal
from moped_jax.engine.sampling import block_cube
from moped_jax.engine.search import Search, find_modes
from moped_jax.engine.stages import BANKS, FIRST, SEARCH, stages_for
from moped_jax.engine.tally import REPLICATES, Tally
from moped_jax.engine.target import MOST_ROUNDING, Target
from moped_jax.engine.task import Task
from moped_jax.models.likelihood import Likelihood
from moped_jax.priors.normal import normal_log_density

_WEIGHTLESS = -40.0
"""A ln weight so far below the largest counts as none. Its square would be slow in float32."""


class Bank(NamedTuple):
    """Points with their predictions, in arrays of shape ``(REPLICATES, points, ...)``."""

    positions: Array
    predictions: Any
    log_weights: Array
    """ln(prior / proposal)."""
    remote: Array
    """Whether a point lies where little but the prior's own component draws."""


class BankProposal(NamedTuple):
    mixture: Mixture
    is_settled: bool
    """Whether the searches can be trusted. If not, each row needs its own, and its own status."""
    peaks: Peaks
    """Those of each of the pilots that were searched, filled up with empty slots."""
    invalid_share: float


@on_host()
def fit_bank_proposal(rows: Rows, on_a_line: Callable[[Task], Peaks | None]) -> BankProposal:
    """Adapt one mixture to the posteriors of all the pilots.

    The first few are searched for modes, so they should be the most unlike. If ``on_a_line`` lists
    the modes of the first that has several, it takes the place of the later ones.
    """
    observed, dice, dimension = (
        np.asarray(rows.pilots.observed),
        Dice.of(rows.key, np).split(2),
        rows.pilots.dimension,
    )
    modes: list[Peaks] = []
    model, invalid_shares, is_listed = rows.evaluator(observed[0]), [], None
    for row in range(BANKS.searched[1]):
        if row == BANKS.searched[0] and not any(map(_has_rivals, modes)):
            break
        model, steps = rows.evaluator(observed[row]), model.expansions
        model.expansions = steps  # so that a climb which is worth compiling is used for all
        task = Task.plain(model, FIRST, rows.itinerary.samples, rows.tolerance)
        peaks, is_settled = on_a_line(task) if is_listed else None, True
        if peaks is None:
            task, search, is_settled = _searched(rows, model, dice[0].child(row))
            peaks = search.modes.peaks
            invalid_shares.append(search.invalid_share)
            if is_listed is None and is_settled and _has_rivals(peaks):
                is_listed = _are_among(peaks, on_a_line(task))
        modes.append(peaks)
        if not (is_settled := is_settled and _is_resolved(task, peaks)):
            break
    scaled = [p._replace(log_density=p.log_density - log_sum_exp(p.log_mass)) for p in modes]
    pooled = joined(*scaled[: BANKS.searched[0]])

    weights_at = Prepared(_weights_at, rows.pilots, rows.lie_within(BANKS.compact))

    def weigh(proposal: Proposal, dice: Dice) -> tuple[Any, Any, Any, Any]:
        positions = proposal.mixture.draw(dice.cube(2 * task.tile, dimension + 1))[0]
        log_proposal = proposal.mixture.log_density(positions)
        weights = weights_at(*map(in_working_precision, (positions, log_proposal)))
        return positions, log_proposal, np.asarray(weights, float), np.nan

    stage = FIRST._replace(components=BANKS.components, memory=BANKS.memory)
    task = Task.plain(task.model, stage, task.samples, task.tolerance)
    fit = fit_proposal(task, take(pooled, largest(pooled.log_mass, 1024)), None, weigh, dice[1])
    size = max(len(own.root) for own in modes)
    filled = [joined(own, Peaks.empty(np, size - len(own.root), dimension)) for own in modes]
    invalid = np.mean(invalid_shares)
    if rows.pilots.prior.constraint is not None:
        invalid = _invalid_share(rows.target(observed[0]), rows.key)
    peaks = jax.tree.map(lambda *x: np.stack(x), *filled)
    return BankProposal(fit.proposal.mixture, is_settled, peaks, float(invalid))


def _has_rivals(peaks: Peaks) -> bool:
    return len(_heavy(peaks, BANKS.depth).root) > 1


def _heavy(peaks: Peaks, depth: float) -> Peaks:
    return take(peaks, peaks.log_mass > peaks.log_mass.max() - depth)


def _are_among(peaks: Peaks, others: Peaks | None) -> bool:
    if others is None:
        return False
    squares = _heavy(peaks, SEARCH.depth).squared_distances(others.position)
    return bool(squares.min(1).max() < peaks.position.shape[1])


_invalid_share = compiled(invalid_share)
_is_unresolved = compiled(Target.is_unresolved)


def _searched(rows: Rows, model: HostEvaluator, dice: Dice) -> tuple[Task, Search, bool]:
    """A doubt would cost every row a search of its own, so it is worth a thorough second look."""
    table = list(stages_for(rows.pilots, False).values())
    for number, stage in enumerate(table[:2]):
        task = Task.plain(model, stage, rows.itinerary.samples, rows.tolerance)
        search = find_modes(task, dice.child(number))
        best = take(search.modes.peaks, 0)
        # Modes that found no slot could not be checked against the bank.
        if search.is_settled(task) and search.spilled < best.log_mass + math.log(rows.tolerance):
            return task, search, not model.was_cut_short
    return task, search, False


def _is_resolved(task: Task, peaks: Peaks) -> bool:
    best = take(peaks, 0)
    around = in_working_precision(best.position + inverse_lower(best.root))
    return not _is_unresolved(task.model.target, around, min(task.tolerance, MOST_ROUNDING))


@on_host()
def rescored(rows: Rows, proposal: BankProposal) -> BankProposal:
    """For the same rows in slightly other summaries, where their peaks have other heights."""
    peaks, observed = proposal.peaks, np.asarray(rows.pilots.observed)
    pairs = zip(observed, peaks.position, strict=False)
    heights = [rows.evaluator(row).log_likelihood(z) + normal_log_density(z) for row, z in pairs]
    new = np.where(np.isfinite(peaks.log_density), heights, -np.inf)
    return proposal._replace(peaks=peaks._replace(log_density=new))


@on_host()
def draw_bank(rows: Rows, mixture: Mixture, block: int) -> Bank:
    dice, samples = Dice.of(rows.key, np).split(3)[2], rows.itinerary.samples
    positions = mixture.draw(block_cube(dice, samples, rows.pilots.dimension, block))[0]
    log_proposal = mixture.log_density(positions)
    of_prior = take(mixture, slice(1)).log_parts(positions.T, np.log(mixture.shares()[:1]))[0][0]
    arrays = positions, log_proposal, of_prior > log_proposal - math.log(2)
    return Prepared(_bank, rows.pilots)(*map(in_working_precision, arrays))


@with_quick_sines
def _bank(pilots: Target, positions: Array, log_proposal: Array, remote: Array) -> Bank:
    bank = Bank(positions, *predict(pilots, positions, log_proposal), remote)
    return jax.tree.map(lambda x: x.reshape(REPLICATES, len(x) // REPLICATES, *x.shape[1:]), bank)


@with_quick_sines
def _weights_at(pilots: Target, is_compact: bool, positions: Array, log_proposal: Array) -> Array:
    arrays = *predict(pilots, positions, log_proposal), pilots.observed, pilots.observed[0]
    return _pooled_weights(pilots, *(_compact(*arrays) if is_compact else arrays))


@compiled
def pooled_draws(pilots: Target, bank: Bank, count: int) -> Array:
    """Positions from the pilots' posteriors, flattened so that tails and minor modes show."""
    flat = jax.tree.map(lambda x: x[:4].reshape(4 * x.shape[1], *x.shape[2:]), bank)
    rows = pilots.observed
    weights = _pooled_weights(pilots, flat.predictions, flat.log_weights, rows, rows[0])
    return flat.positions[evenly_by_weight(0.5 * jnp.log(weights), count)]


@compiled
def sum_bank(
    pilots: Target, bank: Bank, values: Array, is_compact: bool, observed: Array, later: Array
) -> tuple[Any, ...]:
    """For each row of ``observed``: its tally, which is NaN where it cannot tell; the
    posterior mean and variance of ln L; the mean of ``values``, which has a row for each point
    of the first replicate; and the best of those points.

    Args:
        is_compact: Whether the pilots are so near each other that float32 holds their table.
    """
    arrays = bank.predictions, bank.log_weights, observed, pilots.observed[0]
    predictions, log_weights, observed, centre = _compact(*arrays) if is_compact else arrays
    bank = bank._replace(predictions=predictions, log_weights=log_weights)
    step = functools.partial(_sum_tile, pilots.likelihood, bank, values, centre)
    size = min(BANKS.rows[0], rows_in_a_table(pilots, log_weights.shape[1]))
    return in_tiles(step, observed, later, size)


def rows_in_a_table(pilots: Target, points: int) -> int:
    """A power of two."""
    return 2 ** (pilots.likelihood.table_rows(points).bit_length() - 1)


def _sum_tile(
    likelihood: Likelihood, bank: Bank, values: Array, centre: Array, observed: Array
) -> tuple[Any, ...]:
    def logits(part: Bank) -> Array:
        return likelihood.table(part.predictions, observed, centre, part.log_weights)

    first = jax.tree.map(lambda x: x[0], bank)
    table = logits(first)
    # One replicate's peak serves for all, which saves a pass. Overflow only makes the error NaN.
    peak = table.max(1, keepdims=True)
    # The exponential is most of a batch's time, and a Monte Carlo sum needs only float32 of it.
    others = jax.lax.map(
        lambda part: jnp.exp((logits(part) - peak).astype(jnp.float32)).sum(1),
        jax.tree.map(lambda x: x[1:], bank),
    )
    gaps = jnp.maximum(table - peak, _WEIGHTLESS).astype(jnp.float32)
    weights = jnp.where(gaps == _WEIGHTLESS, 0, jnp.exp(gaps))
    total, offsets = weights.sum(1), finite_or(first.log_weights, 0).astype(jnp.float32)
    mean = jnp.sum(weights * (gaps - offsets), 1) / total
    variance = jnp.sum(weights * (gaps - mean[:, None] - offsets) ** 2, 1) / total
    values = jnp.minimum(values.T, 1e30).astype(jnp.float32)
    means = jnp.stack([jnp.sum(weights * own, 1) for own in values], 1) / total[:, None]
    log_proposal = normal_log_density(first.positions) - offsets
    density = jnp.exp(jnp.maximum(log_proposal - log_proposal.max(), _WEIGHTLESS))
    best = place_of_largest(weights * density.astype(jnp.float32))
    log_sums = jnp.log(jnp.concatenate([total[None], others]).T) + peak
    is_resolved = likelihood.table_rounding(observed, centre)[:, None] < BANKS.rounding
    # The first replicate's squares and its largest weight stand for those of all.
    log_squares = jnp.log(REPLICATES * jnp.sum(weights**2, 1)) + 2 * peak[:, 0]
    points = jnp.full(len(observed), float(bank.log_weights.size))
    return (
        Tally(points, jnp.where(is_resolved, log_sums, jnp.nan), log_squares, peak[:, 0]),
        (mean + peak[:, 0], variance),
        means,
        first.positions[best],
    )


def _compact(predictions: Array, log_weights: Array, rows: Array, centre: Array) -> Any:
    """The same four for a table, measured from the centre."""
    near = in_float32(predictions - centre), log_weights, rows - centre, 0 * centre
    return tuple(x.astype(jnp.float32) for x in near)


def in_float32(offsets: Array) -> Array:
    """Whitened predictions, from the central pilot. The largest are cut, to keep their squares."""
    return jnp.clip(offsets, -1e15, 1e15).astype(jnp.float32)


def predict(target: Target, positions: Array, log_proposal: Array) -> tuple[Any, Array]:
    """The predictions and ln(prior / proposal), in the form that a ``table`` takes."""

    def at(z: Array) -> tuple[Any, Array]:
        log_prior = normal_log_density(z) + target.prior.log_weight(z)
        return target.likelihood.predict(target.prior(z)), log_prior

    predictions, log_prior = target.map(at, positions)
    return target.likelihood.for_table(predictions, log_prior - log_proposal)


def _pooled_weights(
    pilots: Target, predictions: Any, log_weights: Array, observed: Array, centre: Array
) -> Array:
    """The mean over the pilots of their normalised importance weights, a little tempered."""
    power = tempering(pilots.dimension) ** BANKS.tempering

    def weights(row: Array) -> Array:
        table = pilots.likelihood.table(predictions, row[None], centre, log_weights / power)[0]
        gaps = (power * (table - table.max())).astype(jnp.float32)
        own = jnp.where(gaps > _WEIGHTLESS, jnp.exp(gaps), 0)
        return own / jnp.maximum(own.sum(), 1)

    size = rows_in_a_table(pilots, len(log_weights))
    return jax.lax.map(weights, observed, batch_size=size).mean(0)
