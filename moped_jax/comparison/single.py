"""Integrate one data set, moving to stronger integrators while the diagnostics ask for it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.comparison.settings import Settings
from moped_jax.comparison.survey.survey import survey
from moped_jax.compiling import compiled
from moped_jax.integrators.base import Integrator, Target
from moped_jax.integrators.nested import Nested
from moped_jax.integrators.run import integrate
from moped_jax.integrators.smc import SMC
from moped_jax.posterior import Posterior, thin
from moped_jax.prepared import Prepared
from moped_jax.status import Status

DRAWS = 256
"""Equally weighted posterior draws, at which a compression is set against the full data."""
_LEADS = 16
"""How many of the first attempt's heaviest points a survey starts from."""
_FEW_PARAMETERS = 12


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
    surveyed: bool = False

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

    def will_do(precision: float) -> bool:
        best = _best(tried, goal)
        beyond_help = best.status & (Status.PRIOR_TAIL | Status.ROUNDING)
        return bool(beyond_help or (best.status == 0 and best.error <= precision))

    # Importance stops at half the goal. With few parameters, most posteriors give a tenth of the
    # default at once, and an error near the limit marks a hard shape, whose tails it understates.
    wary = target.dimension <= _FEW_PARAMETERS and not settings.tolerance
    if target.dimension and not will_do(goal / (3 if wary else 2)):
        survey_key, smc_key, nested_key = jax.random.split(jax.random.fold_in(key, 1), 3)
        tried = [_surveyed(first, target, survey_key, goal), first]
        # The samplers look at far fewer points of the prior, so cannot settle what a survey cannot.
        if not tried[0].status & (Status.NOT_FINITE | Status.MODES_UNCERTAIN):
            if not will_do(goal):
                smc = SMC(particles=2**15, moves=6 + target.dimension // 8)
                tried.append(run_once(smc, target, smc_key))
            # Nested sampling is the most robust but the least precise, so it only restores trust.
            if not will_do(np.inf):
                nested = Nested(live_points=max(2048, 16 * target.dimension))
                tried.append(run_once(nested, target, nested_key))
        else:
            tried[1] = first.flagged(Status.MODES_UNCERTAIN, np.isfinite(first.log_integral))
    best = _best(tried, goal)
    return best.flagged(Status.IMPRECISE, best.error > goal)


def _surveyed(first: Estimate, target: Target, key: Array, goal: float) -> Estimate:
    """A survey that starts from the heaviest points of the first attempt."""
    assert first.posterior is not None
    heaviest = np.argsort(-np.asarray(first.posterior.log_weights))[:_LEADS]
    leads = np.nan_to_num(np.asarray(first.posterior.positions, float)[heaviest])
    found = survey(target, key, goal, leads, settled=not first.status & Status.MODES_UNCERTAIN)
    if found is None:
        return first
    return dataclasses.replace(run_once(found, target, key), method="Importance", surveyed=True)


def _best(tried: list[Estimate], goal: float) -> Estimate:
    """The most precise of the estimates in which nothing, not even another, raises a doubt."""
    judged = [
        e.flagged(Status.MODES_UNCERTAIN, any(_refutes(other, e, goal) for other in tried))
        for e in tried
    ]

    def rank(e: Estimate) -> tuple:
        unsure = bool(e.status & Status.MODES_UNCERTAIN)
        # Of figures that may each lack a mode, the highest lacks the least.
        figure = -e.log_integral if unsure else e.error
        second_look = e.surveyed and e.error <= goal
        return e.status != 0, unsure, not (second_look or unsure), np.nan_to_num(figure, nan=np.inf)

    return min(judged, key=rank)


def _refutes(higher: Estimate, lower: Estimate, goal: float) -> bool:
    """Whether one estimate shows mass that another lacks.

    An importance estimate is unbiased, so whatever its flags and its error, it exceeds the truth t
    times with a chance below 1/t. A survey has weighed the first attempt's heaviest points anew, so
    only a far higher figure tells against it.
    """
    if higher.status & (Status.NOT_FINITE | Status.OUT_OF_STEPS | Status.POOR_MIXING):
        return False
    luck = 4 * higher.error
    if higher.method == "Importance":
        luck = max(min(luck, 3.0), goal) if lower.surveyed else min(luck, 0.5)
    return bool(higher.log_integral - luck > lower.log_integral + 4 * lower.error)
