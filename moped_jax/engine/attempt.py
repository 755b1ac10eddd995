"""One stage for one row: search, fit, sample and judge. And which of two attempts to believe."""

from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import joined, largest, namespace, select
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.mixture import PRIOR_SHARE
from moped_jax.engine.proposal import fit_proposal
from moped_jax.engine.sampling import Samples, for_fitting, sample
from moped_jax.engine.search import find_modes, first_leads
from moped_jax.engine.stages import CLIMBS, SAMPLING
from moped_jax.engine.tally import FEWEST_EFFECTIVE
from moped_jax.engine.task import Task
from moped_jax.status import Status

_SIGMAS = 4
"""Estimates that differ by more than so many errors do not differ by chance."""
_VOID = Status.NOT_FINITE | Status.OUT_OF_STEPS | Status.POOR_MIXING | Status.CHAINS_DISAGREE
"""Figures with such a flag refute nothing."""
LUCK, LUCK_OF_A_LEAD = 0.5, 3.0
"""How far above the truth an importance estimate may lie, in ln Z, and not be held against another.
It is unbiased, so whatever its flags it exceeds the truth t times with a chance below 1/t. A later
stage has weighed its heaviest points anew, so only a far higher figure tells against that."""


class Figures(NamedTuple):
    log_evidence: Any
    error: Any
    status: Any


class Attempt(NamedTuple):
    figures: Figures
    samples: Samples
    invalid_share: Any
    is_thorough: Any

    @staticmethod
    def blank(xp: Any, samples: int, dimension: int) -> "Attempt":
        zero, status = xp.zeros(()), xp.asarray(Status.NOT_FINITE.value, "int32")
        draws = Samples(xp.zeros((samples, dimension)), xp.zeros(samples))
        return Attempt(Figures(zero + np.nan, zero + np.inf, status), draws, zero, np.False_)


