"""A distribution over the cycles of a period: a constant times the prior in each of many cells.

Scans draw from an even one, with several points in every cycle, as a periodogram does. What they
have seen then serves as a proposal, for the thousands of faint peaks that could not each have a
component.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from moped_jax.engine.arrays import accumulate, namespace, ndtr, ndtri, search_sorted

_CELLS, _MOST_CELLS = 4, 2**21
"""For each cycle, and in all."""
_FLOOR = 0.25
"""The share of a proposal that stays where the scans looked, whatever they saw."""


class Comb(eqx.Module):
    axes: tuple[int, ...] = eqx.field(static=True)
    cycles: int = eqx.field(static=True)
    """Along the axis that has the most."""
    edges: tuple[Any, ...]
    """Of the cells along each axis, as quantiles of the prior."""
    totals: tuple[Any, ...]
    """The comb's own quantiles there."""

    @staticmethod
    def even(axes: np.ndarray, counts: np.ndarray) -> "Comb":
        """From the number of cycles in each of some equal shares of each axis's prior."""
        edges = []
        for own in counts:
            # Each count is rough, and no part of the prior may be left without points.
            smooth = np.convolve(np.pad(own, 1, "edge"), [0.25, 0.5, 0.25], "valid")
            totals = np.r_[0, np.cumsum(smooth + own.mean() / 4)]
            places = np.linspace(0, totals[-1], int(min(_CELLS * own.sum(), _MOST_CELLS)) + 1)
            edges.append(np.interp(places, totals, np.linspace(0, 1, len(totals))))
        even = tuple(np.linspace(0, 1, len(own)) for own in edges)
        return Comb(tuple(axes.tolist()), int(counts.sum(1).max()), tuple(edges), even)

    def placed(self, positions: Any, cube: Any) -> Any:
        """With their periods at the comb's quantiles in ``cube``, which has the same columns."""
        xp = namespace(positions)
        for axis, edges, totals in zip(self.axes, self.edges, self.totals, strict=True):
            own = xp.clip(ndtri(xp.interp(cube[:, axis], totals, edges)), -8, 8)
            positions = xp.where(np.arange(cube.shape[1]) == axis, own[:, None], positions)
        return positions

    def log_gain(self, positions: Any) -> Any:
        """ln(density / prior)."""
        parts = zip(self._cells(positions), self.edges, self.totals, strict=True)
        log = namespace(positions).log
        return sum(
            log((own[i + 1] - own[i]) / (edges[i + 1] - edges[i])) for i, edges, own in parts
        )

    def unseen(self, xp: Any) -> tuple[Any, ...]:
        return tuple(xp.full(len(edges) - 1, -np.inf, float) for edges in self.edges)

    def seen(self, heights: tuple[Any, ...], positions: Any, values: Any) -> tuple[Any, ...]:
        """The highest ln(likelihood x prior / density of the comb) met in each cell."""
        values, cells = values - self.log_gain(positions), self._cells(positions)
        return tuple(accumulate("max", *pair, values) for pair in zip(heights, cells, strict=True))

    def following(self, heights: tuple[Any, ...]) -> "Comb":
        """Dense where the scans fitted well."""
        xp, totals = namespace(*heights), []
        for own in heights:
            # A peak may straddle two cells.
            near = xp.logaddexp(own, xp.maximum(xp.roll(own, 1), xp.roll(own, -1)) - 1)
            mass = xp.nan_to_num(xp.exp(near - near.max()), nan=1)
            total = ((1 - _FLOOR) * mass + _FLOOR * mass.mean()).cumsum()
            totals.append(xp.concatenate([xp.zeros(1), total / total[-1]]))
        return dataclasses.replace(self, totals=tuple(totals))

    def _cells(self, positions: Any) -> list[Any]:
        pairs = zip(self.axes, self.edges, strict=True)
        return [search_sorted(edges[1:-1], ndtr(positions[:, axis])) for axis, edges in pairs]
