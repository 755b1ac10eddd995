"""Integrate one data set, moving to stronger integrators while the diagnostics ask for it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.comparison.settings import Settings
from moped_jax.compiling import compiled
from moped_jax.integrators.base import Integrator, Target
from moped_jax.integrators.importance import Importance
from moped_jax.integrators.nested import Nested
from moped_jax.integrators.run import integrate
from moped_jax.integrators.smc import SMC
from moped_jax.posterior import Posterior, thin
from moped_jax.prepared import Prepared
from moped_jax.status import Status

DRAWS = 256
"""Equally weighted posterior draws, at which a compression is set against the full data."""


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One model's figures on the host: scalars for one data set, arrays for a batch."""

    log_integral: Any
    """ln Z less the view's constant."""
    error: Any
    status: Any
    method: Any
    mean_log_likelihood: Any
    invalid_share: Any
    compression_error: Any = 0.0
    posterior: Posterior | None = None
    draws: Any = None

    def flagged(self, flag: Status, where: Any = True) -> "Estimate":
        return dataclasses.replace(self, status=self.status | np.where(where, flag.value, 0))

    def overwrite(self, rows: Any, other: "Estimate", shift: Any = 0.0) -> None:
        """Put another's figures in these rows, from a view whose constant is ``shift`` higher."""
        self.log_integral[rows] = other.log_integral + shift
        self.mean_log_likelihood[rows] = other.mean_log_likelihood + shift
        for field in ("error", "status", "method", "compression_error"):
            getattr(self, field)[rows] = getattr(other, field)


def run_once(method: Integrator, target: Target, key: Array) -> Estimate:
    figures, posterior, draws = summarised(method, target, key, DRAWS)
    log_integral, error, status, mean, invalid = (np.asarray(x).item() for x in figures)
    name = method_name(method, target)
    return Estimate(log_integral, error, status, name, mean, invalid, 0.0, posterior, draws)


def method_name(method: Integrator, target: Target) -> str:
    return type(method).__name__ if target.dimension else "exact"


@compiled
def summarised(
    method: Integrator, target: Target, key: Array, count: int
) -> tuple[tuple[Array, ...], Posterior, Array]:
    """An integration's figures, its posterior, and ``count`` equally weighted draws from that."""
    result = integrate(method, target, key)
    draws = result.posterior.positions[thin(result.posterior.log_weights, count)]
    values = target.map(lambda z: target.likelihood(target.prior(z), target.observed), draws)
    figures = result.log_evidence, result.error, result.status, jnp.nanmean(values)
    return (*figures, jnp.asarray(result.invalid_share)), result.posterior, draws


def improve(
    first: Estimate, model: Prepared, target: Target, key: Array, settings: Settings
) -> Estimate:
    """The first estimate if it will do or the user chose the method, else the best of several."""
    goal = settings.goal(model)
    if settings.method is not None:
        return first.flagged(Status.IMPRECISE, bool(settings.tolerance) and first.error > goal)
    tried = [first]
    for index, method in enumerate(_stronger(target.dimension, goal)):
        best = _best(tried)
        trusted = best.status == 0
        # The samplers look at fewer points of the prior than the larger search has by then.
        searched = (Status.NOT_FINITE | Status.MODES_UNCERTAIN) if index else Status.OK
        beyond_help = best.status & (Status.PRIOR_TAIL | Status.ROUNDING | searched)
        # Nested sampling is the most robust rung but the least precise, so it only restores trust.
        if (trusted and (best.error <= goal or isinstance(method, Nested))) or beyond_help:
            break
        tried.append(run_once(method, target, jax.random.fold_in(key, index)))
    best = _best(tried)
    return best.flagged(Status.IMPRECISE, best.error > goal)


def _stronger(dimension: int, goal: float) -> Iterator[Integrator]:
    if dimension:
        yield Importance(2**16, goal)
        yield SMC(particles=2**15, moves=6 + dimension // 8)
        yield Nested(live_points=max(2048, 16 * dimension))


def _best(tried: list[Estimate]) -> Estimate:
    """Estimates seldom overshoot, so one that lies clearly below another has missed a mode."""
    unfounded = Status.NOT_FINITE | Status.OUT_OF_STEPS | Status.POOR_MIXING
    founded = [e for e in tried if not e.status & unfounded]
    floor = max((e.log_integral - 4 * e.error for e in founded), default=-np.inf)
    judged = [
        e.flagged(Status.MODES_UNCERTAIN, e.log_integral + 4 * e.error < floor) for e in tried
    ]

    def rank(e: Estimate) -> tuple:
        contradicted = not e.log_integral + 4 * e.error >= floor
        return e.status != 0, contradicted, np.nan_to_num(e.error, nan=np.inf)

    return min(judged, key=rank)
