"""The running totals of importance sampling, from which every stage has its ln Z and its error."""

from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import finite_or, log_sum_exp, namespace

REPLICATES = 16
"""Independently shifted copies in each block. Their spread is the error of an estimate."""
FEWEST_EFFECTIVE = 100
"""Below this effective sample size, the spread of the replicates is no guide to the error."""


class Tally(NamedTuple):
    """Sums of the weights, for one row or with leading axes for many."""

    points: Any
    log_sums: Any
    """By replicate, along the last axis."""
    log_squares: Any
    log_largest: Any

    @staticmethod
    def empty(xp: Any) -> "Tally":
        nothing = xp.zeros(REPLICATES) - np.inf
        return Tally(xp.zeros(()), nothing, nothing[0], nothing[0])

    @staticmethod
    def of(log_weights: Any) -> "Tally":
        """Of one block, which is laid out by replicate."""
        xp, top = namespace(log_weights), log_weights.max()
        level = finite_or(top, 0)
        weights = xp.exp(log_weights - level)
        log_sums = xp.log(weights.reshape(REPLICATES, -1).sum(1)) + level
        return Tally(
            xp.zeros(()) + len(weights), log_sums, xp.log(weights @ weights) + 2 * level, top
        )

    def plus(self, other: "Tally") -> "Tally":
        xp = namespace(self.log_sums)
        return Tally(
            self.points + other.points,
            xp.logaddexp(self.log_sums, other.log_sums),
            xp.logaddexp(self.log_squares, other.log_squares),
            xp.maximum(self.log_largest, other.log_largest),
        )

    def figures(self) -> tuple[Any, Any, Any]:
        """ln Z, its error, and the effective sample size."""
        xp, log_total = namespace(self.log_sums), log_sum_exp(self.log_sums)
        # With ddof=3, misses divided by this error have unit variance, as Student's t does not.
        shares = xp.exp(self.log_sums - log_total[..., None])
        spread = shares.std(-1, ddof=3) * shares.shape[-1] ** 0.5
        # The replicates cannot show a rare heavy point that none of them drew.
        excess = xp.exp(self.log_largest - log_total) - 1 / self.points
        effective = xp.exp(2 * log_total - self.log_squares)
        return log_total - xp.log(self.points), xp.hypot(spread, 2 * excess), effective

    def meets(self, error: Any) -> Any:
        _, own, effective = self.figures()
        return (own <= error) & (effective >= FEWEST_EFFECTIVE)
