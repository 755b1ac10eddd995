"""Adaptive importance sampling on quasi-random points."""

import math
from typing import ClassVar, NamedTuple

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


class _Blocks(NamedTuple):
    """What is kept of the blocks drawn so far: samples, and sums of the weights by replicate."""

    blocks: Array
    positions: Array
    log_weights: Array
    log_sums: Array
    log_squares: Array
    log_largest: Array

    def summary(self) -> tuple[Array, Array, Array]:
        """ln Z, its error, and the effective sample size."""
        log_sum, error = pool_replicates(self.log_sums)
        log_total = log_sum + math.log(REPLICATES)
        # The replicates cannot show a rare heavy point that none of them drew.
        error = jnp.hypot(error, 2 * jnp.exp(self.log_largest - log_total))
        effective = jnp.exp(2 * log_total - self.log_squares)
        return log_total - jnp.log(self.blocks * len(self.positions) * 1.0), error, effective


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
        drawn = self._sample(target, mixture, least_blocks, sample_key)
        log_evidence, error, effective = drawn.summary()
        status = Status.FEW_SAMPLES.where(~(effective >= FEWEST_EFFECTIVE))
        status |= Status.MODES_UNCERTAIN.where(~search.confirmed)
        return target.evidence(
            log_evidence, error, drawn.positions, drawn.log_weights, status, search.invalid_share
        )

    def _sample(self, target: Target, mixture: Mixture, least_blocks: Array, key: Array) -> _Blocks:
        dimension, size = target.dimension, self.samples // REPLICATES
        shifts = random_shifts(key, MAX_BLOCKS, dimension + 2)

        def add_block(old: _Blocks) -> _Blocks:
            cube = unit_points(shifts[:REPLICATES, 1:], size, old.blocks, MAX_BLOCKS)
            positions, parts = mixture.draw(cube.reshape(self.samples, -1))
            new = target.map(target.log_posterior, positions) - jax.nn.logsumexp(parts, 0)
            # The first block's even spread makes the best samples, unless few of them count. Then
            # each slot sums its weights over the blocks and keeps one point, chosen by weight.
            poor = ~(jnp.sum(jax.nn.softmax(old.log_weights) ** 2) < 8 / self.samples)
            merged = jnp.logaddexp(old.log_weights, jnp.where(poor, new, -jnp.inf))
            chance = unit_points(shifts[old.blocks, :1], self.samples)[:, 0]
            replace = (old.blocks == 0) | (poor & (chance < jnp.exp(new - merged)))
            return _Blocks(
                old.blocks + 1,
                jnp.where(replace[:, None], positions, old.positions),
                merged,
                jnp.logaddexp(old.log_sums, jax.nn.logsumexp(new.reshape(REPLICATES, -1), 1)),
                jnp.logaddexp(old.log_squares, jax.nn.logsumexp(2 * new)),
                jnp.maximum(old.log_largest, new.max()),
            )

        def unfinished(drawn: _Blocks) -> Array:
            _, error, effective = drawn.summary()
            # Stopping at half the goal keeps a lucky small error from passing for the goal itself.
            met = (error <= self.goal(dimension) / 2) & (effective >= FEWEST_EFFECTIVE)
            return (drawn.blocks < least_blocks) | ((drawn.blocks < MAX_BLOCKS) & ~met)

        empty, positions = jnp.full(self.samples, -jnp.inf), jnp.zeros((self.samples, dimension))
        start = _Blocks(jnp.asarray(0), positions, empty, empty[:REPLICATES], empty[0], empty[0])
        return jax.lax.while_loop(unfinished, add_block, start)
