"""The modes that a search has met, and how often it has sighted each."""

from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import (
    accumulate,
    joined,
    largest,
    log_sum_exp,
    namespace,
    search_sorted,
    take,
)
from moped_jax.engine.climbing import Peaks
from moped_jax.priors.normal import normal_log_density

SAME_PEAK = 0.5
"""Climbs that end within this many sigma of each other, in each direction, met the same peak."""
_SAME_MODE = 3.0
"""Peaks this close are drawn by one component of a proposal, so they share their sightings."""
_HEAVY = 4.0
"""A mode within this much of the best in ln mass is one of those that carry the evidence."""
_TWIN = 0.5
"""So is one whose ln L is within this of the best, and which differs only in its prior."""


class Modes(NamedTuple):
    """Distinct peaks, heaviest first. In JAX the arrays have a fixed length, and empty slots."""

    peaks: Peaks
    log_copies: Any
    """ln of how many each stands for, under a symmetry."""
    hits: Any
    """The independent starts that led to each peak."""
    sightings: Any
    """Those that led to any peak of its mode."""
    fresh: Any
    """The hits that came from the prior, and owe nothing to another mode."""
    first_met: Any
    """The round in which the search first met its mode."""

    @staticmethod
    def of(
        peaks: Peaks, log_copies: Any = 0, hits: Any = 0, fresh: Any = 0, at: Any = 0
    ) -> "Modes":
        zeros = namespace(peaks.root).zeros(len(peaks.root))
        return Modes(peaks, *(zeros + x for x in (log_copies, hits, hits, fresh, at)))

    @property
    def count(self) -> Any:  # type: ignore[override]
        return (self.peaks.log_density > -np.inf).sum()

    @property
    def whole(self) -> Peaks:
        """Each peak with the mass of all its copies."""
        return self.peaks._replace(log_density=self.peaks.log_density + self.log_copies)

    def is_heavy(self, peaks: Peaks) -> Any:
        best = take(self.peaks, slice(1))
        fit, best_fit = (p.log_density - normal_log_density(p.position) for p in (peaks, best))
        return (peaks.log_mass > best.log_mass - _HEAVY) | (abs(fit - best_fit) < _TWIN)

    def merged(self, new: "Modes", inherited: Any, slots: Any, depth: Any) -> tuple["Modes", Any]:
        """With the ends of some climbs, and ln of the mass of the modes that found no slot.

        Args:
            inherited: The least number of hits of each new peak.
            depth: A peak this far below the best, in ln mass and in ln density, is dropped.
        """
        both, old = joined(self, new), len(self.hits)
        peaks, xp = both.peaks, namespace(both.hits)
        valid, places = peaks.log_mass > -np.inf, xp.arange(len(both.hits))
        heights, dimension = xp.where(valid, peaks.log_density, -np.inf), peaks.position.shape[1]
        # From each new peak to every peak, in sigma for each direction, by the narrower of the two.
        outward = new.peaks.squared_distances(peaks.position)
        apart = xp.sqrt(xp.maximum(outward, peaks.squared_distances(new.peaks.position).T))
        apart = xp.where(valid[old:, None] & valid, apart / dimension**0.5, np.inf)

        same = apart < SAME_PEAK
        rivals = xp.where(same[:, :old], heights[old:, None], -np.inf)
        of_old = xp.where(rivals.max(0) > heights[:old], old + rivals.argmax(0), places[:old])
        of_new = xp.where(valid[old:], xp.where(same, heights, -np.inf).argmax(1), places[old:])
        leaders = xp.concatenate([of_old, of_new])
        leaders = leaders[leaders]
        hits, fresh = (accumulate("add", 0 * x, leaders, x) for x in (both.hits, both.fresh))
        hits = accumulate("max", hits, leaders[old:], inherited * valid[old:])

        levels, near = typical_height(heights, dimension), apart < _SAME_MODE
        to_old = new.hits @ (near & (heights[old:, None] > levels))[:, :old]
        of_mode = near & (heights > levels[old:, None])
        to_new = xp.maximum(of_mode @ both.hits, (same * both.sightings).max(1))
        sightings = xp.maximum(xp.concatenate([self.sightings + to_old, to_new]), hits)
        met = xp.minimum(xp.where(of_mode, both.first_met, np.inf).min(1), new.first_met)
        both = Modes(peaks, both.log_copies, hits, sightings, fresh, joined(self.first_met, met))

        log_mass = both.whole.log_mass
        matters = ~(xp.minimum(log_mass.max() - log_mass, heights.max() - heights) > depth)
        log_mass = xp.where((leaders == places) & matters, log_mass, -np.inf)
        order = largest(log_mass, len(log_mass))
        is_kept = (log_mass[order] > -np.inf) & (places < slots)
        spilled = log_sum_exp(xp.where(is_kept, -np.inf, log_mass[order]))
        size = max(1, is_kept.sum()) if xp is np else old
        kept, is_kept = take(both, order[:size]), is_kept[:size]
        peaks = kept.peaks._replace(log_density=xp.where(is_kept, kept.peaks.log_density, -np.inf))
        return kept._replace(peaks=peaks, hits=is_kept * kept.hits), spilled

    def owners(self, positions: Any, log_densities: Any) -> Any:
        """For each point, the peak whose Gaussian accounts for the density there, or else -1."""
        xp, (centre, height, root) = namespace(positions), self.peaks
        # The nearest peak comes from one matrix product, and its distance is then taken with care.
        precision = root @ root.mT
        pull = (precision @ centre[..., None])[..., 0]
        pairs = (positions[..., None] * positions[:, None]).reshape(len(positions), -1)
        rough = pairs @ precision.reshape(len(root), -1).T - positions @ (2 * pull.T)
        nearest = (rough + xp.where(height > -np.inf, (pull * centre).sum(1), np.inf)).argmin(1)
        squares = take(self.peaks, nearest).squared_distances(positions[:, None])[:, 0]
        misfit = xp.abs(height[nearest] - squares / 2 - log_densities)
        fits = (misfit < 0.5 + squares / 8) & (squares < 30 + 4 * positions.shape[1])
        return xp.where(fits, nearest, -1)

    def sighted(self, owners: Any, is_fresh: Any) -> "Modes":
        """With a hit for each point that has an owner."""
        added = accumulate("add", 0 * self.hits, owners, 1.0 * (owners >= 0))
        hits, sightings = self.hits + added, self.sightings + added
        return self._replace(hits=hits, sightings=sightings, fresh=self.fresh + is_fresh * added)

    def crowd_sightings(self, is_needy: Any) -> Any:
        """What each peak gains from those that were drawn well with no component of their own.

        Had the components left a gap, those would have fallen in it as often as anywhere. So each
        is a sighting of the whole, shared among the peaks of their height that did need one.
        """
        xp, heights = namespace(self.hits), self.whole.log_density
        order = largest(heights, len(heights))
        levels = typical_height(heights, self.peaks.position.shape[1])
        last = xp.maximum(search_sorted(-heights[order], -levels) - 1, 0)
        spare, needy = (x[order].cumsum()[last] for x in ((self.hits > 0) & ~is_needy, is_needy))
        return spare / xp.maximum(needy, 1)


def typical_height(peak_height: Any, dimension: int) -> Any:
    """A ln density that most draws from a mode reach. A peak above it is the mode's equal."""
    return peak_height - (2 + dimension / 2)
