"""Integrate a batch: on shared banks first, and row by row only where those fall short."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from moped_jax.comparison.chunks import map_chunks
from moped_jax.comparison.coverage import banks_needed
from moped_jax.comparison.leakage import leaks
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.single import Estimate, improve, method_name, run_once, summarised
from moped_jax.compiling import compiled
from moped_jax.compression.views import Projection, View
from moped_jax.integrators import bank
from moped_jax.integrators.base import TAIL_SHARE, WORKING_SIZE, Integrator, Target, pool_replicates
from moped_jax.integrators.importance import MAX_BLOCKS, Importance
from moped_jax.integrators.linear import Linear
from moped_jax.integrators.qmc import REPLICATES
from moped_jax.prepared import Prepared
from moped_jax.problem import target_of
from moped_jax.status import Status

PILOTS = 128
_DRAWS = 16
_BANK_SIZE = 2**26
"""The most numbers in a bank's predictions."""


class BatchIntegrator:
    """One model's way through any number of rows.

    All that adapts is fixed by the ``pilots``, and each row's key by its index. So a row's figures
    do not depend on which others come with it.
    """

    def __init__(
        self,
        view: View,
        name: str,
        model: Prepared,
        pilots: np.ndarray,
        settings: Settings,
        checked: bool = False,
    ):
        self.name, self.model, self.settings = name, model, settings
        self.pilots = target_of(view, name, model, jax.device_put(pilots))
        self.method = settings.first_method(model, self.pilots)
        self.key = settings.key_for(name)
        # A linear model lies in the span, so it has nothing to leak.
        can_leak = checked and isinstance(view, Projection) and not model.is_linear
        self.projection: Any = view if can_leak else None
        self.samples = self.method.samples if isinstance(self.method, Importance) else 8192
        self._banks: dict[int, bank.Bank] = {}

    @functools.cached_property
    def proposal(self) -> bank.Proposal:
        return bank.fit_proposal(self.pilots, self.key, self.samples, self._bank_goal)

    def bank(self, block: int) -> bank.Bank:
        drawn = self._banks.get(block)
        drawn = drawn or bank.draw_bank(self.pilots, self.proposal, np.array(block), self.samples)
        if block == 0 or self.pilots.observed.shape[1] <= 64:  # else they would fill the memory
            self._banks[block] = drawn
        return drawn

    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> Estimate:
        pending = np.ones(len(observed), bool)
        if not isinstance(self.method, Importance) or not self.pilots.dimension:
            rows = self._by_method(observed, indices)
            rows = rows.flagged(Status.IMPRECISE, rows.error > (self.settings.tolerance or np.inf))
            pending = (rows.status != 0) & (self.settings.method is None)
        elif self.samples * observed.shape[1] <= _BANK_SIZE and self.proposal.settled:
            rows = self._by_banks(observed)
            pending = ~(rows.error <= self._bank_goal) | (rows.status != 0)
        else:
            rows = _blank(len(observed), np.nan)

        description = f"{self.name}: hard realisations"
        for row in self.settings.track(list(np.flatnonzero(pending)), description):
            alone = self._alone(observed[row], indices[row])
            rows.overwrite(row, alone)
            if np.isnan(rows.invalid_share):
                rows = dataclasses.replace(rows, invalid_share=alone.invalid_share)
        return rows

    @property
    def _bank_goal(self) -> float:
        # Replicates that differ by more than this rest on too few points to give an error.
        return min(self.settings.goal(self.model), 0.05)

    @functools.cached_property
    def _values(self) -> Array:
        return _point_values(self.projection, self.model, self.bank(0))

    def _sum(self, block: int, observed: np.ndarray, track: Any = iter) -> tuple[np.ndarray, ...]:
        size = bank.rows_at_once(self.pilots.likelihood, self.samples // REPLICATES)
        step = functools.partial(bank.sum_bank, self.pilots, self.bank(block), self._values)
        return map_chunks(step, (observed,), size, track)

    @functools.cached_property
    def _searched(self) -> tuple[np.ndarray, np.ndarray]:
        """What the first bank makes of the rows that were searched for modes."""
        sums, _, values = self._sum(0, np.asarray(self.pilots.observed)[: bank.SEARCHED])
        return logsumexp(sums, 1) - np.log(REPLICATES), values[:, 2]

    def _by_banks(self, observed: np.ndarray) -> Estimate:
        rows = _blank(len(observed), float(self.proposal.invalid_share), "Importance")
        track = functools.partial(self.settings.track, description=self.name)
        active = np.arange(len(observed))
        for block in range(MAX_BLOCKS):
            sums, mean, values = self._sum(block, observed[active], track)
            if block == 0:
                totals = sums.astype(float)
                rows.mean_log_likelihood[:] = mean
                rows.compression_error[:] = np.sqrt(values[:, 0])
                rows.status[values[:, 1] > TAIL_SHARE] = Status.PRIOR_TAIL
                needed = banks_needed(
                    self.proposal, self.samples, self._bank_goal, self._searched, values[:, 2]
                )
            else:
                totals = np.logaddexp(totals, sums)
            with np.errstate(all="ignore"):
                log_sum, error = pool_replicates(totals)
            rows.log_integral[active], rows.error[active] = log_sum - np.log(block + 1), error
            # Go on with the rows that the remaining banks can be expected to bring to the goal.
            reachable = error * np.sqrt((block + 1) / MAX_BLOCKS) < 2 * self._bank_goal
            # Early banks are cheap, so they aim lower: a batch is judged by its typical error too.
            going = error > self._bank_goal * min(1, 0.7 + block / 10)
            lacking = needed[active] > block + 1
            going = (going | lacking) & reachable & (needed[active] <= MAX_BLOCKS)
            rows.status[active[lacking & ~going]] |= Status.MODES_UNCERTAIN
            if not going.any():
                break
            active, totals = active[going], totals[going]
        return rows

    def _by_method(self, observed: np.ndarray, indices: np.ndarray) -> Estimate:
        one = dataclasses.replace(self.pilots, observed=observed[0])
        cost = self.method.footprint(one) if one.dimension else one.likelihood.footprint
        size = int(np.clip(WORKING_SIZE // cost, 1, 1024))
        step = functools.partial(
            _integrate_rows, self.method, self.pilots, self.projection, self.model, self.key
        )
        track = functools.partial(self.settings.track, description=self.name)
        *figures, invalid, leak = map_chunks(step, (observed, indices), size, track)
        rows = _blank(len(observed), float(invalid.mean()), method_name(self.method, one))
        rows.log_integral[:], rows.error[:], rows.status[:], rows.mean_log_likelihood[:] = figures
        rows.compression_error[:] = np.sqrt(leak)
        return rows

    def _alone(self, observed: np.ndarray, index: int) -> Estimate:
        target = dataclasses.replace(self.pilots, observed=jax.device_put(observed))
        key = jax.random.fold_in(self.key, np.uint32(index))
        first = run_once(self.method, target, key)
        estimate = improve(first, self.model, target, key, self.settings)
        leak = np.mean(np.asarray(leaks(self.projection, self.model, estimate.draws)))
        return dataclasses.replace(estimate, compression_error=np.sqrt(leak))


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
    log_integral, error, mean, leak = np.zeros((4, count))
    status, methods = np.zeros(count, np.int32), np.full(count, method, object)
    return Estimate(log_integral, error, status, methods, mean, invalid_share, leak)


@compiled
def _point_values(projection: Projection | None, model: Prepared, first: bank.Bank) -> Array:
    """What each row averages over the first replicate: the leak, being out of reach, and remote."""
    positions = first.positions[0]
    beyond = model.prior.is_beyond_reach(positions)
    return jnp.stack([leaks(projection, model, positions), beyond, first.remote[0]], 1)


@compiled
def _integrate_rows(
    method: Integrator,
    pilots: Target,
    projection: Projection | None,
    model: Prepared,
    key: Array,
    observed: Array,
    indices: Array,
) -> tuple[Array, ...]:
    def one(row: Array, index: Array) -> tuple[Array, ...]:
        # The closed form draws only to test itself, and sharing those draws is far cheaper.
        own = key if isinstance(method, Linear) else jax.random.fold_in(key, index)
        target = dataclasses.replace(pilots, observed=row)
        figures, _, draws = summarised(method, target, own, _DRAWS)
        return (*figures, leaks(projection, model, draws).mean())

    return jax.vmap(one)(observed, indices)
