"""The short stage for many rows, and the test of it against the stages that it stands for."""

import math
from collections.abc import Callable

import numpy as np

from moped_jax.engine.arrays import on_host, take
from moped_jax.engine.attempt import Attempt, Figures
from moped_jax.engine.dice import Dice
from moped_jax.engine.objects.refitting import sample_rows
from moped_jax.engine.objects.searching import Searcher
from moped_jax.engine.objects.settings import SIDE_BY_SIDE
from moped_jax.engine.objects.stack import StackEvaluator
from moped_jax.engine.sampling import Samples
from moped_jax.engine.stages import SAMPLES
from moped_jax.engine.target import Target
from moped_jax.status import Status


def suits(target: Target) -> bool:
    return 0 < target.dimension <= SIDE_BY_SIDE.parameters and target.prior.constraint is None


def untried(count: int, kept: int, dimension: int) -> Attempt:
    status = np.full(count, Status.OUT_OF_TIME, np.int32)
    figures = Figures(np.full(count, np.nan), np.full(count, np.inf), status)
    samples = Samples(np.zeros((count, kept, dimension)), np.zeros((count, kept)))
    return Attempt(figures, samples, np.full(count, np.nan), np.zeros(count, bool))


@on_host()
def side_by_side(
    model: StackEvaluator,
    rows: np.ndarray,
    indices: np.ndarray,
    dice: Dice,
    tolerance: float,
    kept: int,
    poor: np.ndarray,
) -> Attempt:
    """With ``kept`` samples for each of these rows. Those that it does not serve stay untried.

    Args:
        indices: The number of each row, on which its random numbers depend.
        poor: The ln L below which a row's best fit is a poor one. NaN where that is unknown.
    """
    found, (for_search, for_draws) = untried(len(rows), kept, model.dimension), dice.split(2)
    one = model.of_row(rows[0], SAMPLES)
    guesses = np.broadcast_to(one.guess, (len(rows), model.dimension))
    modes = Searcher(model, one.has_edge, for_search, tolerance)(rows, guesses, poor)
    found.invalid_share[:] = modes.invalid_share
    # Rows with as many modes go together, so that few components are empty.
    order = np.argsort(
        (modes.peaks.log_mass > modes.peaks.log_mass[:, :1] - 9).sum(1), kind="stable"
    )
    order = order[modes.is_settled[order]]
    for start in range(0, len(order), SIDE_BY_SIDE.rows):
        if start and model.clock.is_late:
            break
        some = order[start : start + SIDE_BY_SIDE.rows]
        own = for_draws.child(indices[some])
        new = sample_rows(model, rows[some], take(modes.peaks, some), own, tolerance, kept)
        wholes = *found.figures, *found.samples
        parts = new.log_evidence, new.error, 0 * some, *new.samples
        for whole, part in zip(wholes, parts, strict=True):
            whole[some[new.is_done]] = part[new.is_done]
    return found


def is_confirmed(quick: Figures, staged: Callable[[int], Figures], tolerance: float) -> bool:
    """Whether the stages give the same for some rows: the least precise, and a spread of all."""
    served = np.flatnonzero(quick.status == 0)
    if not len(served):
        return True
    least, one_in = SIDE_BY_SIDE.checked
    spread = np.linspace(0, len(served) - 1, least - 1 + math.ceil(len(served) / one_in), dtype=int)
    for row in dict.fromkeys([served[quick.error[served].argmax()], *served[spread]]):
        own = staged(row)
        allowed = 4 * math.hypot(own.error, quick.error[row]) + tolerance
        if abs(own.log_evidence - quick.log_evidence[row]) > allowed:
            return False
    return True
