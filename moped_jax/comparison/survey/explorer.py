"""A search for modes that learns from those that it has found. Each round tries four things.

- Walkers start from the prior. Each redraws a few of its parameters, climbs, and moves if that is
  better, which assembles a model of many components one component at a time.
- A scan of the prior climbs from its best points that no known mode accounts for.
- Leaps apply, to one mode, the shift, swap or change of sign that leads from a second to a third.
  They fill in lattices of modes, and symmetries that the prior does not share.
- A scan within the modes looks for narrower peaks.

Where a coordinate runs through many cycles, the scans and the walkers' hops are sweeps of it.
"""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtr, softmax

from moped_jax.comparison.survey.catalogue import SCANNABLE, Catalogue, squared_distance
from moped_jax.comparison.survey.landscape import CLIMBS, Landscape, log_prior
from moped_jax.comparison.survey.sweep import Sweep
from moped_jax.comparison.survey.symmetry import Symmetry
from moped_jax.integrators.modes.search import SAME_PEAK

_HOPS = 128
"""The points that each walker tries, of which it climbs from one."""
_SCAN = 8192
_LEAPS = 512
_EXAMINED = 1024
"""Of a scan's best points, so many are set against the known modes."""
_GUIDED = CLIMBS // 4
"""These walkers start each round from a known mode, to look for its neighbours."""
_NEWS = 0.002
"""A scan whose new peaks hold this share of the mass has paid for the next."""


