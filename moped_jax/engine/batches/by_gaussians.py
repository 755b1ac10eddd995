"""Rows whose posteriors are narrow and far apart each get a Gaussian of their own."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.devices import on_cpu, present_devices
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.base.chunks import map_chunks
from moped_jax.base.memory import room_for
from moped_jax.engine.arrays import joined, on_host, take
from moped_jax.engine.batches import gaussians
from moped_jax.engine.batches.by_stages import share_confirmed
from moped_jax.engine.batches.rows import Losses, Rows
from moped_jax.engine.dice import Dice
from moped_jax.engine.estimate import Estimate, Unsearched, blank
from moped_jax.engine.stages import ONE_GAUSSIAN, PILOTS
from moped_jax.engine.target import Target

_IN_THE_TAILS = 0.2
"""This times the square of the bend is about what the ridges of an accepted row hold unseen."""


class ByGaussians:
    def __init__(self, rows: Rows):
        self._rows, self._pilots = rows, rows.pilots
        self._invalid_share, self._blocks = np.nan, ONE_GAUSSIAN.blocks[0]
        with on_host():
            self._dice = Dice.of(rows.key, np).split(4 + len(self._blocks))[3:]

    @property
    def serves(self) -> bool:
        return self.share > 0

    @functools.cached_property
    def share(self) -> float:
        """Of the pilots that it accepts. Zero unless a long search gives those the same ln Z."""
        scatters = np.full(PILOTS // 4, np.inf)
        trial = functools.partial(self, scatters=scatters)
        share, self._invalid_share = share_confirmed(self._rows, trial, len(scatters))
        if np.mean(scatters < ONE_GAUSSIAN.even * self._pilots.dimension**0.5) >= 3 / 4:
            self._blocks = ONE_GAUSSIAN.blocks[1]
        return share

    @on_host()
    def __call__(
        self, observed: np.ndarray, indices: np.ndarray, scatters: np.ndarray | None = None
    ) -> tuple[Estimate, np.ndarray]:
        """The figures, and which rows they do not serve. It fills in any ``scatters``."""
        own, count, aim = self._rows, len(observed), ONE_GAUSSIAN.aim * self._rows.tolerance
        rows, pending = blank(count, self._invalid_share, "Importance"), np.ones(count, bool)
        unsearched = Unsearched.none(count, self._pilots.dimension)
        (fits, active), rows.status[:] = self._fit(observed), 0
        size = _chunk_size(ONE_GAUSSIAN.points * self._pilots.footprint)
        variances, drawn = np.zeros((count, 2)), 0
        for dice, blocks in zip(self._dice[1:], self._blocks, strict=True):
            if not len(active):
                break
            step = functools.partial(
                _sample, self._pilots, own.losses, self._starts.box, dice, np.array(blocks)
            )
            arrays = fits, observed[active], indices[active].astype(np.uint32)
            found, lost, beyond = map_chunks(step, arrays, size, own.tracker("one Gaussian"))
            log_evidence, error, _ = found.tally.figures()
            # A heavy weight is not forgotten because the next attempt met none.
            variances[active], drawn = variances[active] + blocks * found.variances, drawn + blocks
            scatter, bend = np.sqrt(variances[active].T / drawn)
            if scatters is not None:
                scatters[active] = scatter
            # The more a posterior bends, the more of it lies in tails that few draws reach.
            unseen = _IN_THE_TAILS * bend**2
            rows.log_integral[active] = log_evidence
            rows.error[active] = np.sqrt(error**2 + unseen**2 + self._pilots.prior.error**2)
            rows.mean_log_likelihood[active] = found.mean_log_likelihood
            rows.fit_variance[active] = found.fit_variance
            unsearched.fits[active] = found.draws[:, 0]
            rows.set_losses(lost, active)
            is_gaussian = (bend < ONE_GAUSSIAN.bend) & (unseen < aim)
            goes_on = (is_gaussian | (drawn == 1)) & (scatter < ONE_GAUSSIAN.scatter[1]) & ~beyond
            is_told = scatter < ONE_GAUSSIAN.scatter[0] * drawn
            done = goes_on & is_gaussian & is_told & (error <= aim)
            pending[active[done]] = False
            fits, active = take(fits, goes_on & ~done), active[goes_on & ~done]
        return dataclasses.replace(rows, unsearched=unsearched), pending

    @functools.cached_property
    def _starts(self) -> gaussians.Starts:
        is_compact = self._rows.lie_within(ONE_GAUSSIAN.compact)
        return gaussians.draw_starts(self._pilots, self._dice[0], is_compact)

    def _fit(self, observed: np.ndarray) -> tuple[Any, np.ndarray]:
        """The rows that have one mode, after their fits."""
        pilots, active, parts = self._pilots, np.arange(len(observed)), []
        for rivals in ONE_GAUSSIAN.rivals:
            size, lanes = _climbing_sizes(pilots, rivals)
            step = functools.partial(gaussians.fit_peaks, pilots, self._starts, rivals, lanes)
            fits, agree = map_chunks(
                step, (observed[active],), size, self._rows.tracker("one Gaussian")
            )
            parts.append((take(fits, agree), active[agree]))
            if not len(active := active[~agree]):
                break
        return joined(*parts)


def _chunk_size(footprint: int) -> int:
    return min(room_for(footprint), ONE_GAUSSIAN.rows if on_cpu() else 2**14)


def _climbing_sizes(pilots: Target, rivals: int) -> tuple[int, int]:
    """The rows in a chunk, and the lanes. Only one CPU gains by fewer lanes than climbs."""
    of_climb, devices = 8 * (pilots.dimension + 1) * pilots.footprint, len(present_devices())
    if devices > 1 or not on_cpu():
        return (size := _chunk_size(rivals * of_climb)), size * rivals * devices
    size = _chunk_size(ONE_GAUSSIAN.hops * pilots.dimension * pilots.footprint // 2)
    size = max(1, size // 2 ** ((rivals - 1).bit_length() - 1))
    return size, min(ONE_GAUSSIAN.lanes, room_for(of_climb))


@compiled
@with_quick_sines
def _sample(pilots: Any, losses: Losses, *arguments: Any) -> tuple[gaussians.Weighed, Array, Array]:
    """With each row's losses, and whether it lies beyond the reach of the prior's map."""
    found = gaussians.sample_peaks(pilots, *arguments)
    lost = jax.vmap(lambda draws: losses(draws).mean(0))(found.draws)
    return found, lost, pilots.prior.is_beyond_reach(found.draws).any(1)
