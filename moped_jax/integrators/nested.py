"""Nested sampling, on BlackJAX's nested slice sampler."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.inputs import as_count
from moped_jax.integrators.base import Evidence, Integrator, Target
from moped_jax.integrators.review import review
from moped_jax.posterior import thin
from moped_jax.status import Status
from moped_jax.transforms import normal_log_density

_SAMPLES = 4096
_BRACKET = 2.5
"""Half the length of a slice's first bracket, in standard deviations of the points."""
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
        self.live_points = None if live_points is None else as_count(live_points, "live_points", 16)
        self.slices = None if slices is None else as_count(slices, "slices")
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")

    def _sizes(self, dimension: int) -> tuple[int, int, int]:
        """The number of runs, half the live points of each, and the most steps."""
        total = self.live_points or max(1024, 16 * dimension)
        runs = min(8, max(1, total // max(128, 16 * dimension)))
        return runs, total // runs // 2, self.max_steps or 100 + 10 * dimension

    def footprint(self, target: Target) -> int:
        runs, half, max_steps = self._sizes(target.dimension)
        return runs * half * (max_steps * (target.dimension + 2) + target.likelihood.footprint)

    def __call__(self, target: Target, key: Array) -> Evidence:
        count, half, _ = self._sizes(target.dimension)
        review_key, key = jax.random.split(key)
        runs = jax.vmap(lambda key: self._run(target, key))(jax.random.split(key, count))
        variance = runs.variance.mean() / count
        log_evidence = runs.log_evidence.mean()
        status = Status.OUT_OF_STEPS.where(~runs.finished.all())
        status |= Status.POOR_MIXING.where(half < 2 * target.dimension)
        if count > 1:
            spread = runs.log_evidence.var(ddof=1) / count
            status |= Status.POOR_MIXING.where(spread > 9 * variance + 1e-4)
            variance = jnp.maximum(variance, spread)
        positions = runs.positions.reshape(-1, target.dimension)
        weights = jnp.zeros(len(positions))
        result = target.evidence(log_evidence, jnp.sqrt(variance), positions, weights, status)
        return review(target, review_key, result)

    def _run(self, target: Target, key: Array) -> _Run:
        import blackjax  # a second to import, which most comparisons can do without

        dimension = target.dimension
        count, half, max_steps = self._sizes(dimension)
        sampler = blackjax.nss(
            normal_log_density,
            target.log_likelihood,
            num_inner_steps=self.slices or max(5, 2 * dimension),
            num_delete=half,
            # A wide bracket that only shrinks: under vmap, every point waits for the longest loop.
            max_steps=1,
            inner_kernel_params=_slice_shape,
        )

        def step(carry: tuple) -> tuple:
            index, state, dead = carry
            state, info = sampler.step(jax.random.fold_in(key, index), state)
            dead = jax.tree.map(lambda all, new: all.at[index].set(new), dead, info.particles)
            return index + 1, state, dead

        def finished(state: Any) -> Array:
            live = state.particles.loglikelihood
            # On a plateau at the top, no point could replace those that the next step removes.
            level = jnp.sum(live == live.max()) > half
            return level | (state.integrator.logZ_live - state.integrator.logZ < _REMAINDER)

        start_key, key = jax.random.split(key)
        state = sampler.init(jax.random.normal(start_key, (2 * half, dimension)))
        dead = jax.tree.map(lambda x: jnp.zeros((max_steps, half, *x.shape[1:])), state.particles)
        steps, state, dead = jax.lax.while_loop(
            lambda c: (c[0] < max_steps) & ~finished(c[1]), step, (0, state, dead)
        )

        points = jax.tree.map(
            lambda a, b: jnp.concatenate([a.reshape(-1, *b.shape[1:]), b]), dead, state.particles
        )
        index = jnp.arange(len(points.position))
        used = (index < steps * half) | (index >= max_steps * half)
        order, log_weights, variance = _weigh(
            points.loglikelihood, points.loglikelihood_birth, used
        )
        positions = points.position[order[thin(log_weights, _SAMPLES // count)]]
        return _Run(jax.nn.logsumexp(log_weights), variance, finished(state), positions)


def _slice_shape(key: Array, state: Any, info: Any, *_: Any) -> dict[str, Array]:
    """Shape the slices on the points that have just died and on those that die next.

    New points start from the others. A shape that depends on those, even through their mean,
    biases ln Z by about half its error when there are many parameters.
    """
    live = state.particles
    if info is None:
        return {"covariance_factor": _BRACKET * jnp.eye(live.position.shape[1])}
    dead = info.particles.position
    dying = live.position[jnp.argsort(live.loglikelihood)[: len(dead)]]
    # Against a prior's edge both are thin layers, and the survivors lie some steps further on.
    drift = 2 * (dying.mean(0) - dead.mean(0))
    covariance = jnp.cov(jnp.concatenate([dead, dying]).T) + jnp.outer(drift, drift)
    return {"covariance_factor": _BRACKET * jnp.linalg.cholesky(covariance)}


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
