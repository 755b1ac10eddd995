"""Importance sampling for a batch, on one bank of points whose predictions all its rows share."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from moped_jax.backend.compiling import compiled
from moped_jax.base.qmc import REPLICATES, shifts_for, unit_points
from moped_jax.integrators.base import MOST_ROUNDING, Target
from moped_jax.integrators.importance.adaptive import COMPONENTS, MAX_BLOCKS, SEEDED
from moped_jax.integrators.importance.mixture import (
    Mixture,
    adapt,
    from_peaks,
    log_total,
    tempering,
)
from moped_jax.integrators.integrate import invalid_share
from moped_jax.integrators.modes.climbing import Peaks, inverse_root
from moped_jax.integrators.modes.search import SLOTS, STARTS, distinct, find_modes
from moped_jax.models.likelihood import zero_where_invalid
from moped_jax.posterior import thin
from moped_jax.priors.normal import normal_log_density

SEARCHED = 16
"""The most rows that are searched for modes."""
_SEEDING = 4
"""The first so many place the components. If each has one peak alone, no others are searched."""
_SECOND_EFFORT = 8
"""How many times as many points and climbs a second search of the pilots has."""
_TABLE_ROUNDING = 2e-3
"""A row whose expanded square loses more than a tenth of the usual tolerance is run alone."""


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
    shifts: Array
    settled: Array
    """Whether the searches can be trusted. If not, each row needs its own, and its own status."""
    peaks: Peaks
    """Those of each of the first ``SEARCHED`` rows. A row that was not searched has none."""
    log_density: Array
    """Of the mixture, at each of them."""
    invalid_share: Array


def fit_proposal(pilots: Target, key: Array, samples: int, tolerance: float) -> BankProposal:
    """Adapt one mixture to the posteriors of all rows of ``pilots.observed``.

    The first few rows are searched for modes, so they should be the most unlike. If one
    search is in doubt then every row needs its own, which costs far more than to look again.
    """
    first = _fit_proposal(pilots, key, samples, tolerance, 1)
    return (
        first if first.settled else _fit_proposal(pilots, key, samples, tolerance, _SECOND_EFFORT)
    )


@compiled
def _fit_proposal(
    pilots: Target, key: Array, samples: int, tolerance: float, effort: int
) -> BankProposal:
    dimension, draws = pilots.dimension, effort * samples // 4
    shifts = shifts_for(key, SEARCHED + 2, dimension)

    def search(state: tuple) -> tuple:
        row, peaks, _, invalid = state
        target = dataclasses.replace(pilots, observed=pilots.observed[row])
        found = find_modes(target, shifts[row], draws, tolerance, starts=effort * STARTS)
        around = found.peaks.position[0] + inverse_root(found.peaks.root[0])
        settled = found.is_settled(tolerance) & ~target.is_unresolved(
            around, min(tolerance, MOST_ROUNDING)
        )
        # Modes that found no slot could not be checked against the bank.
        settled &= found.spilled < found.peaks.log_mass[0] + math.log(tolerance)
        peaks = jax.tree.map(lambda all, new: all.at[row].set(new), peaks, found.peaks)
        return row + 1, peaks, settled, invalid + found.invalid_share

    def unfinished(state: tuple) -> Array:
        row, peaks, settled, _ = state
        several = jnp.isfinite(peaks.log_density[:, 1]).any()
        return settled & (row < jnp.where(several, SEARCHED, _SEEDING))

    start = 0, Peaks.empty((SEARCHED, SLOTS), dimension), jnp.asarray(True), jnp.zeros(())
    searched, peaks, settled, invalid = jax.lax.while_loop(unfinished, search, start)
    seeds = Peaks(*(x[:_SEEDING, :SEEDED] for x in peaks))
    total = jax.nn.logsumexp(seeds.log_mass, 1, keepdims=True)
    seeds = seeds._replace(log_density=zero_where_invalid(seeds.log_density - total))
    pooled = Peaks(*(x.reshape(-1, *x.shape[2:]) for x in seeds))

    def weigh(positions: Array, log_proposal: Array) -> Array:
        return _pooled_weights(pilots, *predict(pilots, positions, log_proposal))

    first = dataclasses.replace(pilots, observed=pilots.observed[0])
    mixture = from_peaks(distinct(pooled, COMPONENTS - 4), COMPONENTS)
    mixture, _ = adapt(mixture, weigh, shifts[-2], samples // 2)
    parts = mixture.log_parts(peaks.position.reshape(-1, dimension))
    return BankProposal(
        mixture,
        shifts[-1, :REPLICATES, : dimension + 1],
        settled,
        peaks,
        jax.nn.logsumexp(parts, 0).reshape(SEARCHED, SLOTS),
        invalid / searched if pilots.prior.constraint is None else invalid_share(first, key),
    )


@compiled
def rescored(pilots: Target, proposal: BankProposal) -> BankProposal:
    """For the same rows in slightly other summaries, where their peaks have other heights."""

    def heights(pair: tuple[Array, Array]) -> Array:
        target = dataclasses.replace(pilots, observed=pair[0])
        return target.map(target.log_posterior, pair[1])

    peaks = proposal.peaks
    new = jax.lax.map(heights, (pilots.observed[:SEARCHED], peaks.position))
    new = jnp.where(jnp.isfinite(peaks.log_density), new, -jnp.inf)
    return proposal._replace(peaks=peaks._replace(log_density=new))


@compiled
def draw_bank(pilots: Target, proposal: BankProposal, block: ArrayLike, samples: int) -> Bank:
    """One of ``MAX_BLOCKS`` banks. Each continues the quasi-random sequence of those before."""
    cube = unit_points(proposal.shifts, samples // REPLICATES, block, MAX_BLOCKS)
    positions, parts = proposal.mixture.draw(cube.reshape(samples, -1))
    log_proposal = log_total(parts)
    remote = parts[0] > log_proposal - math.log(2)
    bank = Bank(positions, *predict(pilots, positions, log_proposal), remote)
    return jax.tree.map(lambda x: x.reshape(REPLICATES, samples // REPLICATES, *x.shape[1:]), bank)


@compiled
def pooled_draws(pilots: Target, bank: Bank, count: int) -> Array:
    """Positions from the pilots' posteriors, flattened so that tails and minor modes show."""
    flat = jax.tree.map(lambda x: x[:4].reshape(4 * x.shape[1], *x.shape[2:]), bank)
    weights = _pooled_weights(pilots, flat.predictions, flat.log_weights)
    return flat.positions[thin(0.5 * jnp.log(weights), count)]


