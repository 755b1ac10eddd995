"""With one or two parameters that are not linear, all rows share a grid over the whole prior.

It needs no search, as it is fine enough for the model. Each row doubles it until its sum settles.
"""

import copy
import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from moped_jax.base.chunks import map_chunks
from moped_jax.base.memory import room_for
from moped_jax.engine.arrays import log_sum_exp, ndtri, normalised, on_host, take
from moped_jax.engine.batches import resolution
from moped_jax.engine.batches.lattice import (
    COPIES,
    Lattice,
    Sums,
    confirm_rows,
    slab_size,
    sum_lattice,
)
from moped_jax.engine.batches.rows import Rows
from moped_jax.engine.climbing import Peaks, peaks_from
from moped_jax.engine.dice import Dice
from moped_jax.engine.estimate import Estimate
from moped_jax.engine.evaluator import HostEvaluator, in_working_precision
from moped_jax.engine.modes import Modes
from moped_jax.engine.stages import GRID
from moped_jax.engine.tally import FEWEST_EFFECTIVE, Tally
from moped_jax.engine.task import Task
from moped_jax.priors.normal import normal_log_density


class _Trial(NamedTuple):
    """What the coarsest grid makes of the pilots."""

    is_faint: bool
    """Whether the noise of many may rival their signal."""
    filled: float
    """The largest share of an axis that their posteriors fill together."""
    has_odd: bool
    """Whether one has much of its posterior where most have none."""
    cost: float
    """The multiplications that a usual one needs."""


