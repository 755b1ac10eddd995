"""Integrate a batch by the cheapest way that serves each row."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from moped_jax.backend.compiling import compiled
from moped_jax.comparison.estimate import Estimate, Quick
from moped_jax.comparison.integration.by_banks import ByBanks
from moped_jax.comparison.integration.by_method import ByMethod
from moped_jax.comparison.integration.by_peaks import ByPeaks
from moped_jax.comparison.integration.rows import PILOTS, Rows, blank, losses_at
from moped_jax.comparison.integration.single import first_estimate, improved
from moped_jax.priors.joint import Prior

_MOSTLY = 0.9
_MOST_CELLS = 200
"""A bank serves a batch whose posteriors together fill no more than so many times one of them."""
_MOST_CYCLES = 1024
"""Among more, a bank would have too few points in each."""


class BatchIntegrator:
    """One model's way through any number of rows.

    All that adapts is fixed by the pilots, and each row's key by its index. So a row's figures do
    not depend on which others come with it.
    """

    def __init__(self, rows: Rows):
        self._rows, self.banks = rows, ByBanks(rows)

    @functools.cached_property
    def _ways(self) -> list[Any]:
        rows, pilots = self._rows, self._rows.pilots
        if not (rows.method.bank_size and pilots.dimension):
            return [ByMethod(rows)]
        if rows.settings.method is not None:
            return [self.banks, ByMethod(rows)]
        if rows.cycles is not None:
            return [self.banks] * bool(rows.cycles.counts.sum() <= _MOST_CYCLES)
        # For a rare row, a second quick way would take longer to set up than it could save.
        if pilots.likelihood.is_whitened and lie_apart(pilots.observed, pilots.dimension, 2.0):
            peaks = ByPeaks(rows)
            return [peaks, *[self.banks] * (peaks.share <= _MOSTLY), ByMethod(rows)]
        some = np.asarray(pilots.observed)[PILOTS // 8 :]
        if self.banks.serves and self.banks.serve_at_once(some).mean() > _MOSTLY:
            return [self.banks, ByMethod(rows)]
        return [self.banks, ByPeaks(rows), ByMethod(rows)]

    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> Estimate:
        rows, pending = blank(len(observed)), np.arange(len(observed))
        quick = Quick.none(len(observed), self._rows.pilots.dimension)
        for way in self._ways:
            if len(pending) and way.serves:
                everything = len(pending) == len(observed)
                own, left = way(observed if everything else observed[pending], indices[pending])
                if own.quick is not None:
                    done = pending[~left]
                    quick.fits[done], quick.log_drawn[done], mixture = own.quick.take(~left)
                    quick = quick._replace(mixture=mixture or quick.mixture)
                rows, pending = _filled(rows, pending, own), pending[left]
        for row in self._rows.tracker("surveying modes")(list(pending)):
            own = alone(self._rows, observed[row], indices[row])
            rows = _filled(rows, row, own)
            if self._rows.stands_in:
                quick.fits[row] = own.draws[len(own.draws) // 2]
        return dataclasses.replace(rows, quick=quick if quick.is_quick.any() else None)


def alone(own: Rows, observed: np.ndarray, index: int, lead: np.ndarray | None = None) -> Estimate:
    """One row as one data set, whose search may start from a position that is known to be good."""
    target = dataclasses.replace(own.pilots, observed=jax.device_put(observed))
    if lead is not None:
        target = dataclasses.replace(target, guess=_parameters(target.prior, jax.device_put(lead)))
    key = jax.random.fold_in(own.key, np.uint32(index))
    first = first_estimate(own.model, target, key, own.settings, own.cycles)
    estimate = improved(first, own.model, key, own.settings)
    lost, missed = np.sqrt(np.mean(np.asarray(losses_at(own.losses, estimate.draws)), 0))
    return dataclasses.replace(estimate, compression_error=lost, emulation_error=missed)


_parameters = compiled(Prior.__call__)


def _filled(rows: Estimate, which: Any, own: Estimate) -> Estimate:
    rows.overwrite(which, own)
    is_known = not np.isnan(rows.invalid_share)
    return rows if is_known else dataclasses.replace(rows, invalid_share=own.invalid_share)


def lie_apart(pilots: Any, dimension: int, pooled: float = 1.0) -> bool:
    """Whether whitened pilots scatter too widely for a model's posteriors to share a bank.

    ``pooled`` is the variance of the posteriors of rows with one truth, taken together, over that
    of each. It is 2, and with 1 only the scatter of the truths counts.
    """
    rows = np.unique(np.asarray(pilots, float)[PILOTS // 8 :], axis=0)
    if len(rows) < 2:
        return False
    rows = rows - rows.mean(0)
    variances = np.linalg.eigvalsh(rows @ rows.T)[::-1][:dimension] / (len(rows) - 1)
    # The most that unit noise alone would give (Marchenko & Pastur 1967).
    of_noise = (1 + np.sqrt(rows.shape[1] / len(rows))) ** 2
    cells = np.log1p(np.maximum(variances - of_noise, 0) / 2).sum() + dimension * np.log(pooled)
    return bool(cells / 2 > np.log(_MOST_CELLS))
