"""Take many targets through the short stage side by side, and the rest through the stages."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import chdtri

from moped_jax.base.qmc import numbered_key
from moped_jax.engine.arrays import on_host, take
from moped_jax.engine.attempt import Attempt, Figures
from moped_jax.engine.comb import Comb
from moped_jax.engine.dice import Dice
from moped_jax.engine.objects.refitting import sample_rows
from moped_jax.engine.objects.searching import Searcher
from moped_jax.engine.objects.stack import StackEvaluator
from moped_jax.engine.objects.thinning import thinned
from moped_jax.engine.sampling import Samples
from moped_jax.engine.stages import BATCHES, SAMPLES, SIDE_BY_SIDE
from moped_jax.engine.target import Target, default_tolerance
from moped_jax.engine.walk import Itinerary, refuse_if_too_large, walk_on_host
from moped_jax.status import Status

RARE = 1e-3
"""A right model fits so badly with this chance."""


def untried(count: int, kept: int, dimension: int) -> Attempt:
    status = np.full(count, Status.OUT_OF_TIME, np.int32)
    figures = Figures(np.full(count, np.nan), np.full(count, np.inf), status)
    samples = Samples(np.zeros((count, kept, dimension)), np.zeros((count, kept)))
    return Attempt(figures, samples, np.full(count, np.nan), np.zeros(count, bool))


def suits(target: Target, samples: int) -> bool:
    """Whether the short stage may be tried. It would pass over a request for more samples."""
    is_small = target.dimension <= SIDE_BY_SIDE.parameters
    return is_small and target.prior.constraint is None and samples <= SAMPLES


def poor_fit(points: Any) -> Any:
    """Minus half of the chi-squared that a right model seldom exceeds."""
    return -0.5 * chdtri(points, RARE)


def overwrite(whole: Any, rows: Any, part: Any) -> None:
    for into, own in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
        into[rows] = own


class ManyRows:
    """The first ``len(indices)`` targets of a stack.

    Args:
        indices: The number of each row, on which its random numbers depend.
        samples, tolerance: Those of ``Importance``.
        kept: The samples that each row keeps.
        comb_of: For a row, the cycles of its period, if it has many.
    """

    def __init__(
        self,
        model: StackEvaluator,
        indices: np.ndarray,
        key: Array,
        samples: int,
        tolerance: float | None,
        kept: int,
        comb_of: Callable[[int], Comb | None],
    ):
        self._model, self._indices, self._key, self._comb_of = model, indices, key, comb_of
        self._samples, self._own_tolerance, self._kept = samples, tolerance, kept
        self._tolerance = min(tolerance or default_tolerance(model.dimension), BATCHES.coarsest)

    @on_host()
    def __call__(self, poor: np.ndarray) -> Attempt:
        """``poor`` is the ln L below which each row's best fit is a poor one, or NaN."""
        model, count = self._model, len(self._indices)
        refuse_if_too_large(model.dimension)
        model.compile_ahead()
        label, found = model.clock.stage, untried(count, self._kept, model.dimension)
        staged = functools.cache(self._staged)
        pilots = np.unique(np.linspace(0, count - 1, SIDE_BY_SIDE.pilots).astype(int))
        if suits(model.first, self._samples) and not any(map(self._comb_of, pilots)):
            self.side_by_side(found, pilots, poor)
            if count > len(pilots) and np.mean(found.figures.status[pilots] == 0) >= 1 / 4:
                self.side_by_side(found, np.setdiff1d(np.arange(count), pilots), poor)
            if not self._is_confirmed(found.figures, staged):
                found = untried(count, self._kept, model.dimension)
        for row in model.clock.track(list(np.flatnonzero(found.figures.status)), label):
            if model.clock.is_late:
                break
            overwrite(found, row, staged(row))
        return found

    def side_by_side(self, found: Attempt, rows: np.ndarray, poor: np.ndarray) -> None:
        """The rows that it does not serve stay untried."""
        model, (for_search, for_draws) = self._model, Dice.of(self._key, np).split(2)
        one = model.of_row(rows[0], SAMPLES)
        modes = Searcher(model, one.has_edge, one.guess, for_search, self._tolerance)(
            rows, poor[rows]
        )
        found.invalid_share[rows] = modes.invalid_share
        # Rows with as many modes go together, so that few components are empty.
        order = np.argsort(modes.weights.astype(bool).sum(1), kind="stable")
        order = order[modes.is_settled[order]]
        for start in range(0, len(order), SIDE_BY_SIDE.rows):
            if start and model.clock.is_late:
                break
            own = order[start : start + SIDE_BY_SIDE.rows]
            dice, some = for_draws.child(self._indices[rows[own]]), take(modes, own)
            new = sample_rows(model, rows[own], some, dice, self._tolerance, self._kept)
            is_done = new[0].status == 0
            overwrite(found[:2], rows[own[is_done]], take(new, is_done))

    def _is_confirmed(self, quick: Figures, staged: Callable[[int], Attempt]) -> bool:
        """Whether the stages give the same for the least precise row, and for a spread of all."""
        if not len(served := np.flatnonzero(quick.status == 0)):
            return True
        spread = served[len(served) // 2 % SIDE_BY_SIDE.checked :: SIDE_BY_SIDE.checked]
        for row in dict.fromkeys([served[quick.error[served].argmax()], *spread]):
            if (
                self._model.clock.is_late
                or (own := staged(row).figures).status & Status.OUT_OF_TIME
            ):
                break
            allowed = 4 * math.hypot(own.error, quick.error[row]) + self._tolerance
            if abs(own.log_evidence - quick.log_evidence[row]) > allowed:
                return False
        return True

    def _staged(self, row: int) -> Attempt:
        model = self._model.of_row(row, self._samples // 4)
        itinerary = Itinerary(model.target, self._samples, self._own_tolerance, self._comb_of(row))
        key = numbered_key(self._key, self._indices[row])
        found = walk_on_host(model, key, itinerary)[0]
        return found._replace(samples=take(thinned(take(found.samples, None), self._kept), 0))
