"""Rows whose posteriors are narrow and far apart each get a Gaussian of their own."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.devices import on_cpu
from moped_jax.base.chunks import map_chunks
from moped_jax.base.memory import room_for
from moped_jax.comparison.estimate import Estimate, Quick
from moped_jax.comparison.integration.by_method import ByMethod
from moped_jax.comparison.integration.rows import PILOTS, Losses, Rows, blank, losses_at, set_losses
from moped_jax.integrators.importance import peaks
from moped_jax.integrators.importance.adaptive import Importance
from moped_jax.integrators.importance.tally import FEWEST_EFFECTIVE

_SEARCHES = (2, 12), (15, 40)
"""The further starts, and the steps of each climb: for every row, and where those disagree."""
_BLOCKS = 1, 4, 16
"""For each attempt at a row."""
_MOST_BEND, _IN_THE_TAILS = 0.25, 0.2
"""Beyond the first, a ridge may leave the peak unseen. The second times the square of the bend is
about what ridges short of that hold."""
_WITNESSES, _WITNESS_SAMPLES = 2, 2048
"""So many pilots are also integrated with the whole search for modes, though with few draws."""
_MOST_ROWS = 32
"""On a CPU, larger chunks only wait longer for their slowest climb."""
_AIM = 0.6
"""Of the tolerance. A batch is judged by its typical error too."""


class ByPeaks:
    def __init__(self, rows: Rows):
        self._rows, self._pilots = rows, rows.pilots
        self._invalid_share = np.nan
        self._keys = jax.random.split(jax.random.fold_in(rows.key, 2**31), 1 + len(_BLOCKS))

    @property
    def serves(self) -> bool:
        return self.share > 0

    @functools.cached_property
    def share(self) -> float:
        """Of the pilots that it accepts. Zero unless a long search gives those the same ln Z."""
        pilots = np.asarray(self._pilots.observed)[: PILOTS // 4]
        quick, pending = self(pilots, np.arange(len(pilots)))
        if pending.mean() > 0.9:
            return 0.0
        rows = np.flatnonzero(~pending)[:_WITNESSES]
        long, _ = ByMethod(self._rows, Importance(_WITNESS_SAMPLES), 1)(pilots[rows], rows)
        self._invalid_share = long.invalid_share
        allowed = 4 * np.hypot(long.error, quick.error[rows]) + self._rows.tolerance
        misses = np.abs(long.log_integral - quick.log_integral[rows])
        return float(np.mean(~pending) * np.all((misses < allowed) & (long.status == 0)))

    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The figures, and which rows they do not serve."""
        own, count = self._rows, len(observed)
        rows, pending = blank(count, self._invalid_share, "Importance"), np.ones(count, bool)
        quick = Quick.none(count, self._pilots.dimension)
        fits, active = self._fit(observed)
        size = _chunk_size(peaks.BLOCK * self._pilots.footprint)
        for key, blocks in zip(self._keys[1:], _BLOCKS, strict=True):
            if not len(active):
                break
            step = functools.partial(
                _sample, self._pilots, own.losses, self._starts.box, key, np.array(blocks)
            )
            arrays = fits, observed[active], indices[active].astype(np.uint32)
            found, lost, beyond = map_chunks(step, arrays, size, own.tracker("sampling"))
            # The more a posterior bends, the more of it lies in tails that few draws reach.
            unseen = _IN_THE_TAILS * found.bend**2
            error = np.sqrt(found.error**2 + unseen**2 + self._pilots.prior.error**2)
            rows.log_integral[active], rows.error[active] = found.log_evidence, error
            rows.mean_log_likelihood[active] = found.mean_log_likelihood
            quick.fits[active] = found.draws[:, 0]
            set_losses(rows, lost, active)
            done = (found.error <= _AIM * own.tolerance) & (found.effective >= FEWEST_EFFECTIVE)
            is_gaussian = (found.bend < _MOST_BEND) & (unseen < _AIM * own.tolerance) & ~beyond
            pending[active[done & is_gaussian]] = False
            fits, active = _taken(fits, is_gaussian & ~done), active[is_gaussian & ~done]
        return dataclasses.replace(rows, quick=quick), pending

    @functools.cached_property
    def _starts(self) -> peaks.Starts:
        return peaks.draw_starts(self._pilots, self._keys[0])

    def _fit(self, observed: np.ndarray) -> tuple[Any, np.ndarray]:
        """The rows that have one mode, after their fits."""
        pilots, active, parts = self._pilots, np.arange(len(observed)), []
        for rivals, steps in _SEARCHES:
            size = _chunk_size(8 * rivals * (pilots.dimension + 1) * pilots.footprint)
            step = functools.partial(peaks.fit_peaks, pilots, self._starts, rivals, np.array(steps))
            fits, agree = map_chunks(
                step, (observed[active],), size, self._rows.tracker("climbing")
            )
            parts.append((_taken(fits, agree), active[agree]))
            if not len(active := active[~agree]):
                break
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def _chunk_size(footprint: int) -> int:
    return min(room_for(footprint), _MOST_ROWS if on_cpu() else 2**14)


def _taken(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[rows], tree)


@compiled
def _sample(pilots: Any, losses: Losses, *arguments: Any) -> tuple[peaks.Sampled, Array, Array]:
    """With each row's losses, and whether it lies beyond the reach of the prior's map."""
    found = peaks.sample_peaks(pilots, *arguments)
    lost = jax.vmap(lambda draws: losses_at(losses, draws).mean(0))(found.draws)
    return found, lost, pilots.prior.is_beyond_reach(found.draws).any(1)
