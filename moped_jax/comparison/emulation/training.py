"""Alternate between learning and checking, until an emulator is good enough or the calls run out."""

import dataclasses
from collections.abc import Callable

import numpy as np

from moped_jax.comparison.emulation.checks import Check
from moped_jax.comparison.emulation.learning import DEBUG, Learner

_CHECKS = 24
"""The fewest fresh calls that give an error worth the name."""
_FORCED_AFTER = 0.6
"""Once this share of the calls is spent, the search for modes gives way to the best one found."""
_EDGE_SHARE = 0.7
_NO_GAIN = 0.8
"""If more learning leaves this share of the error, the rest is the code's own noise."""


@dataclasses.dataclass(frozen=True)
class Aim:
    tolerance: float
    corrects: bool
    """Whether fresh calls will correct one evidence. If not, the emulator must be right itself."""
    width: float = 1.0
    """The temperature of the posterior within which it must be right. Infinity is the prior."""


@dataclasses.dataclass(frozen=True)
class Trained:
    check: Check
    unsearched: float
    """The misfit, in sigma, within which other modes were not ruled out. Zero if they all were."""


def train(learner: Learner, aim: Aim, on_stage: Callable[[str], object]) -> Trained:
    allowance, dimension = learner.room(), learner.dimension
    checks = min(_CHECKS + dimension, max(allowance // 4, 8))
    floor = max(aim.width, 1 + 4 / np.sqrt(dimension))
    goal = aim.tolerance / (3 if aim.corrects else 2)
    wanted = goal * np.sqrt(checks) if aim.corrects else goal
    unsearched, previous = 0.0, np.inf
    on_stage("scanning the prior")
    learner.scan()
    _refuse_if_too_few(learner)
    while True:
        learner.fit()
        spare, before = learner.room() - checks, learner.misfits(learner.draws)
        forced = learner.cool(floor, learner.room() < (1 - _FORCED_AFTER) * allowance)
        if forced and not unsearched:
            unsearched = float(np.sqrt(np.median(before[np.isfinite(before)])))
        has_arrived = learner.temperature <= floor
        if spare <= 0 and not has_arrived and np.isfinite(before).any():
            continue
        if spare <= 0 or (has_arrived and _looks_ready(learner, aim, wanted, goal)):
            on_stage("checking")
            check = Check(learner, 1.0 if aim.corrects else aim.width)
            check.extend(min(checks, learner.room()))
            is_stuck = check.miss > _NO_GAIN * previous or learner.room() < 2 * checks
            if aim.corrects:
                _extend(check, goal, learner.room, 3 * checks if not is_stuck else allowance)
            error = check.error if aim.corrects else max(check.miss, check.edge_error)
            if DEBUG:
                print(f"CHECK n {check.count} miss {check.miss:.3g} stated {np.sqrt(check.stated.mean()):.3g} scatter {check.scatter:.3g} corr {check.correction:.3g} err {check.error:.3g} stuck {is_stuck}")
            is_noise = is_stuck and check.miss < 1 and check.edge_error < goal
            if error <= goal or is_noise or learner.room() < 2 * checks:
                return Trained(check, unsearched)
            previous, wanted = check.miss, wanted * max(goal / error, 0.25)
            continue
        on_stage("refining" if has_arrived else "searching")
        count = max(dimension + 4, (allowance - learner.room()) // 6)
        learner.call(learner.most_telling(min(count, spare, 128)))
        if DEBUG:
            r = learner.surrogates[0].regression
            print("spent", allowance - learner.room(), f"T {learner.temperature:.3g}", np.round(np.exp(r.settings[:-2]), 2), np.round(r.settings[-2:], 1))


def _looks_ready(learner: Learner, aim: Aim, wanted: float, goal: float) -> bool:
    """Whether the emulator's own idea of its error makes a check worth its calls."""
    draws, misfits = learner.draws, learner.misfits(learner.draws)
    errors = np.maximum(np.diagonal(learner.covariance(draws)), 0)
    noise = sum(own.regression.scatter for own in learner.surrogates)
    cooling = 1 / aim.width - 1 / learner.temperature
    weights = np.exp(-0.5 * cooling * np.minimum(misfits, 1e10)) * np.isfinite(misfits)
    if not weights.any():
        return False
    typical = np.average(errors, weights=weights)
    unsure = np.average(np.abs(learner.margins(draws)) < 1, weights=weights)
    if DEBUG:
        print(f"   ready? typical {typical**.5:.3g} wanted {wanted:.3g} tails {np.quantile(errors, .95)**.5:.3g} noise {noise**.5:.3g} unsure {unsure:.3g}")
    tails_hold = np.quantile(errors, 0.95) < max(0.3**2, 2 * noise)
    return bool(typical < max(wanted**2, noise / 3) and tails_hold and 0.25 * unsure < _EDGE_SHARE * goal)


def _extend(check: Check, goal: float, room: Callable[[], int], most: int) -> None:
    """Add calls while that is the cheaper way to the goal."""
    while check.edge_error < goal < check.error < np.inf:
        needed = 1.2 * check.count * (check.error**2 - check.edge_error**2) / (goal**2 - check.edge_error**2)
        before = check.count
        if needed <= most or most >= room():
            check.extend(int(min(needed - check.count + 4, check.count, room())))
        if check.count == before:
            return


def _refuse_if_too_few(learner: Learner) -> None:
    for surrogate in learner.surrogates:
        works, ledger = surrogate.calls()[2], surrogate.site.ledger
        if works.sum() >= surrogate.dimension + 4:
            continue
        name = learner.landscape.name
        if works.all():
            raise ValueError(
                f"`max_calls` leaves {name!r} only {len(works)} calls, which is too few to emulate "
                f"it. Allow at least {10 * surrogate.dimension + 40} for each model."
            )
        lead = (
            f"The slow code of {name!r} failed or was not finite at {np.sum(~works)} of "
            f"{len(works)} points of the prior. Narrow the prior to where it works"
        )
        failure = next(iter(ledger.failures.values()), None)
        raise ValueError(f"{lead}.") if failure is None else failure.error(f"{lead}. It raised")
