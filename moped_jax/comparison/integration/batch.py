"""Integrate a batch: on shared banks first, and row by row only where those fall short."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import map_chunks
from moped_jax.base.memory import working_size
from moped_jax.base.qmc import REPLICATES, pool_replicates
from moped_jax.comparison.estimate import Estimate, method_name, summarised
from moped_jax.comparison.integration.coverage import banks_needed
from moped_jax.comparison.integration.single import first_estimate, improved
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.lost_signal import lost_signal
from moped_jax.compression.views import Projection
from moped_jax.integrators.base import TAIL_SHARE, Integrator, Target
from moped_jax.integrators.importance import bank
from moped_jax.integrators.importance.adaptive import MAX_BLOCKS, Importance
from moped_jax.models.emulated import Inaccuracy, squared_errors
from moped_jax.models.traced import TracedModel
from moped_jax.status import Status

PILOTS = 128
"""How many rows stand for a batch in all that adapts."""
_DRAWS = 16
"""At how many posterior draws a row's lost signal is measured."""
_COARSEST = 0.05
"""Replicates of a bank that differ by more than this rest on too few points to give an error."""
_LEAST_FOOTPRINT = 2048
"""No row counts for less, or a small batch would be padded to a huge chunk."""
_FEW_SUMMARIES = 64
"""With more, the later banks are not kept, as they would fill the memory."""
_BANK_SIZE = 2**26
"""The most numbers in a bank's predictions."""


