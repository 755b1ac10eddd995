"""Integrate one data set, moving to stronger integrators while the diagnostics ask for it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.comparison.estimate import Estimate, run_once
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.survey.cycles import Cycles
from moped_jax.comparison.survey.survey import survey
from moped_jax.integrators.base import Target, is_imprecise
from moped_jax.integrators.nested import Nested
from moped_jax.integrators.smc import SMC
from moped_jax.models.traced import TracedModel
from moped_jax.status import Status

_LEADS = 16
"""How many of the first attempt's heaviest points a survey starts from."""
_FEW_PARAMETERS = 12
"""Up to this many, most posteriors give a tenth of the default tolerance at once. An error near the
limit then marks a hard shape, whose tails it understates."""
_SIGMAS = 4
"""Estimates that differ by more than so many errors do not differ by chance."""
_MOST_LUCK, _MOST_LUCK_AGAINST_A_SURVEY = 0.5, 3.0
"""How far above the truth an importance estimate may lie, in ln Z, and not be held against another.
It is unbiased, so whatever its flags it exceeds the truth t times with a chance below 1/t. A survey
has weighed its heaviest points anew, so only a far higher figure tells against that."""


def first_estimate(
    model: TracedModel, target: Target, key: Array, settings: Settings, cycles: Cycles | None = None
) -> Estimate:
    """By the user's integrator, or the cheapest that could serve: for a period, a survey."""
    if cycles is not None:
        guesses = [] if target.guess is None else [np.asarray(_guessed(target), float)]
        leads = np.reshape(guesses, (-1, target.dimension))
        if found := _surveyed(target, key, settings.tolerance_for(model), leads, False, cycles):
            return found
    first = run_once(settings.first_method(model, target), target, key)
    plain = target.confirmed(first.draws)
    return first if plain is target else first_estimate(model, plain, key, settings)


def improved(first: Estimate, model: TracedModel, key: Array, settings: Settings) -> Estimate:
    """The first estimate if it will do or the user chose the method, else the best of several."""
    best = _escalated(first, model, key, settings)
    if best.draws is first.draws or (plain := first.target.confirmed(best.draws)) is first.target:
        return best
    return improved(first_estimate(model, plain, key, settings), model, key, settings)


def first_precision(model: TracedModel, settings: Settings) -> float:
    """The error at which a first attempt will do. Importance stops at half the tolerance."""
    wary = model.prior.dimension <= _FEW_PARAMETERS and not settings.tolerance
    return settings.tolerance_for(model) / (3 if wary else 2)


def is_impossible(estimate: Estimate) -> Any:
    """Whether ``Importance`` met no likelihood at all. No other way would try as many points."""
    return (estimate.log_integral == -np.inf) & (estimate.method == "Importance")


def _escalated(first: Estimate, model: TracedModel, key: Array, settings: Settings) -> Estimate:
    target, tolerance = first.target, settings.tolerance_for(model)
    if first.surveyed:
        return first.flagged(Status.IMPRECISE, first.error > tolerance)
    if settings.method is not None:
        return first.flagged(Status.IMPRECISE, is_imprecise(first.error, settings.tolerance))
    if is_impossible(first):
        return first
    tried = [first]

    def will_do(precision: float) -> bool:
        best = _best(tried, tolerance)
        beyond_help = best.status & (Status.PRIOR_TAIL | Status.ROUNDING)
        return bool(beyond_help or (best.status == 0 and best.error <= precision))

    if target.dimension and not will_do(first_precision(model, settings)):
        survey_key, smc_key, nested_key = jax.random.split(jax.random.fold_in(key, 1), 3)
        settled = not first.status & Status.MODES_UNCERTAIN
        tried = [_surveyed(target, survey_key, tolerance, _leads(first), settled) or first, first]
        # The samplers look at far fewer points of the prior, so cannot settle what a survey cannot.
        if not tried[0].status & (Status.NOT_FINITE | Status.MODES_UNCERTAIN):
            if not will_do(tolerance):
                smc = SMC(particles=2**15, moves=6 + target.dimension // 8)
                tried.append(run_once(smc, target, smc_key))
            # Nested sampling is the most robust but the least precise, so it only restores trust.
            if not will_do(np.inf):
                nested = Nested(live_points=max(2048, 16 * target.dimension))
                tried.append(run_once(nested, target, nested_key))
        else:
            tried[1] = first.flagged(Status.MODES_UNCERTAIN, np.isfinite(first.log_integral))
    best = _best(tried, tolerance)
    return best.flagged(Status.IMPRECISE, best.error > tolerance)


def _leads(first: Estimate) -> np.ndarray:
    """The heaviest points of a first attempt."""
    assert first.posterior is not None
    heaviest = np.argsort(-np.asarray(first.posterior.log_weights))[:_LEADS]
    return np.nan_to_num(np.asarray(first.posterior.positions, float)[heaviest])


_guessed = compiled(Target.guessed_position)


def _surveyed(target: Target, key: Array, *options: Any) -> Estimate | None:
    if (found := survey(target, key, *options)) is None:
        return None
    return dataclasses.replace(run_once(found, target, key), method="Importance", surveyed=True)


def _best(tried: list[Estimate], tolerance: float) -> Estimate:
    """The most precise of the estimates in which nothing, not even another, raises a doubt."""
    judged = [
        e.flagged(Status.MODES_UNCERTAIN, any(_refutes(other, e, tolerance) for other in tried))
        for e in tried
    ]

    def rank(e: Estimate) -> tuple:
        unsure = bool(e.status & Status.MODES_UNCERTAIN)
        # Of figures that may each lack a mode, the highest lacks the least.
        figure = -e.log_integral if unsure else e.error
        second_look = e.surveyed and e.error <= tolerance
        doubts = e.log_integral == -np.inf, e.status != 0, unsure
        return *doubts, not (second_look or unsure), np.nan_to_num(figure, nan=np.inf)

    return min(judged, key=rank)


def _refutes(higher: Estimate, lower: Estimate, tolerance: float) -> bool:
    """Whether one estimate shows mass that another lacks."""
    if higher.status & (Status.NOT_FINITE | Status.OUT_OF_STEPS | Status.POOR_MIXING):
        return False
    luck = _SIGMAS * higher.error
    if higher.method == "Importance":
        against_survey = max(min(luck, _MOST_LUCK_AGAINST_A_SURVEY), tolerance)
        luck = against_survey if lower.surveyed else min(luck, _MOST_LUCK)
    return bool(higher.log_integral - luck > lower.log_integral + _SIGMAS * lower.error)