class Progress(NamedTuple):
    """All that a row carries from one stage to the next."""

    best: Attempt
    leads: Any
    """The heaviest points so far. Whatever mass they stand for is kept."""
    may_relabel: Any
    is_exhausted: Any
    """Whether no later stage can be expected to help."""

    @staticmethod
    def none(model: Evaluator, samples: int, given: Any = None) -> "Progress":
        """Some of the positions that the user has ``given`` are among its leads."""
        leads, half = first_leads(model), CLIMBS // 2
        if given is not None:
            leads = joined(leads[:half], given[np.arange(half) * len(given) // half])
        blank = Attempt.blank(model.xp, samples, model.dimension)
        return Progress(blank, leads, np.True_, np.False_)


def advanced(task: Task, old: Progress, longest: int, dice: Dice) -> Progress:
    """After one more stage. ``longest`` is the most rounds of any stage's search."""
    xp, dices, tolerance = task.model.xp, dice.split(5), task.tolerance
    ceiling = xp.where(old.best.is_thorough, old.best.figures.log_evidence, np.inf)
    search = find_modes(task, dices[0], old.leads, old.may_relabel, ceiling)
    modes, relabelling = search.modes.whole, search.relabelling
    comb = task.comb and task.comb.following(search.heights)
    fit = fit_proposal(task, modes, comb, for_fitting(task, relabelling), dices[1])
    tally, samples, unreached, is_misfit = sample(task, relabelling, fit, dices[2])
    log_evidence, error, effective = tally.figures()

    log_density = fit.proposal.log_density(task, modes.position)
    is_needy = fit.is_seeded | fit.is_lacking(task.linear.averaged(modes), log_density)
    blind, log_drawn = PRIOR_SHARE * tally.points, xp.log(tally.points) + log_density
    missing = search.missing_mass(task, log_evidence, is_needy, blind, log_drawn)
    is_symmetric = search.is_symmetric(task, dices[3])
    is_sure = missing.is_within(tolerance) & search.is_witnessed(task)
    # Such weights have a tail beyond the heaviest that was drawn, which the error leaves out.
    is_heavy = (
        ~tally.meets(tolerance / 2)
        & (effective < SAMPLING.uneven * tally.points)
        & (task.comb is None)
    )
    status = _flag(Status.FEW_SAMPLES, ~(effective >= FEWEST_EFFECTIVE) | is_heavy | is_misfit)
    status |= _flag(Status.MODES_UNCERTAIN, ~(is_sure & is_symmetric))
    status |= _flag(Status.OUT_OF_TIME, task.model.was_cut_short)
    figures = Figures(log_evidence, xp.sqrt(error**2 + missing.error**2 + unreached**2), status)

    leads = samples.positions[largest(samples.log_weights, CLIMBS // 2)]
    leads = joined(
        leads, modes.position[np.arange(CLIMBS // 2) % xp.maximum(search.modes.count, 1)]
    )
    if (kept := len(old.best.samples.log_weights)) < task.samples:
        samples = samples.thinned(kept, dices[4])
    new = Attempt(figures, samples, search.invalid_share, xp.asarray(task.stage.is_thorough))
    is_shapeless = (
        task.is_plain & task.stage.is_thorough & (effective < SAMPLING.hopeless * tally.points)
    )
    is_exhausted = (
        is_symmetric & ~is_misfit & xp.where(is_sure, is_shapeless, search.rounds >= longest)
    )
    return Progress(
        _better(old.best, new, tolerance), leads, old.may_relabel & is_symmetric, is_exhausted
    )


def _better(old: Attempt, new: Attempt, tolerance: float) -> Attempt:
    xp = namespace(new.invalid_share)
    luck = xp.clip(_SIGMAS * old.figures.error, tolerance, LUCK_OF_A_LEAD)
    # What a thorough search cannot settle, a shorter one did not.
    doubt = new.figures.status & Status.MODES_UNCERTAIN.value
    figures = old.figures._replace(status=old.figures.status | doubt)
    is_new, figures = judged(figures, new.figures, luck, LUCK, new.figures.error <= tolerance)
    return select(is_new, new, old)._replace(figures=figures)


def judged(
    old: Figures, new: Figures, old_luck: Any, new_luck: Any, is_enough: Any
) -> tuple[Any, Figures]:
    """Whether the new figures are the better, and the better, flagged if the others refute them.

    Args:
        old_luck, new_luck: The most by which each may lie above the truth, short of four errors.
        is_enough: Whether the new ones are to be preferred even if they are less precise.
    """
    xp = namespace(old.error, new.error)

    def tested(own: Figures, other: Figures, luck: Any) -> tuple[Figures, Any, Any]:
        is_void = other.status & _VOID.value
        lowest = other.log_evidence - luck
        is_refuted = (is_void == 0) & (lowest > own.log_evidence + _SIGMAS * own.error)
        status = own.status | _flag(Status.MODES_UNCERTAIN, is_refuted)
        is_unsure = status & Status.MODES_UNCERTAIN.value > 0
        doubts = (
            16 * xp.isnan(own.log_evidence)
            + 8 * (own.log_evidence == -np.inf)
            + 2 * (status > 0)
            + 2 * (status & Status.CHAINS_DISAGREE.value > 0)
            + is_unsure
        )
        # Of figures that may each lack a mode, the highest lacks the least.
        return (
            own._replace(status=status),
            doubts,
            xp.where(is_unsure, -own.log_evidence, own.error),
        )

    first, old_doubts, old_rank = tested(old, new, xp.minimum(_SIGMAS * new.error, new_luck))
    second, doubts, rank = tested(new, old, old_luck)
    is_enough = is_enough & (second.status & Status.MODES_UNCERTAIN.value == 0)
    is_new = (doubts < old_doubts) | ((doubts == old_doubts) & (is_enough | ~(rank > old_rank)))
    return is_new, select(is_new, second, first)


def _flag(flag: Status, condition: Any) -> Any:
    return namespace(condition).where(condition, np.int32(flag.value), np.int32(0))
