"""Rows whose posteriors overlap share banks of points."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import map_chunks
from moped_jax.base.qmc import REPLICATES, pool_replicates
from moped_jax.comparison.estimate import Estimate, Quick
from moped_jax.comparison.integration.coverage import banks_needed
from moped_jax.comparison.integration.rows import Losses, Rows, blank, losses_at, set_losses
from moped_jax.integrators.base import TAIL_SHARE
from moped_jax.integrators.importance import bank
from moped_jax.integrators.importance.adaptive import MAX_BLOCKS, Importance
from moped_jax.status import Status

_FEW_SUMMARIES = 64
"""With more, the later banks are not kept, as they would fill the memory."""
_BANK_SIZE = 2**26
"""The most numbers in a bank's predictions."""


class ByBanks:
    def __init__(self, rows: Rows):
        self._rows, self._pilots = rows, rows.pilots
        self._samples = rows.method.bank_size or Importance().samples
        self._banks: dict[int, bank.Bank] = {}

    @property
    def serves(self) -> bool:
        fits = self._samples * self._pilots.observed.shape[1] <= _BANK_SIZE
        return fits and bool(self.proposal.settled)

    def serve_at_once(self, observed: np.ndarray) -> np.ndarray:
        """Whether the first bank brings each row within twice the tolerance."""
        with np.errstate(all="ignore"):
            return pool_replicates(self._sum(0, observed)[0])[1] <= 2 * self._rows.tolerance

    def pooled_draws(self, count: int) -> Array:
        return bank.pooled_draws(self._pilots, self._bank(0), count)

    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The figures, and which rows they do not serve."""
        rows = blank(len(observed), float(self.proposal.invalid_share), "Importance")
        tolerance, active = self._rows.tolerance, np.arange(len(observed))
        log_drawn = np.zeros(len(observed))
        for block in range(MAX_BLOCKS):
            track = self._rows.tracker("sampling")
            sums, mean, values, fits = self._sum(block, observed[active], track)
            log_drawn[active] = np.log((block + 1) * self._samples)
            if block == 0:
                rows = dataclasses.replace(
                    rows, quick=Quick(fits, log_drawn, self.proposal.mixture)
                )
                totals = sums.astype(float)
                rows.mean_log_likelihood[:] = mean
                set_losses(rows, values[:, :2])
                rows.status[values[:, 2] > TAIL_SHARE] = Status.PRIOR_TAIL
                needed = banks_needed(
                    self.proposal, self._samples, tolerance, self._searched, values[:, 3]
                )
            else:
                totals = np.logaddexp(totals, sums)
            with np.errstate(all="ignore"):
                log_sum, error = pool_replicates(totals)
            rows.log_integral[active], rows.error[active] = log_sum - np.log(block + 1), error
            # Go on with the rows that the remaining banks can be expected to serve.
            reachable = error * np.sqrt((block + 1) / MAX_BLOCKS) < 2 * tolerance
            # Early banks are cheap, so they aim lower: a batch is judged by its typical error too.
            going = error > tolerance * min(1, 0.7 + block / 10)
            lacking = needed[active] > block + 1
            going = (going | lacking) & reachable & (needed[active] <= MAX_BLOCKS)
            rows.status[active[lacking & ~going]] |= Status.MODES_UNCERTAIN
            if not going.any():
                break
            active, totals = active[going], totals[going]
        rows.error[:] = np.hypot(rows.error, self._pilots.prior.error)
        return rows, ~(rows.error <= tolerance) | (rows.status != 0)

    @functools.cached_property
    def proposal(self) -> bank.BankProposal:
        if self._rows.proposal is not None:
            return bank.rescored(self._pilots, self._rows.proposal)
        return bank.fit_proposal(self._pilots, self._rows.key, self._samples, self._rows.tolerance)

    def _bank(self, block: int) -> bank.Bank:
        drawn = self._banks.get(block)
        drawn = drawn or bank.draw_bank(self._pilots, self.proposal, np.array(block), self._samples)
        if block == 0 or self._pilots.observed.shape[1] <= _FEW_SUMMARIES:
            self._banks[block] = drawn
        return drawn

    @functools.cached_property
    def _values(self) -> Array:
        return _point_values(self._rows.losses, self._bank(0))

    def _sum(self, block: int, observed: np.ndarray, track: Any = iter) -> tuple[np.ndarray, ...]:
        size = self._pilots.likelihood.table_rows(self._samples // REPLICATES)
        step = functools.partial(bank.sum_bank, self._pilots, self._bank(block), self._values)
        return map_chunks(step, (observed,), size, track)

    @functools.cached_property
    def _searched(self) -> tuple[np.ndarray, np.ndarray]:
        """What the first bank makes of the rows that were searched for modes."""
        sums, _, values, _ = self._sum(0, np.asarray(self._pilots.observed)[: bank.SEARCHED])
        return logsumexp(sums, 1) - np.log(REPLICATES), values[:, 3]


@compiled
def _point_values(losses: Losses, first: bank.Bank) -> Array:
    """What each row averages over one replicate: its losses, being out of reach, being remote."""
    positions = first.positions[0]
    beyond = losses.model.prior.is_beyond_reach(positions)
    return jnp.column_stack([losses_at(losses, positions), beyond, first.remote[0]])
