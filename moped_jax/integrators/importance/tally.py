"""The running totals of importance sampling, which adds blocks of points until it is precise."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.base.qmc import REPLICATES, pool_replicates

FEWEST_EFFECTIVE = 100
"""Below this effective sample size, the spread of the replicates is no guide to the error."""


class Samples(NamedTuple):
    positions: Any
    log_weights: Any


class Tally(NamedTuple):
    """What is kept of the blocks drawn so far: samples, and sums of the weights by replicate."""

    blocks: Array
    first: Samples
    merged: Samples
    """Each slot sums its weights over the blocks and keeps one point, chosen by weight."""
    log_sums: Array
    log_squares: Array
    log_largest: Array

    @staticmethod
    def empty(size: int, dimension: int) -> "Tally":
        nothing = jnp.full(size, -jnp.inf, float)
        samples = Samples(jnp.zeros((size, dimension)), nothing)
        return Tally(jnp.zeros((), int), samples, samples, nothing[:REPLICATES], *nothing[:2])

    def add(self, block: Samples, chance: Array) -> "Tally":
        """With one more block, laid out by replicate. ``chance`` is uniform, one for each point."""
        new, is_first = block.log_weights, self.blocks == 0
        summed = jnp.logaddexp(self.merged.log_weights, new)
        replace = is_first | (chance < jnp.exp(new - summed))
        return Tally(
            self.blocks + 1,
            jax.tree.map(lambda a, b: jnp.where(is_first, a, b), block, self.first),
            Samples(jnp.where(replace[:, None], block.positions, self.merged.positions), summed),
            jnp.logaddexp(self.log_sums, jax.nn.logsumexp(new.reshape(REPLICATES, -1), 1)),
            jnp.logaddexp(self.log_squares, jax.nn.logsumexp(2 * new)),
            jnp.maximum(self.log_largest, new.max()),
        )

    @property
    def points(self) -> Array:
        """The number of points drawn."""
        return self.blocks * float(len(self.first.log_weights))

    def summary(self) -> tuple[Array, Array, Array]:
        """ln Z, its error, and the effective sample size."""
        log_sum, error = pool_replicates(self.log_sums)
        log_total = log_sum + math.log(REPLICATES)
        # The replicates cannot show a rare heavy point that none of them drew.
        error = jnp.hypot(error, 2 * jnp.exp(self.log_largest - log_total))
        effective = jnp.exp(2 * log_total - self.log_squares)
        return log_total - jnp.log(self.points), error, effective

    def meets(self, tolerance: float | Array) -> Array:
        # Stopping at half the tolerance keeps a lucky small error from passing for it.
        _, error, effective = self.summary()
        return (error <= tolerance / 2) & (effective >= FEWEST_EFFECTIVE)

    def posterior(self) -> Samples:
        """The first block, whose even spread makes the best samples, if it stands for them all."""
        even = self.summary()[2] > self.points / 8
        return jax.tree.map(lambda a, b: jnp.where(even, a, b), self.first, self.merged)