class ByGrid:
    def __init__(self, rows: Rows):
        self._rows, self._pilots, self._finest = rows, rows.pilots, GRID.points[2]
        with on_host():
            self._dice = Dice.of(rows.key, np).child(0).split(3)

    @property
    def serves(self) -> bool:
        return self._may_serve and self._least_points <= GRID.most_points // 2

    def before_mixtures(self) -> "ByGrid":
        """The same grid, but it leaves the narrowest rows to a way that is quicker for those."""
        coarser = copy.copy(self)
        coarser._finest = GRID.points[1]
        return coarser

    @property
    def is_ready(self) -> bool:
        """Whether it serves a model for which it has been tried on the pilots in any case."""
        return self.is_rugged and self.serves

    @property
    def is_best(self) -> bool:
        """Whether the rows have rival peaks, or a few lie far from the rest. The other shortcuts
        would then search the pilots for long, and may still not serve."""
        if not self.is_ready:
            return False
        trial, is_short = self._trial, self._pilots.observed.shape[1] <= GRID.short
        if trial.filled > GRID.filled:
            return trial.is_faint
        return not is_short and (trial.is_faint or (trial.has_odd and trial.cost <= GRID.dear))

    @property
    def is_cheap(self) -> bool:
        """Whether it costs a row less than a Gaussian of its own would."""
        return self.is_ready and self._trial.cost <= GRID.cheap

    def modes_on_a_line(self, task: Task) -> Peaks | None:
        """All those of one row, if the grid serves and has one axis, and if they fit the slots."""
        if not (self.is_ready and len(self._lattice.linear.others) == 1):
            return None
        points, values = self._lattice.linear.fitted(model := task.model, self._line)()
        heights = np.r_[-np.inf, values + normal_log_density(points), -np.inf]
        origins = points[(heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])]
        if not 0 < len(origins) <= task.stage.slots:
            return None
        none = Peaks.empty(np, len(origins), model.dimension)
        ends = Modes.of(peaks_from(model, origins, none))
        return Modes.of(none).merged(ends, 0, task.stage.slots, np.inf)[0].peaks

    @on_host()
    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The figures, and which rows they do not serve."""
        rows, active, size = self._rows, np.arange(len(observed)), self._least_points // COPIES
        most = np.clip(GRID.doublings * self._least_points, self._finest, GRID.most_points)
        sums = own = self._sums(observed, size)
        figures = np.zeros((len(observed), 2))
        while True:
            log_evidence, error, wanted = self._figures(own, size)
            figures[active] = np.c_[log_evidence, error]
            going = (wanted > size * COPIES) & (wanted <= most)
            if rows.clock.is_late or not len(active := active[going]):
                break
            if self._lattice.is_even:  # whose roughness needs all the points side by side
                own = self._sums(observed[active], 2 * size)
            else:
                own = take(own, going).plus(self._sums(observed[active], size, 2**31 // size), 0.5)
            for whole, part in zip(sums, own, strict=True):
                whole[active] = part
            size *= 2
        step = functools.partial(confirm_rows, self._pilots, self._lattice, rows.losses)
        arrays = jax.tree.map(in_working_precision, (sums, figures, observed))
        found = map_chunks(step, arrays, min(128, room_for(COPIES * self._pilots.footprint)))
        estimate = rows.estimate(found, len(observed), "Importance")
        estimate = dataclasses.replace(estimate, invalid_share=self._invalid_share)
        return estimate, ~(estimate.error <= GRID.aim[1] * rows.tolerance) | (estimate.status != 0)

    def _sums(self, observed: np.ndarray, size: int, offset: int = 0) -> Sums:
        if self._lattice.is_even:  # under one step, so that it runs from end to end of the prior
            offset = int(self._dice[2].bits(1)[0]) // (size * COPIES)
        numbers = np.array(size, np.uint32), np.array(offset, np.uint32)
        step = functools.partial(sum_lattice, self._pilots, self._lattice, *numbers)
        arrays = observed, np.arange(len(observed))[::-1]
        return map_chunks(
            step, arrays, slab_size(self._pilots), self._rows.tracker("a shared grid")
        )

    def _figures(self, sums: Sums, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ln Z, its error, and about how many points the row needs if it has one peak."""
        linear, points = self._lattice.linear, size * COPIES
        log_sums = sums.log_sum.astype(float)
        # Smooth weights hold no rare heavy one, and a few of them may be enough.
        largest = (
            log_sum_exp(log_sums) - np.log(points) if linear.is_exact else sums.log_largest.max(1)
        )
        tally = Tally(points, log_sums, log_sum_exp(sums.log_squares.astype(float)), largest)
        log_evidence, error, effective = tally.figures()
        if self._lattice.is_even:  # whose squares are the variance of the sum
            error, is_told = effective**-0.5, effective > 0
        else:
            is_told = effective >= (COPIES if linear.is_exact else FEWEST_EFFECTIVE)
        error = np.where(is_told, np.hypot(error, GRID.least_error), np.inf)
        drop = log_sums.max(1) - np.median(log_sums, 1)
        factor = np.maximum(2, 2 * drop ** (len(linear.others) / 2))
        aim = GRID.aim[points > 4 * self._least_points] * self._rows.tolerance
        return log_evidence, error, points * np.where(error <= aim, 1, factor)

    @functools.cached_property
    @on_host()
    def _trial(self) -> _Trial:
        size, observed = self._least_points // COPIES, np.asarray(self._pilots.observed)
        sums, linear = self._sums(observed, size), self._lattice.linear
        is_faint = sums.log_largest.max(1) - sums.mean.mean(1) < GRID.faint
        cube = self._lattice.cube(sums.place.T).reshape(COPIES, len(observed), -1)
        bins = (64 * cube[..., : len(linear.others), None]).astype(int) == np.arange(64)
        shares = np.einsum("rc,crab->rab", normalised(sums.log_sum), bins)
        usual = shares.mean(0)
        filled = np.max(1 / (64 * np.sum(usual**2, 1)))
        nearby = usual @ (abs(np.arange(64) - np.arange(64)[:, None]) <= 2)
        has_odd = np.sum(shares, 2, where=nearby < 0.02).max() > 0.3
        each = observed.shape[1] * (len(linear.axes) + 1) + GRID.overhead
        cost = each * np.median(self._figures(sums, size)[2])
        return _Trial(is_faint.mean() > 0.25, filled, has_odd, cost)

    @functools.cached_property
    def _model(self) -> HostEvaluator:
        return self._rows.evaluator(np.asarray(self._pilots.observed)[0])

    @property
    def _may_serve(self) -> bool:
        return self._applies and len(self._rows.itinerary.linear.others) <= GRID.axes

    @property
    def _applies(self) -> bool:
        pilots = self._pilots
        is_plain = pilots.likelihood.is_gaussian and not pilots.prior.is_weighted
        return is_plain and 0 < pilots.dimension <= GRID.parameters

    @functools.cached_property
    @on_host()
    def is_rugged(self) -> bool:
        """Whether the model is of a kind for which a grid may be the best."""
        return self._applies and resolution.is_rugged(self._model, self._dice[0])

    @functools.cached_property
    def _lattice(self) -> Lattice:
        linear = self._rows.itinerary.linear
        return Lattice(linear, self._model.is_bounded[linear.others], self._dice[1])

    @functools.cached_property
    @on_host()
    def _least_points(self) -> int:
        needed = resolution.points_needed(self._model, self._lattice)
        return int(np.clip(2 * needed, GRID.points[0], GRID.most_points))

    @functools.cached_property
    def _line(self) -> np.ndarray:
        count = self._least_points
        return self._lattice.positions((np.arange(count)[:, None] + 0.5) / count)[0]

    @functools.cached_property
    def _invalid_share(self) -> float:
        positions = ndtri(self._dice[2].cube(2048, self._pilots.dimension))
        return float(np.mean(self._model.log_likelihood(positions) == -np.inf))
