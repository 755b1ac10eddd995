"""Integrate a batch by the first entry in the table of stages that serves each row."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.attempt import LUCK_OF_A_LEAD
from moped_jax.engine.batches.banks import BankProposal
from moped_jax.engine.batches.by_banks import ByBanks
from moped_jax.engine.batches.by_gaussians import ByGaussians
from moped_jax.engine.batches.by_grid import ByGrid
from moped_jax.engine.batches.by_mixtures import ByMixtures
from moped_jax.engine.batches.by_stages import by_stages
from moped_jax.engine.batches.rows import Rows, lie_apart
from moped_jax.engine.estimate import Estimate, Unsearched, blank
from moped_jax.engine.stages import BANKS, BATCHES, BRIDGE, PILOTS
from moped_jax.status import Status


class _Unless(NamedTuple):
    """A way that is taken only where a better one does not serve."""

    better: Any
    way: Any

    @property
    def serves(self) -> bool:
        return not self.better.serves and self.way.serves

    def __call__(self, *rows: np.ndarray) -> Any:
        return self.way(*rows)


class Batch:
    """One model's way through any number of rows.

    All that adapts is fixed by the pilots, and each row's random numbers by its index. So a row's
    figures depend on which others come with it only by rounding.
    """

    def __init__(self, rows: Rows, proposal: BankProposal | None = None):
        self.rows, self.grid = rows, ByGrid(rows)
        self.banks = ByBanks(rows, self.grid, proposal)

    @functools.cached_property
    def _shortcuts(self) -> list[Any]:
        """For a rare row, a further shortcut would take longer to set up than it could save."""
        rows, pilots, grid = self.rows, self.rows.pilots, self.grid
        if rows.itinerary.is_large:  # a bank is too thin, and only a mean can be near a Gaussian
            is_worth = pilots.likelihood.is_whitened and pilots.dimension <= BRIDGE.searched
            return [ByGaussians(rows)] if is_worth else []
        if (comb := rows.itinerary.comb) is not None:
            return [grid] if grid.serves else [self.banks] * (comb.cycles <= BANKS.cycles)
        if grid.is_best:
            return [grid]
        if pilots.likelihood.is_whitened and lie_apart(pilots.observed, pilots.dimension, 2.0):
            if grid.is_cheap:
                return [grid]
            gaussians = ByGaussians(rows)
            if gaussians.share <= BATCHES.mostly:
                mixtures = ByMixtures(rows)
                if not grid.serves:
                    return [gaussians, mixtures, self.banks]
                rest = [_Unless(mixtures, way) for way in (grid, self.banks)]
                return [gaussians, grid.before_mixtures(), mixtures, *rest]
            return [gaussians, *[grid] * grid.is_ready]
        some = np.asarray(pilots.observed)[PILOTS // 8 :]
        if self.banks.serves and self.banks.serve_at_once(some).mean() > BATCHES.mostly:
            return [self.banks, *[grid] * grid.is_ready]
        return [self.banks, grid, ByGaussians(rows), ByMixtures(rows)]

    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> Estimate:
        count, clock = len(observed), self.rows.clock
        whole = Unsearched.none(count, self.rows.pilots.dimension)
        rows, is_pending = dataclasses.replace(blank(count), unsearched=whole), np.ones(count, bool)
        step = BATCHES.hurried if clock.has_deadline else count
        for way in self._shortcuts:
            pending = np.flatnonzero(is_pending)
            for start in range(0, len(pending) if len(pending) and way.serves else 0, step):
                if start and clock.is_late:
                    break
                some = pending[start : start + step]
                own, is_pending[some] = way(
                    observed if len(some) == count else observed[some], indices[some]
                )
                # A rough figure refutes a far lower one, and stands if there is no time for more.
                is_refuted = rows.log_integral[some] > own.log_integral + LUCK_OF_A_LEAD
                is_pending[some] |= is_refuted
                own = own.flagged(Status.OUT_OF_TIME, is_pending[some])
                kept = (own.error < np.inf) & ~is_refuted
                rows = rows.filled(some[kept], own.take(kept))
        if len(some := np.flatnonzero(is_pending)):
            own = by_stages(self.rows, observed[some], indices[some])
            is_tried = (own.status != Status.OUT_OF_TIME) | ~np.isnan(own.log_integral)
            rows = rows.filled(some[is_tried], own.take(is_tried))
        return rows
