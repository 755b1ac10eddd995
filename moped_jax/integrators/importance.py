"""Adaptive importance sampling on quasi-random points."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.inputs import as_count, as_tolerance
from moped_jax.integrators.base import (
    Evidence,
    Integrator,
    Target,
    default_tolerance,
    pool_replicates,
)
from moped_jax.integrators.mixture import Mixture, adapt, from_peaks, tempering
from moped_jax.integrators.modes import find_modes
from moped_jax.integrators.qmc import REPLICATES, random_shifts, unit_points
from moped_jax.status import Status
from moped_jax.transforms import normal_log_density

COMPONENTS = 24
MAX_BLOCKS = 32
FEWEST_EFFECTIVE = 100
"""Below this effective sample size, the spread of the replicates is no guide to the error."""


class Importance(Integrator):
    """Finds the modes, fits a heavy-tailed mixture to them, and samples until the error is met.

    Args:
        samples: Points in each block, rounded up to a power of two. The search for modes and
            the adaptation take a quarter of this in each round.
        tolerance: Blocks are added, up to 32, while the error of ln Z is above half of this. The
            default is 0.02 for up to four parameters, and grows as the root of their number.
    """

    samples: int
    tolerance: float | None
    gradient: ClassVar[str] = "posterior"

    def __init__(self, samples: int = 8192, tolerance: float | None = None):
        self.samples = 2 ** (as_count(samples, "samples", 256) - 1).bit_length()
        self.tolerance = as_tolerance(tolerance)

    def goal(self, dimension: int) -> float:
        return self.tolerance or default_tolerance(dimension)

    def footprint(self, target: Target) -> int:
        return self.samples * COMPONENTS * target.dimension

    def __call__(self, target: Target, key: Array) -> Evidence:
        search_key, adapt_key, sample_key = jax.random.split(key, 3)
        search = find_modes(target, search_key, self.samples // 4)

        def weigh(positions: Array, log_proposal: Array) -> Array:
            tempered = tempering(target.dimension) * target.map(target.log_likelihood, positions)
            return jax.nn.softmax(tempered + normal_log_density(positions) - log_proposal)

        start = from_peaks(search.peaks, COMPONENTS)
        mixture, rounds = adapt(start, weigh, adapt_key, self.samples // 4)
        # A shape that took long to learn has rare heavy weights, which only more points reveal.
        cheap = target.likelihood.footprint <= 2048
        least_blocks = jnp.clip(rounds - 6, 3 if cheap else 1, 8)
        log_evidence, error, effective, positions, log_weights = self._sample(
            target, mixture, least_blocks, sample_key
        )
        status = Status.FEW_SAMPLES.where(~(effective >= FEWEST_EFFECTIVE))
        status |= Status.MODES_UNCERTAIN.where(~search.confirmed)
        return target.evidence(
            log_evidence, error, positions, log_weights, status, search.invalid_share
        )

    def _sample(
        self, target: Target, mixture: Mixture, least_blocks: Array, key: Array
    ) -> tuple[Array, ...]:
        dimension, size = target.dimension, self.samples // REPLICATES
        shifts = random_shifts(key, REPLICATES, dimension + 2)

        def add_block(state: tuple) -> tuple:
            index, kept, totals, log_squares, log_largest = state
            cube = unit_points(shifts, size, index, MAX_BLOCKS).reshape(self.samples, -1)
            positions, parts = mixture.draw(cube[:, :-1])
            log_weights = target.map(target.log_posterior, positions) - jax.nn.logsumexp(parts, 0)
            # Each slot sums its weights over the blocks and keeps one point, chosen by weight.
            totals = jnp.logaddexp(totals, log_weights)
            replace = (index == 0) | (cube[:, -1] < jnp.exp(log_weights - totals))
            log_squares = jnp.logaddexp(log_squares, jax.nn.logsumexp(2 * log_weights))
            kept = jnp.where(replace[:, None], positions, kept)
            return index + 1, kept, totals, log_squares, jnp.maximum(log_largest, log_weights.max())

        def summarise(state: tuple) -> tuple[Array, Array, Array]:
            blocks, _, totals, log_squares, log_largest = state
            log_sum, error = pool_replicates(jax.nn.logsumexp(totals.reshape(REPLICATES, -1), 1))
            log_total = log_sum + math.log(REPLICATES)
            # The replicates cannot show a rare heavy point that none of them drew.
            error = jnp.hypot(error, 2 * jnp.exp(log_largest - log_total))
            effective = jnp.exp(2 * log_total - log_squares)
            return log_sum - jnp.log(blocks * size), error, effective

        def unfinished(state: tuple) -> Array:
            _, error, effective = summarise(state)
            # Stopping at half the goal keeps a lucky small error from passing for the goal itself.
            met = (error <= self.goal(dimension) / 2) & (effective >= FEWEST_EFFECTIVE)
            return (state[0] < least_blocks) | ((state[0] < MAX_BLOCKS) & ~met)

        nothing = jnp.full(self.samples, -jnp.inf)
        state = (0, jnp.zeros((self.samples, dimension)), nothing, nothing[0], nothing[0])
        state = jax.lax.while_loop(unfinished, add_block, state)
        return (*summarise(state), state[1], state[2])
