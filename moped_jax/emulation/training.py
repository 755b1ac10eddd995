"""Learn and check in turn, until an emulator is good enough or the calls run out."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from moped_jax.base.progress import Clock
from moped_jax.emulation.checks import Check, edge_error
from moped_jax.emulation.codes.calls import OutOfTimeError
from moped_jax.emulation.leads import Leads
from moped_jax.emulation.learning import Learner
from moped_jax.emulation.pipeline import Pipeline
from moped_jax.emulation.target import DRAWS

_CHECKS = 29
"""The fewest fresh calls that give an error worth the name."""
_FORCED_AFTER = 0.6
"""Once this share of the calls is spent, the search for modes gives way to the best one found."""
_PATIENCE = 2
"""Only after so many rounds at the posterior is an error put down to the code's own noise."""
_IN_THE_TAILS = 0.3
"""The error allowed, in sigma, in a region wider than any check would reach."""
_NO_GAIN = 0.8
"""If more learning leaves this share of the error, the rest is the code's own noise."""


@dataclasses.dataclass(frozen=True)
class Aim:
    tolerance: float
    corrects: bool
    """Whether fresh calls will correct one evidence. If not, the emulator must be right itself."""
    width: float = 1.0
    """The temperature of the posterior within which it must be right. Infinity is the prior."""
    wants_tangent: bool = False
    """Whether MOPED is to be made at any fiducial that the user gave."""
    is_handed_out: bool = False
    """Whether the user gets the emulator, to put under any prior."""
    given: np.ndarray | None = None
    """Rows of parameters that the user holds to be draws from the posterior."""

    @property
    def goal(self) -> float:
        return self.tolerance / (3 if self.corrects else 2)


def train(learner: Learner, aim: Aim, clock: Clock) -> tuple[Check, float]:
    """The last check, and the misfit in sigma, if any, at which the search for modes gave up.

    Once the clock is late there is no room, so the calls in hand are fitted and none checks them.
    """

    def say(stage: str) -> None:
        clock.stage = f"emulating {learner.target.name}: {stage}"

    say("scanning the prior")
    with suppress(OutOfTimeError):
        learner.scan()
        if aim.given is not None:
            learner.call_among(aim.given)
    _refuse_if_too_few(learner, clock)
    allowance, dimension = learner.points + learner.room(), learner.dimension
    checks = min(_CHECKS + dimension, max(allowance // 4, 8))
    floor = max(aim.width, 1 + 4 / np.sqrt(dimension))
    wanted = aim.goal * np.sqrt(checks) if aim.corrects else aim.goal
    unsearched, refined, last_miss, leads = 0.0, 0, np.inf, Leads(learner)

    def room() -> int:
        """A point that needs no call counts too, so that the loop must end."""
        return min(learner.room(), 2 * allowance - learner.points)

    while True:
        learner.fit()
        spare = room() - checks
        temperature = learner.temperature
        forced = learner.cool(floor, spare <= 0 or room() < (1 - _FORCED_AFTER) * allowance)
        unsearched, has_arrived = unsearched or forced, learner.temperature <= floor
        if has_arrived and (spare <= 0 or _looks_ready(learner, aim, wanted, refined >= _PATIENCE)):
            with suppress(OutOfTimeError):
                if (misfit := leads.follow(spare)) is not None:
                    learner.warm(misfit)
                    continue
            say("checking")
            check = Check(learner, 1.0 if aim.corrects else aim.width)
            if not _is_made(check, min(checks, learner.room()), learner.target.pipeline):
                continue
            is_stuck, is_last = check.miss > _NO_GAIN * last_miss, room() < 2 * checks
            if aim.corrects:
                most = np.inf if is_stuck or is_last else 2 * checks
                with suppress(OutOfTimeError):
                    _extend(check, aim.goal, learner.room, most)
            error = check.error if aim.corrects else max(check.miss, check.edge_error)
            is_noise = is_stuck and check.miss < 1 and check.edge_error < aim.goal
            if error <= aim.goal or (is_noise and refined >= _PATIENCE) or room() < 2 * checks:
                return check, unsearched or leads.unsearched
            last_miss, wanted, refined = check.miss, wanted / 2, refined + 1
        elif spare > 0 and (has_arrived or not _is_ahead(learner, temperature)):
            say("refining" if has_arrived else "searching")
            count = min(max(dimension + 4, learner.points // 6), spare, DRAWS // 4)
            with suppress(OutOfTimeError):
                learner.call(learner.most_telling(count, evenly=np.isinf(aim.width)))
            refined += has_arrived


def _is_ahead(learner: Learner, before: float) -> bool:
    """Whether it has just cooled, and earlier calls have left nothing to learn there."""
    errors = np.diagonal(learner.covariance(learner.draws)) + learner.scatter(learner.draws)
    return bool(learner.temperature < before and errors.max() < _IN_THE_TAILS**2)


def _looks_ready(learner: Learner, aim: Aim, wanted: float, believes_noise: bool) -> bool:
    """Whether the emulator's own idea of its error makes a check worth its calls."""
    draws, misfits = learner.draws, learner.misfits(learner.draws)
    errors = np.maximum(np.diagonal(learner.covariance(draws)), 0)
    cooling = 1 / aim.width - 1 / learner.temperature
    weights = np.exp(-0.5 * cooling * np.minimum(misfits, 1e10)) * np.isfinite(misfits)
    if not weights.any():
        return False
    typical = np.average(errors, weights=weights)
    noise = np.average(learner.scatter(draws), weights=weights) * believes_noise
    unsure = edge_error(learner.margins(draws), weights)
    tails_hold = np.quantile(errors, 0.95) < max(_IN_THE_TAILS**2, 2 * noise)
    return bool(typical < max(wanted**2, noise / 3) and tails_hold and unsure < 0.7 * aim.goal)


def _is_made(check: Check, count: int, pipeline: Pipeline) -> bool:
    """Not if time runs out, or if it may be made of stored calls that prove not to be exact."""
    exact = [own for own in pipeline.ledgers if own.repeats.is_exact]
    try:
        with pipeline.confirming(around=True):
            check.extend(count)
    except OutOfTimeError:
        return False
    return all(own.repeats.is_exact for own in exact)


def _extend(check: Check, goal: float, room: Callable[[], int], most: float) -> None:
    """Add calls, if it takes no more than ``most`` in all to reach the goal."""
    while check.edge_error < goal < check.error < np.inf:
        excess = (check.error**2 - check.edge_error**2) / (goal**2 - check.edge_error**2)
        needed, before = 1.2 * excess * check.count, check.count
        if needed <= most:
            check.extend(int(min(needed - check.count + 4, check.count, room())))
        if check.count == before:
            return


def _refuse_if_too_few(learner: Learner, clock: Clock) -> None:
    for surrogate in learner.surrogates:
        works, ledger = surrogate.calls()[2], surrogate.part.ledger
        if works.sum() >= surrogate.dimension + 4:
            continue
        if clock.is_late:
            raise OutOfTimeError
        name = learner.target.name
        if works.all():
            raise ValueError(
                f"`max_calls` leaves {name!r} only {len(works)} calls, which is too few to emulate "
                f"it. Allow at least {10 * surrogate.dimension + 40} for each model."
            )
        advice = "Narrow" if works.any() else "Look for a mistake in the function. Or narrow"
        lead = (
            f"The slow code of {name!r} failed or was not finite at {np.sum(~works)} of "
            f"{len(works)} points of the prior. {advice} the prior to where it works"
        )
        failure = next(iter(ledger.failures.values()), None)
        raise ValueError(f"{lead}.") if failure is None else failure.error(f"{lead}. It raised")
