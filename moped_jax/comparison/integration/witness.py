"""Check every row of a batch that had no search of its own on the full data.

Under Gaussian noise, what a row's fit leaves over should be noise. If it matches nothing that the
model can make anywhere in its prior, the row is like those that were searched. Any other row
climbs from its best matches, on the full data, as every row does under another likelihood or with
a factor.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from moped_jax.backend.compiling import Prepared, compiled
from moped_jax.base.chunks import map_chunks
from moped_jax.base.memory import room_for
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.linear import Compression
from moped_jax.compression.lost_signal import lost_signal
from moped_jax.compression.widening import widened
from moped_jax.core.data import Data
from moped_jax.engine.batches import rivals
from moped_jax.engine.estimate import Estimate, Unsearched
from moped_jax.engine.missing_mass import expected_draws
from moped_jax.engine.mixture import Mixture
from moped_jax.engine.stages import PILOTS, ROW_CHECK
from moped_jax.models.traced import TracedModel

_SLAB = 2**24
"""The most numbers that the residuals, or the templates, hold at once."""
_LUCK = 5.0
"""Noise does not move ln L by so many times the error that the summaries are given."""
_HELD = 0.01
"""The summaries hold a peak at which they lose less signal than this."""


class Witness:
    """For one model. It is fixed by one set of rows, so a row's fate depends on no other."""

    def __init__(
        self, summaries: Summaries, name: str, settings: Settings, sample: Estimate, data: Data
    ):
        problem, self._summaries = summaries.problem, summaries
        self._model, self._tolerance = (
            problem.models[name],
            settings.tolerance_for(problem.models[name]),
        )
        assert sample.unsearched is not None
        rows = sample.unsearched.rows
        rows = rows[np.linspace(0, len(rows) - 1, PILOTS).astype(int)]
        fits = sample.unsearched.fits[rows]

        count = ROW_CHECK.hops if problem.has_means else ROW_CHECK.hops // 2
        room = 2 ** max(4, (_SLAB // problem.layout.size).bit_length() - 1)
        size = min(count // ROW_CHECK.parents, room if problem.has_means else count)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(settings.key_for(name))))
        self._hops = rivals.Hops.of(fits, count, size, rng)

        self.view, self._kept = summaries.view, None
        if summaries.refined is not None and isinstance(summaries.compression, Compression):
            ends = self._hops.flat().ends()
            self.view, self._kept = widened(summaries.compression, self._model, fits, ends)
        elif summaries.stands_in:
            self.view = problem.full_view()
        observed = data.seen(rows, summaries.view, self.view)
        self._target = problem.target(name, self.view, jax.device_put(observed[0]))
        self._of_data = dataclasses.replace(
            self._target, likelihood=self._target.likelihood.of_data
        )
        if self._target.likelihood.is_whitened:
            # A misfit that the rows share was there for the searches to see.
            self._usual = np.median(observed - self._predicted(fits), 0)

    def __call__(self, estimate: Estimate, data: Data) -> dict[int, np.ndarray]:
        """The rows that lack a mode, each with its peak. Errors of compression are raised to
        what was seen of them."""
        assert estimate.unsearched is not None
        unsearched = estimate.unsearched
        found: dict[int, np.ndarray] = {}
        served = unsearched.rows
        log_evidence = estimate.log_integral
        if self._kept is None and self.view is not self._summaries.view:
            log_evidence = log_evidence + np.asarray(data.constant(self._summaries.view))
        step = max(1, _SLAB // len(self._target.observed))
        for rows in np.split(served, range(step, len(served), step)):
            observed, fits = data.seen(rows, self._summaries.view, self.view), unsearched.fits[rows]
            own = log_evidence[rows]
            if self._of_data.likelihood.is_whitened:
                predicted = self._predicted(fits)
                own = own + self._allow_for_discarded(estimate, rows, observed, predicted)
            if self._target.likelihood.is_whitened:
                residuals = np.subtract(observed, predicted, predicted)  # which spares a copy
                residuals -= self._usual
                odd, scores, chosen = self._matched(residuals.astype(np.float32))
            else:
                odd, scores, chosen = self._scanned(observed, fits)
            if len(odd):
                starts = self._starts(scores, chosen, fits[odd])
                lacking = self._lacking(observed[odd], starts, own[odd], unsearched.take(rows[odd]))
                found |= {rows[odd[i]]: position for i, position in lacking}
        return found

    def _predicted(self, fits: np.ndarray) -> np.ndarray:
        step = functools.partial(rivals.predictions_at, self._of_data)
        return map_chunks(step, (fits,), min(4096, room_for(self._target.footprint)))

    def _allow_for_discarded(
        self, estimate: Estimate, rows: np.ndarray, observed: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray | float:
        """Measure what the summaries hide at each fit. Returns the shift of ln Z to this view."""
        if (kept := self._kept) is None:
            return 0.0
        noise, signal = (x - x @ kept.T @ kept for x in (observed, predicted))
        gain, error = np.abs(np.sum((noise - signal / 2) * signal, 1)), estimate.compression_error
        error[rows] = np.where(gain > _LUCK * error[rows], gain, error[rows])
        return -0.5 * np.sum(noise**2, 1)

    def _matched(self, residuals: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows that are not noise, with the match and the number of each group's best hop."""
        long = np.flatnonzero(np.einsum("rn,rn->r", residuals, residuals) > ROW_CHECK.not_noise**2)
        if not len(long):
            return long, long, long
        size = min(256, room_for(residuals.shape[1]))
        parts = [
            map_chunks(functools.partial(rivals.best_matches, own), (residuals[long],), size)
            for own in self._kept_templates or self._templates()
        ]
        scores, chosen = (np.concatenate(x, 1) for x in zip(*parts, strict=True))
        odd = scores.max(1) > ROW_CHECK.not_noise
        return long[odd], scores[odd], chosen[odd]

    def _templates(self) -> Iterator[Any]:
        of_group = Prepared(rivals.templates, self._target)
        for group in range(len(self._hops.values)):
            yield np.asarray(of_group(self._hops.take(group)))[None]

    @functools.cached_property
    def _kept_templates(self) -> list[Any]:
        fits = ROW_CHECK.hops * len(self._target.observed) <= 2 * _SLAB
        return [jax.device_put(np.concatenate(list(self._templates())))] if fits else []

    def _scanned(self, observed: np.ndarray, fits: np.ndarray) -> tuple[np.ndarray, ...]:
        """As ``_matched``: the rows that have any hop which leaves their mode."""
        step = functools.partial(rivals.best_heights, self._target, self._hops)
        size = min(128, self._target.likelihood.table_rows(ROW_CHECK.hops // 2))
        scores, chosen = map_chunks(step, (observed, fits), size)
        odd = np.flatnonzero(scores.max(1) > -np.inf)
        return odd, scores[odd], chosen[odd]

    def _starts(self, scores: np.ndarray, chosen: np.ndarray, fits: np.ndarray) -> np.ndarray:
        groups = np.argsort(-scores, 1)[:, : ROW_CHECK.climbs]
        return self._hops.take((groups, np.take_along_axis(chosen, groups, 1))).ends(fits[:, None])

    def _lacking(
        self,
        observed: np.ndarray,
        starts: np.ndarray,
        log_evidence: np.ndarray,
        unsearched: Unsearched,
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Climb, and pick the rows with a peak whose mass their samples probably missed."""
        dimension = self._target.dimension
        size = min(16, room_for(ROW_CHECK.climbs * (dimension + 1) * self._target.footprint))
        step = functools.partial(rivals.climb_rows, self._target)
        peaks = map_chunks(step, (observed, unsearched.fits, starts), size)
        served = functools.partial(
            _served, unsearched.mixture, self._summaries.refined, self._model
        )
        log_density, lost = map_chunks(served, (peaks.position,), 8 * size)

        peaks = jax.tree.map(lambda x: x.astype(float), peaks)
        is_own_view = self._kept is not None or self.view is self._summaries.view
        with np.errstate(all="ignore"):
            log_density = log_density + unsearched.log_drawn[:, None]
            draws = expected_draws(peaks, log_evidence[:, None], log_density)
            draws *= is_own_view & (lost < _HELD)
            apart = np.einsum(
                "rki,rkij->rkj", unsearched.fits[:, None] - peaks.position, peaks.root
            )
            is_other = np.sum(apart**2, -1) > 16 + 4 * dimension
            missed = np.where(is_other, peaks.log_mass - log_evidence[:, None] - draws, -np.inf)
        missed = np.nan_to_num(missed, nan=-np.inf)
        for row in np.flatnonzero(missed.max(1) > np.log(self._tolerance / 2)):
            yield int(row), peaks.position[row, missed[row].argmax()]


@compiled
def _served(
    mixture: Mixture | None, projection: Any, model: TracedModel, positions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """At each row's peaks: ln of the bank's density, and the lost signal."""

    def of_row(own: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_density = 0 * own[:, 0] if mixture is None else mixture.log_density(own)
        return log_density, lost_signal(projection, model, own)

    return jax.vmap(of_row)(positions)
