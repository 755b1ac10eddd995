"""Rows whose posteriors overlap share banks of points."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled, short_sums
from moped_jax.backend.devices import on_cpu
from moped_jax.base.chunks import map_chunks
from moped_jax.engine.arrays import on_host, take
from moped_jax.engine.batches import banks
from moped_jax.engine.batches.by_grid import ByGrid
from moped_jax.engine.batches.coverage import banks_needed
from moped_jax.engine.batches.rows import Losses, Rows
from moped_jax.engine.estimate import Estimate, Unsearched, blank
from moped_jax.engine.stages import BANKS
from moped_jax.engine.tally import Tally
from moped_jax.engine.target import TAIL_SHARE
from moped_jax.priors.joint import Prior
from moped_jax.status import Status

_FEW_SUMMARIES = 64
"""With more, the later banks are not kept, as they would fill the memory."""


class ByBanks:
    def __init__(self, rows: Rows, grid: ByGrid, proposal: banks.BankProposal | None = None):
        """A ``proposal`` is one that was fitted to the same pilots in slightly other summaries."""
        self._rows, self._pilots, self._earlier = rows, rows.pilots, proposal
        self._samples, self._grid = rows.itinerary.samples, grid
        self._banks: dict[int, banks.Bank] = {}

    @property
    def serves(self) -> bool:
        fits = self._samples * self._pilots.observed.shape[1] <= BANKS.numbers
        return fits and self.proposal.is_settled

    @on_host()
    def serve_at_once(self, observed: np.ndarray) -> np.ndarray:
        """Whether the first bank brings each row within twice the tolerance."""
        return self._sum(0, observed)[0].figures()[1] <= 2 * self._rows.tolerance

    def pooled_draws(self, count: int) -> Array:
        return banks.pooled_draws(self._pilots, self._bank(0), count)

    @on_host()
    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The figures, and which rows they do not serve."""
        rows, tolerance = (
            blank(len(observed), self.proposal.invalid_share, "Importance"),
            self._rows.tolerance,
        )
        track, active = self._rows.tracker("shared banks"), np.arange(len(observed))
        tally, moments, values, fits = self._sum(0, observed, track)
        rows.mean_log_likelihood[:], rows.fit_variance[:] = moments
        rows.set_losses(values[:, :2])
        rows.status[:] = np.where(values[:, 2] > TAIL_SHARE, Status.PRIOR_TAIL, 0)
        needed = banks_needed(self.proposal, self._samples, tolerance, self._searched, values[:, 3])
        log_drawn = np.zeros(len(observed))
        for count in range(1, BANKS.banks + 1):
            rows.log_integral[active], error, _ = tally.figures()
            rows.error[active], log_drawn[active] = error, np.log(tally.points)
            # Go on with the rows that the remaining banks can be expected to serve.
            reachable = (error * np.sqrt(count / BANKS.banks) < 2 * tolerance) & (
                count < BANKS.banks
            )
            # Early banks are cheap, so they aim lower: a batch is judged by its typical error too.
            going, lacking = error > tolerance * min(1, 0.6 + count / 10), needed[active] > count
            going = (going | lacking) & reachable & (needed[active] <= BANKS.banks)
            rows.status[active[lacking & ~going]] |= Status.MODES_UNCERTAIN
            if not len(active := active[going]):
                break
            tally = take(tally, going).plus(self._sum(count, observed[active], track)[0])
        rows.error[:] = np.hypot(rows.error, self._pilots.prior.error)
        rows = dataclasses.replace(
            rows, unsearched=Unsearched(fits, log_drawn, self.proposal.mixture)
        )
        return rows, ~(rows.error <= tolerance) | (rows.status != 0)

    @functools.cached_property
    def proposal(self) -> banks.BankProposal:
        if self._earlier is not None:
            return banks.rescored(self._rows, self._earlier)
        self._rows.clock.stage = f"{self._rows.name}: searching the pilots"
        return banks.fit_bank_proposal(self._rows, self._grid.modes_on_a_line)

    def _bank(self, block: int) -> banks.Bank:
        drawn = self._banks.get(block) or banks.draw_bank(self._rows, self.proposal.mixture, block)
        if block == 0 or self._pilots.observed.shape[1] <= _FEW_SUMMARIES:
            self._banks[block] = drawn
        return drawn

    @functools.cached_property
    def _values(self) -> Array:
        return _point_values(self._rows.losses, self._pilots.prior, self._bank(0))

    @functools.cached_property
    def _is_compact(self) -> bool:
        return self._rows.lie_within(BANKS.compact)

    def _sum(self, block: int, observed: np.ndarray, track: Any = iter) -> tuple[Any, ...]:
        bank = self._bank(block)
        size = banks.rows_in_a_table(self._pilots, bank.log_weights.shape[1])
        size = min(size, BANKS.rows[1]) if on_cpu() else size
        step = functools.partial(banks.sum_bank, self._pilots, bank, self._values, self._is_compact)
        arrays = observed, np.arange(len(observed))[::-1]
        with short_sums(self._is_compact):  # as a run in float64 then sums in float32 too
            tally, *others = map_chunks(step, arrays, size, track)
        return Tally(*(x.astype(float, copy=False) for x in tally)), *others

    @functools.cached_property
    def _searched(self) -> tuple[np.ndarray, np.ndarray]:
        """What the first bank makes of the rows that were searched for modes."""
        observed = np.asarray(self._pilots.observed)[: len(self.proposal.peaks.root)]
        tally, _, values, _ = self._sum(0, observed)
        return tally.figures()[0], values[:, 3]


@compiled
def _point_values(losses: Losses, prior: Prior, first: banks.Bank) -> Array:
    """What each row averages over one replicate: its losses, being out of reach, being remote."""
    positions = first.positions[0]
    return jnp.column_stack([losses(positions), prior.is_beyond_reach(positions), first.remote[0]])
