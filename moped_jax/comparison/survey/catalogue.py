"""The modes that a survey has met, and how often it has sighted each."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp

from moped_jax.comparison.survey.fold import Fold
from moped_jax.comparison.survey.landscape import joined, log_prior
from moped_jax.comparison.survey.symmetry import Symmetry
from moped_jax.integrators.modes.climbing import Peaks
from moped_jax.integrators.modes.missing_mass import typical_height
from moped_jax.integrators.modes.search import SAME_MODE, SAME_PEAK

MOST_MODES = 8192
"""The mass of any further ones is kept as ``spilled``, and counts as missing."""
_NEGLIGIBLE = 25.0
"""A peak this far below the best, in ln mass and in ln density, cannot matter."""
_HEAVY = 4.0
"""A mode within this much of the best in ln mass is one of those that carry the evidence."""
_TWIN = 0.5
_WITNESSES = 16
"""Independent starts that must reach the heavy modes. One lucky find, and the neighbours that it
leads to, say nothing of the rest of the prior."""
SCANNABLE = 5
"""With up to so many parameters, scans of the prior find the modes, each as often as it is wide.
Four times the witnesses then allow for a rival that is far narrower."""
_CROWD = 48
"""So many peaks of one height may be one ridge or rough patch, which a proposal can test."""


class Catalogue:
    """Distinct peaks, heaviest first, with one image standing for all under the symmetry."""

    def __init__(self, symmetry: Symmetry, first: Peaks, swept: bool = False):
        """``swept`` says that the scans have points in every cycle of a period."""
        scanned = first.position.shape[1] <= SCANNABLE and not swept
        self._least_witnesses = _WITNESSES * (4 if scanned else 1)
        self.symmetry, self.spilled = symmetry, -np.inf
        self.fold = Fold(symmetry, first.take(np.argmax(first.log_mass)))
        self.peaks = first.take(slice(0))
        self.hits = np.zeros(0)
        """For each peak, the starts that led to it."""
        self.fresh = np.zeros(0)
        """Of those, the ones that came from the prior and owe nothing to another mode."""
        self.round = 0
        self._first_met = np.zeros(0)
        self.add(first, refold=False)

    def add(self, found: Peaks, hits: Any = 0, fresh: Any = 0, refold: bool = True) -> float:
        """Enter the ends of some climbs. Returns the share of the mass that is in new peaks.

        With ``refold``, a peak that is clearly the heaviest becomes the reference of the fold.
        """
        valid, known = np.isfinite(found.log_mass), len(self.hits)
        found = found.take(valid)
        counts = [
            np.concatenate([old, np.broadcast_to(new, valid.shape)[valid]])
            for old, new in ((self.hits, hits), (self.fresh, fresh))
        ]
        if refold and found.log_mass.max(initial=-np.inf) > self.peaks.log_mass[0] + 0.5:
            self.fold = Fold(self.symmetry, found.take(np.argmax(found.log_mass)))
            self.peaks = self.fold.align_peaks(self.peaks)
        peaks = joined(self.peaks, self.fold.align_peaks(found))

        leaders = _highest_nearby(peaks)
        kept = np.unique(leaders)
        log_mass, heights = peaks.log_mass, peaks.log_density
        gap = np.minimum(log_mass.max() - log_mass, heights.max() - heights)
        kept = kept[gap[kept] < _NEGLIGIBLE]
        kept = kept[np.argsort(-log_mass[kept])]
        self.spilled = logsumexp(np.append(log_mass[kept[MOST_MODES:]], self.spilled))
        kept = kept[:MOST_MODES]
        self.peaks = peaks.take(kept)
        self.hits, self.fresh = (np.bincount(leaders, c, len(leaders))[kept] for c in counts)
        met = np.full(len(leaders), float(self.round))
        np.minimum.at(met, leaders[:known], self._first_met)
        self._first_met = met[kept]
        new = ~np.isin(kept, leaders[:known])
        return float(np.exp(log_mass[kept[new]] - logsumexp(log_mass[kept])).sum())

    def is_witnessed(self) -> bool:
        return bool(self.fresh[self.is_heavy(self.peaks)].sum() >= self._least_witnesses)

    def is_crowded(self) -> bool:
        heights = self.folded().log_density
        level = typical_height(heights[0], self.peaks.position.shape[1])
        return bool(np.sum(heights > level) >= _CROWD)

    def is_heavy(self, peaks: Peaks) -> np.ndarray:
        """Whether each carries the evidence, or fits as well and differs only in its prior."""
        best = self.peaks.take(0)
        gain = peaks.log_density - log_prior(peaks.position)
        gain -= best.log_density - log_prior(best.position)
        return (peaks.log_mass > best.log_mass - _HEAVY) | (np.abs(gain) < _TWIN)

    def folded(self, peaks: Peaks | None = None) -> Peaks:
        """The peaks of the folded posterior, each with the mass of all its images."""
        peaks = self.peaks if peaks is None else peaks
        return peaks._replace(log_density=peaks.log_density + self.fold.log_factor(peaks.position))

    def sightings(self) -> np.ndarray:
        """The hits of each peak, with those of the others in the same mode.

        A mode that half of the search passed over is hard to find, however often it has been met
        since, so it counts as sighted twice at most.
        """
        others, apart = _surroundings(self.peaks)
        heights, dimension = self.peaks.log_density, self.peaks.position.shape[1]
        high = heights[others] > typical_height(heights, dimension)[:, None]
        same = high & (apart < SAME_MODE)
        late = np.all(self._first_met[others] > self.round / 2, 1, where=same)
        return np.minimum(np.sum(self.hits[others] * same, 1), np.where(late, 2, np.inf))

    def owners(self, positions: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
        """For each point, the peak whose Gaussian accounts for the density there, or else -1."""
        positions, count = self.fold.align(positions), len(self.hits)
        near = KDTree(self.peaks.position).query(positions, range(1, 1 + min(8, count)))[1]
        squares = squared_distance(self.peaks.take(near), positions[:, None])
        misfit = np.abs(self.peaks.log_density[near] - squares / 2 - log_densities[:, None])
        fits = (misfit < 0.5 + squares / 8) & (squares < 30 + 4 * positions.shape[1])
        best = np.where(fits, squares, np.inf).argmin(1)
        return np.where(fits.any(1), near[np.arange(len(near)), best], -1)


def squared_distance(peaks: Peaks, positions: np.ndarray) -> np.ndarray:
    """From each peak to its position, in the sigmas of the peak."""
    return np.sum(((positions - peaks.position)[..., None, :] @ peaks.root) ** 2, (-1, -2))


def _highest_nearby(peaks: Peaks) -> np.ndarray:
    """For each end of a climb, the highest of those that met the same peak."""
    others, apart = _surroundings(peaks)
    heights = np.where(apart < SAME_PEAK, peaks.log_density[others], -np.inf)
    leaders = np.where(heights == heights.max(1, keepdims=True), others, len(others)).min(1)
    kept, places = np.unique(leaders, return_inverse=True)
    # Many climbs to one peak fill each other's surroundings, so it takes several passes.
    return leaders if len(kept) == len(leaders) else kept[_highest_nearby(peaks.take(kept))][places]


def _surroundings(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """Each peak's nearest few, itself among them, and how far they are, as in ``SAME_PEAK``."""
    count, dimension = peaks.position.shape
    others = KDTree(peaks.position).query(peaks.position, range(1, 1 + min(8, count)))[1]
    outward = np.sum(((peaks.position[others] - peaks.position[:, None]) @ peaks.root) ** 2, -1)
    inward = [squared_distance(peaks.take(column), peaks.position) for column in others.T]
    return others, np.sqrt(np.maximum(outward, np.transpose(inward)) / dimension)