class Explorer:
    def __init__(
        self,
        landscape: Landscape,
        sweep: Sweep | None,
        catalogue: Catalogue,
        rng: np.random.Generator,
    ):
        self.landscape, self.sweep, self.catalogue, self.rng = landscape, sweep, catalogue, rng
        self._walkers = catalogue.peaks.take(np.zeros(CLIMBS, int))
        self._restarting = np.arange(CLIMBS) >= _GUIDED
        self._stale = np.zeros(CLIMBS, int)
        self._scans_pay = True
        self._component_masks = _component_masks(landscape, catalogue.symmetry)

    def step(self) -> None:
        self.catalogue.round += 1
        swept = self.sweep is not None and self.sweep.is_exhaustive
        if not swept:
            self._walk()
        scannable = swept or self.landscape.dimension <= SCANNABLE
        if scannable or self._scans_pay or self.catalogue.round % 4 == 1:
            self._scan()

    def _known(self, count: int) -> np.ndarray:
        """Indices of known modes, drawn evenly enough to reach the light ones."""
        chances = softmax(self.catalogue.peaks.log_mass / 2)
        return self.rng.choice(len(chances), count, p=chances)

    def _walk(self) -> None:
        catalogue, walkers, dimension = self.catalogue, self._walkers, self.landscape.dimension
        for field, known in zip(walkers, catalogue.peaks.take(self._known(_GUIDED)), strict=True):
            field[:_GUIDED] = known
        walkers.log_density[self._restarting] = -np.inf
        hops = self._hops()
        if self.sweep is not None:
            # Mostly those that are still far from the top, as they lack a component.
            chances = np.where(catalogue.is_heavy(walkers), 1 / 4, 3 / 4)
            rows = np.flatnonzero((self.rng.random(CLIMBS) < chances) | self._restarting)
            starts = np.where(self._restarting[:, None], hops, walkers.position)
            hops[rows] = [self.sweep.hop(starts[row], self._component_masks) for row in rows]
        found = self.landscape.climb(hops)
        valid = np.isfinite(found.log_mass)
        aligned = catalogue.fold.align_peaks(found.take(valid))
        squares = squared_distance(aligned, catalogue.fold.align(walkers.position[valid]))
        moved = valid.copy()
        moved[valid] = self._restarting[valid] | (squares > SAME_PEAK**2 * dimension)
        better = moved & (found.log_mass > walkers.log_mass + 0.5)
        fresh = better & ~catalogue.is_heavy(walkers) & (np.arange(CLIMBS) >= _GUIDED)
        catalogue.add(found, moved, fresh)

        for field, new in zip(walkers, found, strict=True):
            field[better] = new[better]
        self._stale = np.where(better, 0, self._stale + 1)
        # One that has arrived makes way for another witness. The guided ones go on from there.
        done = catalogue.is_heavy(walkers) | (self._stale >= 2 * dimension)
        self._restarting = (done | ~np.isfinite(walkers.log_mass)) & (np.arange(CLIMBS) >= _GUIDED)

    def _hops(self) -> np.ndarray:
        """For each walker, the best of some points that differ from it in a few places."""
        rng, position, dimension = self.rng, self._walkers.position, self.landscape.dimension
        shape = CLIMBS, _HOPS, dimension
        redrawn = rng.random(shape).argsort(2) < rng.choice([1, 1, 2, 2, 3], (CLIMBS, 1, 1))
        by_component = CLIMBS * 5 // 8
        redrawn[:by_component] = rng.choice(self._component_masks, (by_component, _HOPS))
        # Half keep to one choice of places. For the others, the best is where least is lost.
        redrawn[::2] = redrawn[::2, :1]
        redrawn = rng.permutation(redrawn) | self._restarting[:, None, None]
        scale = rng.choice([1, 1, 1, 2], (CLIMBS, 1, 1))
        normals = scale * rng.normal(size=shape)
        points = np.where(redrawn, normals, position[:, None])
        values = self.landscape.log_posterior(points.reshape(-1, dimension)).reshape(CLIMBS, -1)
        # The best point is often the old one again, or in the widest basin, so the choice varies.
        distance = np.abs(ndtr(points) - ndtr(position)[:, None]).max(2)
        least = 10 ** rng.uniform(-2, -0.4, (CLIMBS, 1)) * ~self._restarting[:, None]
        allowed = (distance >= least) & np.isfinite(values)
        allowed &= allowed.cumsum(1) <= rng.choice([1, 16, _HOPS, _HOPS, _HOPS], (CLIMBS, 1))
        return points[np.arange(CLIMBS), np.where(allowed, values, -np.inf).argmax(1)]

    def _scan(self) -> None:
        catalogue, landscape = self.catalogue, self.landscape
        prior = self.rng.normal(size=(_SCAN, landscape.dimension))
        # A good fit can outweigh the rest from far out in the prior's tails.
        prior[::4] *= self.rng.choice([1, 2, 4], prior[::4].shape, p=[0.5, 0.25, 0.25])
        if self.sweep is not None:
            prior = np.concatenate([prior[:_EXAMINED], self.sweep.scan(_EXAMINED)])
        leaps = self._unaccounted(self._leaps(), CLIMBS // 2, fresh=False)
        inside, inherited = self._inside(CLIMBS // 8)
        drawn = self._unaccounted(prior, CLIMBS - len(leaps) - len(inside), fresh=True)
        found = landscape.climb(np.concatenate([inside, leaps, drawn]))
        # A new peak within a mode is as easy to find as the mode. An old one gains nothing by it.
        within = found.take(slice(len(inside)))
        inherited *= catalogue.owners(within.position, within.log_density) < 0
        hits = np.r_[inherited, np.ones(len(leaps) + len(drawn))]
        from_prior = np.arange(len(hits)) >= len(hits) - len(drawn)
        news = catalogue.add(found, hits, from_prior)
        self._scans_pay = news > _NEWS or catalogue.is_heavy(found)[len(inside) :].mean() > 0.1

    def _unaccounted(self, points: np.ndarray, count: int, fresh: bool) -> np.ndarray:
        """The best points that no mode accounts for. Those that beat them are sightings."""
        if not len(points):
            return points
        values = self.landscape.log_likelihood(points)
        best = np.argsort(-values)[:_EXAMINED]
        points, values = points[best], values[best] + log_prior(points[best])
        owners = self.catalogue.owners(points, values)
        reached = np.cumsum(owners < 0) <= count
        sightings = np.bincount(owners[reached & (owners >= 0)], minlength=len(self.catalogue.hits))
        self.catalogue.hits += sightings
        self.catalogue.fresh += fresh * sightings
        return points[reached & (owners < 0)]

    def _inside(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points of the modes that most exceed their Gaussians, and the hits of those modes."""
        parents = np.repeat(self._known(32), _SCAN // 32)
        peaks = self.catalogue.peaks.take(parents[:: _SCAN // 32])
        normals = self.rng.normal(size=(32, _SCAN // 32, self.landscape.dimension))
        normals[::4] *= 2.5
        points = peaks.position[:, None] + normals @ np.linalg.inv(peaks.root)
        points = points.reshape(_SCAN, -1)
        excess = self.landscape.log_posterior(points) + np.sum(normals**2, 2).ravel() / 4
        best = np.argsort(self.catalogue.peaks.log_density[parents] - excess)[:count]
        return points[best], self.catalogue.hits[parents[best]] / count

    def _leaps(self) -> np.ndarray:
        """Made among the parameters, where a period or an exchange is the same for any prior."""
        triples = self._known(3 * _LEAPS).reshape(-1, 3)
        triples = triples[(triples[:, 2] != triples[:, 0]) & (triples[:, 2] != triples[:, 1])]
        if not len(triples):
            return np.zeros((0, self.landscape.dimension))
        used, places = np.unique(triples, return_inverse=True)
        parameters = self.landscape.parameters(self.catalogue.peaks.position[used])
        start, after, before = parameters[places.reshape(triples.shape).T]
        leaps = start + after - before
        for index in range(0, len(leaps), 2):
            old, new = np.abs(before[index]), np.abs(after[index])[:, None]
            costs = np.nan_to_num(np.abs(new - old) / (new + old + 1e-300))
            # Among equal values, a parameter stays where it is.
            sources = linear_sum_assignment(costs - 1e-3 * np.eye(len(old)))[1]
            leaps[index] = np.sign(after[index] * before[index, sources]) * start[index, sources]
        return self.landscape.positions(leaps)


def _component_masks(landscape: Landscape, symmetry: Symmetry) -> np.ndarray:
    """Masks of coordinates that may make up one component, such as a line's height and position.

    With no symmetry to tell, they lie side by side, or at one place in vectors that do.
    """
    dimension = landscape.dimension
    groups = [row for rows in symmetry.exchanges for row in rows]
    sizes = {math.prod(shape) for shape in landscape.target.prior.shapes}
    groups = groups or [
        start + stride * np.arange(count)
        for count in (1, 2, 3)
        for stride in sorted({1, max(1, dimension // count), *sizes})
        for start in range(dimension - stride * (count - 1))
    ]
    return np.unique([np.isin(range(dimension), group) for group in groups], axis=0)
