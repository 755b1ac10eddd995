"""Search for a period as a periodogram does, with several points in every cycle.

At each point the linear parameters are fitted. What the sweeps have seen then serves as a proposal,
for the thousands of faint peaks that could not each have a component.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from moped_jax.comparison.survey.catalogue import SCANNABLE
from moped_jax.comparison.survey.cycles import SEGMENTS, Cycles
from moped_jax.comparison.survey.linear import LinearPart

_SCAN, _HOP = 16, 2
"""Points for each cycle."""
_PIECE = 2**15
_MOST_POINTS = 2**21
_CELLS = 4
"""For each cycle, in a comb."""
_MOST_CELLS = 2**21
_FLOOR = 0.25
"""The share of a comb that stays where the sweeps looked, whatever they saw."""


class Comb:
    """For each of some coordinates, a density that is a constant times the prior in each cell."""

    def __init__(self, coordinates: np.ndarray, edges: list[np.ndarray], masses: list[np.ndarray]):
        self.coordinates, self.edges = coordinates, edges
        self._totals = [np.r_[0, np.cumsum(mass)] / mass.sum() for mass in masses]

    def moved(self, positions: np.ndarray) -> np.ndarray:
        """Draws from the prior, made into draws from the comb."""
        positions = positions.copy()
        for axis, edges, totals in zip(self.coordinates, self.edges, self._totals, strict=True):
            positions[:, axis] = ndtri(np.interp(ndtr(positions[:, axis]), totals, edges))
        return np.clip(positions, -8, 8)

    def cells(self, positions: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.coordinates, self.edges, strict=True)
        return [np.searchsorted(edges[1:-1], ndtr(positions[:, axis])) for axis, edges in pairs]

    def log_gain(self, positions: np.ndarray) -> np.ndarray:
        """ln(density / prior)."""
        parts = zip(self.cells(positions), self.edges, self._totals, strict=True)
        gains = [
            (totals[i + 1] - totals[i]) / (edges[i + 1] - edges[i]) for i, edges, totals in parts
        ]
        return np.log(gains).sum(0)


class Sweep:
    def __init__(self, linear: LinearPart, cycles: Cycles, rng: np.random.Generator):
        self.linear, self._rng, self._points = linear, rng, 0
        self._cycles = cycles.counts.sum(1)
        bounds, edges = np.linspace(0, 1, SEGMENTS + 1), []
        for counts in cycles.counts:
            # Each count is rough, and no part of the prior may be left without points.
            smooth = np.convolve(np.pad(counts, 1, "edge"), [0.25, 0.5, 0.25], "valid")
            totals = np.r_[0, np.cumsum(smooth + counts.mean() / 4)]
            size = int(min(_CELLS * counts.sum(), _MOST_CELLS))
            edges.append(np.interp(np.linspace(0, totals[-1], size + 1), totals, bounds))
        self._even = Comb(cycles.coordinates, edges, [np.ones(len(own) - 1) for own in edges])
        self._heights = [np.full(len(own) - 1, -np.inf) for own in edges]
        """The highest ln(likelihood x prior / density of the sweep) met in each cell."""

    @property
    def is_exhaustive(self) -> bool:
        """Whether scans of the prior alone can be expected to meet every mode."""
        return len(self._cycles) == 1 and len(self.linear.others) <= SCANNABLE

    def scan(self, count: int) -> np.ndarray:
        """So many of the best points of a new sweep of the prior."""
        size = 2 ** round(np.log2(np.clip(_SCAN * self._cycles.max(), _PIECE / 2, _MOST_POINTS)))
        positions = self._spread(size)
        pieces = np.array_split(positions, -(-size // _PIECE))
        fitted, values = map(np.concatenate, zip(*map(self.linear.fitted, pieces), strict=True))
        values -= self._even.log_gain(positions)
        for heights, cells in zip(self._heights, self._even.cells(positions), strict=True):
            np.fmax.at(heights, cells, values)
        self._points += size
        return fitted[np.argpartition(-values, count)[:count]]

    def hop(self, position: np.ndarray, components: np.ndarray) -> np.ndarray:
        """The best point that differs from this in one period and the rest of its component."""
        index = self._rng.integers(len(self._cycles))
        axis = self._even.coordinates[index]
        own = components[components[:, axis]]
        redrawn = self._rng.choice(own) if len(own) else np.arange(len(position)) == axis
        trials = self._spread(int(np.clip(_HOP * self._cycles[index], _PIECE / 8, _PIECE)))
        points = np.where(redrawn, trials, position)
        fitted, values = self.linear.fitted(points)
        return fitted[np.argmax(values)]

    def log_count(self, positions: np.ndarray) -> np.ndarray:
        """ln of the number of draws from the prior that would be as dense as the scans so far."""
        return np.log(self._points) + self._even.log_gain(positions)

    def comb(self) -> Comb:
        """Dense where the scans fitted well."""
        masses = []
        for heights in self._heights:
            # A peak may straddle two cells.
            near = np.logaddexp(heights, np.maximum(np.roll(heights, 1), np.roll(heights, -1)) - 1)
            mass = np.nan_to_num(np.exp(near - near.max()), nan=1)
            masses.append((1 - _FLOOR) * mass + _FLOOR * mass.mean())
        return Comb(self._even.coordinates, self._even.edges, masses)

    def _spread(self, size: int) -> np.ndarray:
        """Quasi-random points, which are evenly spaced in the cycles of each period."""
        from scipy.stats import qmc  # slow to import

        axes = self._even.coordinates
        axes = np.r_[self._rng.permutation(axes), np.setdiff1d(self.linear.others, axes)]
        cube = qmc.Sobol(len(axes), bits=40, rng=self._rng).random_base2((size - 1).bit_length())[
            :size
        ]
        positions = np.zeros((size, self.linear.landscape.dimension))
        positions[:, axes] = ndtri(cube[np.argsort(cube[:, 0])])
        return self._even.moved(positions)