class BatchIntegrator:
    """One model's way through any number of rows.

    All that adapts is fixed by the ``pilots``, and each row's key by its index. So a row's figures
    do not depend on which others come with it.
    """

    def __init__(self, summaries: Summaries, name: str, pilots: np.ndarray, settings: Settings):
        self.name, self.model, self.settings = name, summaries.problem.models[name], settings
        self.pilots = summaries.problem.target(name, summaries.view, jax.device_put(pilots))
        self.method = settings.first_method(self.model, self.pilots)
        self.key = settings.key_for(name)
        # A linear model lies in the span, so none of its signal is lost.
        self.projection = None if self.model.is_linear else summaries.refined
        self.inaccuracy = summaries.problem.inaccuracy(name)
        self.samples = self.method.bank_size or Importance().samples
        self._tolerance = min(settings.tolerance_for(self.model), _COARSEST)
        self._banks: dict[int, bank.Bank] = {}

    @property
    def _losses(self) -> "_Losses":
        return _Losses(self.projection, self.model, self.inaccuracy)

    @functools.cached_property
    def proposal(self) -> bank.BankProposal:
        return bank.fit_proposal(self.pilots, self.key, self.samples, self._tolerance)

    def bank(self, block: int) -> bank.Bank:
        drawn = self._banks.get(block)
        drawn = drawn or bank.draw_bank(self.pilots, self.proposal, np.array(block), self.samples)
        if block == 0 or self.pilots.observed.shape[1] <= _FEW_SUMMARIES:
            self._banks[block] = drawn
        return drawn

    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> Estimate:
        pending = np.ones(len(observed), bool)
        if not self.method.bank_size or not self.pilots.dimension:
            rows = self._by_method(observed, indices)
            rows = rows.flagged(Status.IMPRECISE, rows.error > (self.settings.tolerance or np.inf))
            pending = (rows.status != 0) & (self.settings.method is None)
        elif self.samples * observed.shape[1] <= _BANK_SIZE and self.proposal.settled:
            rows = self._by_banks(observed)
            rows.error[:] = np.hypot(rows.error, self.pilots.prior.error)
            pending = ~(rows.error <= self._tolerance) | (rows.status != 0)
        else:
            rows = _blank(len(observed), np.nan)

        description = f"{self.name}: hard realisations"
        for row in self.settings.track(list(np.flatnonzero(pending)), description):
            alone = self._alone(observed[row], indices[row])
            rows.overwrite(row, alone)
            if np.isnan(rows.invalid_share):
                rows = dataclasses.replace(rows, invalid_share=alone.invalid_share)
        return rows

    @functools.cached_property
    def _values(self) -> Array:
        return _point_values(self._losses, self.bank(0))

    def _sum(self, block: int, observed: np.ndarray, track: Any = iter) -> tuple[np.ndarray, ...]:
        size = self.pilots.likelihood.table_rows(self.samples // REPLICATES)
        step = functools.partial(bank.sum_bank, self.pilots, self.bank(block), self._values)
        return map_chunks(step, (observed,), size, track)

    @functools.cached_property
    def _searched(self) -> tuple[np.ndarray, np.ndarray]:
        """What the first bank makes of the rows that were searched for modes."""
        sums, _, values = self._sum(0, np.asarray(self.pilots.observed)[: bank.SEARCHED])
        return logsumexp(sums, 1) - np.log(REPLICATES), values[:, 3]

    def _by_banks(self, observed: np.ndarray) -> Estimate:
        rows = _blank(len(observed), float(self.proposal.invalid_share), "Importance")
        track = functools.partial(self.settings.track, description=self.name)
        active = np.arange(len(observed))
        for block in range(MAX_BLOCKS):
            sums, mean, values = self._sum(block, observed[active], track)
            if block == 0:
                totals = sums.astype(float)
                rows.mean_log_likelihood[:] = mean
                _set_losses(rows, values[:, :2])
                rows.status[values[:, 2] > TAIL_SHARE] = Status.PRIOR_TAIL
                needed = banks_needed(
                    self.proposal, self.samples, self._tolerance, self._searched, values[:, 3]
                )
            else:
                totals = np.logaddexp(totals, sums)
            with np.errstate(all="ignore"):
                log_sum, error = pool_replicates(totals)
            rows.log_integral[active], rows.error[active] = log_sum - np.log(block + 1), error
            # Go on with the rows that the remaining banks can be expected to bring to the goal.
            reachable = error * np.sqrt((block + 1) / MAX_BLOCKS) < 2 * self._tolerance
            # Early banks are cheap, so they aim lower: a batch is judged by its typical error too.
            going = error > self._tolerance * min(1, 0.7 + block / 10)
            lacking = needed[active] > block + 1
            going = (going | lacking) & reachable & (needed[active] <= MAX_BLOCKS)
            rows.status[active[lacking & ~going]] |= Status.MODES_UNCERTAIN
            if not going.any():
                break
            active, totals = active[going], totals[going]
        return rows

    def _by_method(self, observed: np.ndarray, indices: np.ndarray) -> Estimate:
        one = dataclasses.replace(self.pilots, observed=observed[0])
        cost = self.method.footprint(one) if one.dimension else one.footprint
        size = max(1, working_size() // max(cost, _LEAST_FOOTPRINT))
        step = functools.partial(_integrate_rows, self.method, self.pilots, self._losses, self.key)
        track = functools.partial(self.settings.track, description=self.name)
        *figures, invalid, lost = map_chunks(step, (observed, indices), size, track)
        rows = _blank(len(observed), float(invalid.mean()), method_name(self.method, one))
        rows.log_integral[:], rows.error[:], rows.status[:], rows.mean_log_likelihood[:] = figures
        _set_losses(rows, lost)
        return rows

    def _alone(self, observed: np.ndarray, index: int) -> Estimate:
        target = dataclasses.replace(self.pilots, observed=jax.device_put(observed))
        key = jax.random.fold_in(self.key, np.uint32(index))
        first = first_estimate(self.model, target, key, self.settings)
        estimate = improved(first, self.model, key, self.settings)
        lost, missed = np.sqrt(np.mean(np.asarray(_losses_at(self._losses, estimate.draws)), 0))
        return dataclasses.replace(estimate, compression_error=lost, emulation_error=missed)


def choose_pilots(observed: np.ndarray) -> np.ndarray:
    """Indices of ``PILOTS`` rows: a central one, then outlying ones, then a spread of all."""
    spread = np.linspace(0, len(observed) - 1, min(len(observed), 4096)).astype(int)
    rows = observed[spread] - observed[spread].mean(0)
    rows = rows / np.maximum(rows.std(0), 1)
    chosen = [np.argmin(np.sum(rows**2, 1))]
    distance = np.full(len(rows), np.inf)
    for _ in range(PILOTS // 8 - 1):
        distance = np.minimum(distance, np.sum((rows - rows[chosen[-1]]) ** 2, 1))
        chosen.append(np.argmax(distance))
    even = np.linspace(0, len(observed) - 1, PILOTS - len(chosen)).astype(int)
    return np.concatenate([spread[chosen], even])


def _blank(count: int, invalid_share: float, method: str = "") -> Estimate:
    log_integral, error, mean, lost, missed = np.zeros((5, count))
    status, methods = np.zeros(count, np.int32), np.full(count, method, object)
    figures = log_integral, error, status, methods, mean, invalid_share, lost
    return Estimate(*figures, emulation_error=missed)


class _Losses(NamedTuple):
    """The chi-squared that the summaries lose, and that which emulators get wrong."""

    projection: Projection | None
    model: TracedModel
    inaccuracy: Inaccuracy | None


@compiled
def _losses_at(losses: _Losses, positions: Array) -> Array:
    lost = lost_signal(losses.projection, losses.model, positions)
    return jnp.stack([lost, squared_errors(losses.inaccuracy, positions)], 1)


def _set_losses(rows: Estimate, means: np.ndarray) -> None:
    rows.compression_error[:], rows.emulation_error[:] = np.sqrt(means.T)


@compiled
def _point_values(losses: _Losses, first: bank.Bank) -> Array:
    """What each row averages over one replicate: its losses, being out of reach, being remote."""
    positions = first.positions[0]
    beyond = losses.model.prior.is_beyond_reach(positions)
    return jnp.column_stack([_losses_at(losses, positions), beyond, first.remote[0]])


@compiled
def _integrate_rows(
    method: Integrator,
    pilots: Target,
    losses: _Losses,
    key: Array,
    observed: Array,
    indices: Array,
) -> tuple[Array, ...]:
    def one(row: Array, index: Array) -> tuple[Array, ...]:
        target = dataclasses.replace(pilots, observed=row)
        figures, _, draws = summarised(method, target, method.row_key(key, index), _DRAWS)
        return (*figures, _losses_at(losses, draws).mean(0))

    return jax.vmap(one)(observed, indices)
