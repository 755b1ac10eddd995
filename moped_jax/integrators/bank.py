"""Importance sampling for a batch, on one bank of points whose predictions all its rows share."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from moped_jax.compiling import compiled
from moped_jax.integrators.base import WORKING_SIZE, Target, zero_where_invalid
from moped_jax.integrators.importance import COMPONENTS, MAX_BLOCKS
from moped_jax.integrators.mixture import Mixture, adapt, from_peaks, tempering
from moped_jax.integrators.modes import Peaks, distinct, find_modes
from moped_jax.integrators.qmc import REPLICATES, random_shifts, unit_points
from moped_jax.likelihood import Likelihood, WhitenedLikelihood
from moped_jax.posterior import thin
from moped_jax.transforms import normal_log_density

_SEARCHED = 4


class Bank(NamedTuple):
    """Points with their predictions, in arrays of shape ``(REPLICATES, points, ...)``."""

    positions: Array
    predictions: Any
    log_weights: Array
    """ln(prior / proposal)."""


class Proposal(NamedTuple):
    mixture: Mixture
    shifts: Array
    confirmed: Array
    """Whether the searches can be trusted. If not, each row needs its own, and its own status."""
    invalid_share: Array


@compiled
def fit_proposal(pilots: Target, key: Array, samples: int) -> Proposal:
    """Adapt one mixture to the posteriors of all rows of ``pilots.observed``.

    The first few rows are searched for modes, so they should be the most unlike.
    """
    search_key, adapt_key, shift_key = jax.random.split(key, 3)

    def search(observed: Array) -> Any:
        target = dataclasses.replace(pilots, observed=observed)
        found = find_modes(target, search_key, samples // 4)
        around = found.peaks.position[0] + jnp.linalg.inv(found.peaks.root[0])
        return found._replace(confirmed=found.confirmed & ~target.is_unresolved(around))

    searches = jax.lax.map(search, pilots.observed[:_SEARCHED])
    peaks = searches.peaks
    total = jax.nn.logsumexp(peaks.log_mass, 1, keepdims=True)
    peaks = peaks._replace(log_density=zero_where_invalid(peaks.log_density - total))
    pooled = Peaks(*(x.reshape(-1, *x.shape[2:]) for x in peaks))

    def weigh(positions: Array, log_proposal: Array) -> Array:
        return _pooled_weights(pilots, *_predict(pilots, positions, log_proposal))

    mixture = from_peaks(distinct(pooled, COMPONENTS - 4, 3.0), COMPONENTS)
    return Proposal(
        adapt(mixture, weigh, adapt_key, samples // 2)[0],
        random_shifts(shift_key, REPLICATES, pilots.dimension + 1),
        searches.confirmed.all(),
        searches.invalid_share.mean(),
    )


@compiled
def draw_bank(pilots: Target, proposal: Proposal, block: ArrayLike, samples: int) -> Bank:
    """One of ``MAX_BLOCKS`` banks. Each continues the quasi-random sequence of those before."""
    cube = unit_points(proposal.shifts, samples // REPLICATES, block, MAX_BLOCKS)
    positions, parts = proposal.mixture.draw(cube.reshape(samples, -1))
    bank = Bank(positions, *_predict(pilots, positions, jax.nn.logsumexp(parts, 0)))
    return jax.tree.map(lambda x: x.reshape(REPLICATES, samples // REPLICATES, *x.shape[1:]), bank)


@compiled
def pooled_draws(pilots: Target, bank: Bank, count: int) -> Array:
    """Positions from the pilots' posteriors, flattened so that tails and minor modes show."""
    flat = jax.tree.map(lambda x: x[:4].reshape(4 * x.shape[1], *x.shape[2:]), bank)
    weights = _pooled_weights(pilots, flat.predictions, flat.log_weights)
    return flat.positions[thin(0.5 * jnp.log(weights), count)]


@compiled
def sum_bank(pilots: Target, bank: Bank, values: Array, observed: Array) -> tuple[Array, ...]:
    """For each row of ``observed``: ln Z by replicate, and the posterior means of ln L and of
    ``values``, which has a row for each point of the first replicate. NaN where it cannot tell."""
    likelihood, centre = pilots.likelihood, pilots.observed[0]

    def logits(part: Bank) -> Array:
        table = likelihood.table(part.predictions, observed, centre, part.log_weights)
        # A Gaussian's invalid points are dealt with once, when they are drawn.
        return table if isinstance(likelihood, WhitenedLikelihood) else zero_where_invalid(table)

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
    log_sums = jnp.log(jnp.concatenate([total[None], others]).T / table.shape[1]) + peak
    return (
        jnp.where(likelihood.table_rounding(observed, centre)[:, None] < 2e-3, log_sums, jnp.nan),
        jnp.sum(jnp.where(weights > 0, weights * (table - first.log_weights), 0), 1) / total,
        weights @ values / total[:, None],
    )


def rows_at_once(likelihood: Likelihood, points: int) -> int:
    """How many rows can be set against so many points, in cache for a Gaussian likelihood."""
    if isinstance(likelihood, WhitenedLikelihood):
        return max(1, 2**18 // points)
    return max(1, min(256, WORKING_SIZE // (points * likelihood.footprint)))


def _predict(target: Target, positions: Array, log_proposal: Array) -> tuple[Any, Array]:
    def at(z: Array) -> tuple[Any, Array]:
        log_prior = normal_log_density(z) + target.prior.log_weight(z)
        return target.likelihood.predict(target.prior(z)), log_prior

    predictions, log_prior = target.map(at, positions)
    if not isinstance(target.likelihood, WhitenedLikelihood):
        return predictions, log_prior - log_proposal
    valid = jnp.isfinite(jnp.sum(predictions**2, 1))
    return (
        jnp.where(valid[:, None], predictions, 0),
        jnp.where(valid, log_prior - log_proposal, -jnp.inf),
    )


def _pooled_weights(pilots: Target, predictions: Any, log_weights: Array) -> Array:
    """The mean over the pilots of their normalised importance weights, a little tempered."""
    power = tempering(pilots.dimension)

    def weights(row: Array) -> Array:
        table = pilots.likelihood.table(predictions, row[None], pilots.observed[0], jnp.zeros(()))
        return jnp.nan_to_num(jax.nn.softmax(zero_where_invalid(power * table[0] + log_weights)))

    rows = rows_at_once(pilots.likelihood, len(log_weights))
    return jax.lax.map(weights, pilots.observed, batch_size=2 ** (rows.bit_length() - 1)).mean(0)