@compiled
def sum_bank(pilots: Target, bank: Bank, values: Array, observed: Array) -> tuple[Array, ...]:
    """For each row of ``observed``: ln Z by replicate, which is NaN where it cannot tell; the
    posterior means of ln L and of ``values``, which has a row for each point of the first
    replicate; and the best of those points."""
    likelihood, centre = pilots.likelihood, pilots.observed[0]

    def logits(part: Bank) -> Array:
        return likelihood.table(part.predictions, observed, centre, part.log_weights)

    first = jax.tree.map(lambda x: x[0], bank)
    table = logits(first)
    # One replicate's peak serves for all, which saves a pass. Overflow only makes the error NaN.
    peak = table.max(1, keepdims=True)
    weights = jnp.exp(table - peak)
    total = weights.sum(1)
    # The exponential is most of a batch's time, and a Monte Carlo sum needs only float32 of it.
    others = jax.lax.map(
        lambda part: jnp.exp((logits(part) - peak).astype(jnp.float32)).sum(1),
        jax.tree.map(lambda x: x[1:], bank),
    )
    log_likelihoods = jnp.where(weights > 0, table - first.log_weights, 0)
    heights = jnp.where(
        weights > 0, log_likelihoods + normal_log_density(first.positions), -jnp.inf
    )
    log_sums = jnp.log(jnp.concatenate([total[None], others]).T / table.shape[1]) + peak
    return (
        jnp.where(
            likelihood.table_rounding(observed, centre)[:, None] < _TABLE_ROUNDING,
            log_sums,
            jnp.nan,
        ),
        jnp.sum(weights * log_likelihoods, 1) / total,
        weights @ values / total[:, None],
        first.positions[jnp.argmax(heights, 1)],
    )


def predict(target: Target, positions: Array, log_proposal: Array) -> tuple[Any, Array]:
    """The predictions and ln(prior / proposal), in the form that a ``table`` takes."""

    def at(z: Array) -> tuple[Any, Array]:
        log_prior = normal_log_density(z) + target.prior.log_weight(z)
        return target.likelihood.predict(target.prior(z)), log_prior

    predictions, log_prior = target.map(at, positions)
    return target.likelihood.for_table(predictions, log_prior - log_proposal)


def _pooled_weights(pilots: Target, predictions: Any, log_weights: Array) -> Array:
    """The mean over the pilots of their normalised importance weights, a little tempered."""
    power = tempering(pilots.dimension)

    def weights(row: Array) -> Array:
        table = pilots.likelihood.table(
            predictions, row[None], pilots.observed[0], jnp.zeros(len(log_weights))
        )
        return jnp.nan_to_num(jax.nn.softmax(zero_where_invalid(power * table[0] + log_weights)))

    rows = pilots.likelihood.table_rows(len(log_weights))
    return jax.lax.map(weights, pilots.observed, batch_size=2 ** (rows.bit_length() - 1)).mean(0)
