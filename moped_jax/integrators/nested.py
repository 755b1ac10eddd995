"""Nested sampling, on BlackJAX's nested slice sampler."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.blackjax import Points, SliceSampling
from moped_jax.base.inputs import as_count
from moped_jax.engine.arrays import cholesky, evenly_by_weight
from moped_jax.engine.target import Evidence, Target
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.cross_check import cross_check
from moped_jax.priors.normal import normal_log_density
from moped_jax.status import Status

_BRACKET = 2.5
"""Half the length of a slice's first bracket, in standard deviations of the points."""
_SCATTER = 3.0
"""Runs that differ by this many times their own errors have not mixed."""
_REMAINDER = -2.0
"""A run ends when the live points hold this ln share of the evidence. They are then added in."""


class _Run(NamedTuple):
    log_evidence: Array
    variance: Array
    finished: Array
    positions: Array


class Nested(Integrator):
    """Several independent runs of nested sampling, pooled.

    The error is that of the shrinking volumes, or the spread of the runs where that is larger,
    as it is when modes are separate. Plateaus in the likelihood are counted exactly.

    Args:
        live_points: In all runs together. The default is 1,024, or 16 for each parameter.
        slices: Slice moves for each new point. The default is 2 for each parameter, at least 5.
        max_steps: The most steps, each of which halves the volume. The default is 100 plus 10
            for each parameter.
    """

    live_points: int | None
    slices: int | None
    max_steps: int | None
    gradient: ClassVar[str] = "posterior"

    def __init__(
        self,
        live_points: int | None = None,
        slices: int | None = None,
        max_steps: int | None = None,
    ):
        self.live_points = (
            None if live_points is None else as_count(live_points, "live_points", 16, 128)
        )
        self.slices = None if slices is None else as_count(slices, "slices", each=128)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps", each=128)

    def _sizes(self, dimension: int) -> tuple[int, int, int]:
        """The number of runs, half the live points of each, and the most steps."""
        total = self.live_points or max(1024, 16 * dimension)
        runs = min(8, max(1, total // max(128, 16 * dimension)))
        return runs, total // runs // 2, self.max_steps or 100 + 10 * dimension

    def footprint(self, target: Target) -> int:
        runs, half, max_steps = self._sizes(target.dimension)
        return runs * half * (max_steps * (target.dimension + 2) + target.footprint)

    def __call__(self, target: Target, key: Array) -> Evidence:
        count, half, _ = self._sizes(target.dimension)
        check_key, key = jax.random.split(key)
        runs = jax.vmap(lambda key: self._run(target, key))(jax.random.split(key, count))
        variance = runs.variance.mean() / count
        log_evidence = runs.log_evidence.mean()
        status = Status.OUT_OF_STEPS.where(~runs.finished.all())
        status |= Status.POOR_MIXING.where(half < 2 * target.dimension)
        if count > 1:
            spread = runs.log_evidence.var(ddof=1) / count
            status |= Status.POOR_MIXING.where(spread > _SCATTER**2 * variance + 0.01**2)
            variance = jnp.maximum(variance, spread)
        positions = runs.positions.reshape(-1, target.dimension)
        weights = jnp.zeros(len(positions))
        result = target.evidence(log_evidence, jnp.sqrt(variance), positions, weights, status)
        return cross_check(target, check_key, result)

    def _run(self, target: Target, key: Array) -> _Run:
        dimension = target.dimension
        count, half, max_steps = self._sizes(dimension)
        log_likelihood = target.for_sampler(Target.log_likelihood, 2 * half * count)
        slices = self.slices or max(5, 2 * dimension)
        sampler = SliceSampling(normal_log_density, log_likelihood, slices, half, _slice_shape)

        def step(carry: tuple) -> tuple:
            index, state, dead = carry
            state, info = sampler.step(jax.random.fold_in(key, index), state)
            dead = jax.tree.map(lambda all, new: all.at[index].set(new), dead, sampler.points(info))
            return index + 1, state, dead

        def finished(state: Any) -> Array:
            live = sampler.points(state).log_likelihood
            # On a plateau at the top, no point could replace those that the next step removes.
            level = jnp.sum(live == live.max()) > half
            return level | (sampler.log_live_share(state) < _REMAINDER)

        start_key, key = jax.random.split(key)
        state = sampler.start(jax.random.normal(start_key, (2 * half, dimension)))
        dead = jax.tree.map(
            lambda x: jnp.zeros((max_steps, half, *x.shape[1:])), sampler.points(state)
        )
        steps, state, dead = jax.lax.while_loop(
            lambda c: (c[0] < max_steps) & ~finished(c[1]), step, (0, state, dead)
        )

        points = jax.tree.map(
            lambda a, b: jnp.concatenate([a.reshape(-1, *b.shape[1:]), b]),
            dead,
            sampler.points(state),
        )
        index = jnp.arange(len(points.position))
        used = (index < steps * half) | (index >= max_steps * half)
        order, log_weights, variance = _weigh(points.log_likelihood, points.birth, used)
        positions = points.position[order[evenly_by_weight(log_weights, 4096 // count)]]
        return _Run(jax.nn.logsumexp(log_weights), variance, finished(state), positions)


def _slice_shape(live: Points, died: Points | None) -> Array:
    """Shape the slices on the points that have just died and on those that die next.

    New points start from the others. A shape that depends on those, even through their mean,
    biases ln Z by about half its error when there are many parameters.
    """
    if died is None:
        return _BRACKET * jnp.eye(live.position.shape[1])
    dead = died.position
    dying = live.position[jnp.argsort(live.log_likelihood)[: len(dead)]]
    # Against a prior's edge both are thin layers, and the survivors lie some steps further on.
    drift = 2 * (dying.mean(0) - dead.mean(0))
    covariance = jnp.cov(jnp.concatenate([dead, dying]).T) + jnp.outer(drift, drift)
    return _BRACKET * cholesky(covariance)


def _weigh(death: Array, birth: Array, used: Array) -> tuple[Array, Array, Array]:
    """Sort the points by likelihood, and give their weights and the variance of ln Z.

    The live points at a death are those born strictly below it. On a plateau their number falls
    without replacement, which measures its volume (Fowlie, Handley & Su 2021).
    """
    order = jnp.argsort(jnp.where(used, death, jnp.inf))
    death, used, birth = death[order], used[order], birth[order]
    first = used & jnp.isnan(birth)
    later = jnp.sort(jnp.where(used & ~first, birth, jnp.inf))
    live = first.sum() + jnp.searchsorted(later, death) - jnp.arange(len(death))
    shrink = jnp.where(used, 1 / jnp.maximum(live, 1), 0).astype(death.dtype)
    log_volume = -jnp.cumsum(shrink)
    last = jnp.arange(len(death)) == used.sum() - 1
    log_shell = log_volume + shrink + jnp.where(last, 0, jnp.log(-jnp.expm1(-shrink)))
    log_weights = jnp.where(used, death + log_shell, -jnp.inf)

    log_evidence = jax.nn.logsumexp(log_weights)
    beyond = 1 - jnp.cumsum(jnp.exp(log_weights - log_evidence))
    leverage = jnp.where(used & ~last, beyond - jnp.exp(death + log_volume - log_evidence), 0)
    return order, log_weights, jnp.sum((shrink * leverage) ** 2)
