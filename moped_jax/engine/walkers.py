"""Walkers start from the prior. Each redraws a few of its parameters, climbs, and moves if that is
better. That assembles a model of many components one component at a time."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import namespace, select, take
from moped_jax.engine.climbing import Peaks
from moped_jax.engine.dice import Dice
from moped_jax.engine.modes import SAME_PEAK, Modes
from moped_jax.engine.stages import CLIMBS
from moped_jax.engine.symmetry import Symmetry
from moped_jax.priors.normal import normal_cdf

_MOST_SWAPS = 4096
_GUIDED = np.arange(CLIMBS) < CLIMBS // 4
"""These start each round from a known mode, to look for its neighbours."""


class Walkers(NamedTuple):
    position: Any
    log_mass: Any
    """-inf for one that starts anew."""
    stale: Any
    """The rounds since it last moved."""

    @staticmethod
    def new(xp: Any, dimension: int) -> "Walkers":
        return Walkers(xp.zeros((CLIMBS, dimension)), xp.zeros(CLIMBS) - np.inf, xp.zeros(CLIMBS))

    def guided(self, modes: Modes, dice: Dice) -> "Walkers":
        known = take(modes.peaks, dice.by_weight(modes.whole.log_mass / 2, CLIMBS // 4))
        known = take(known, np.arange(CLIMBS) % (CLIMBS // 4))
        return select(_GUIDED, Walkers(known.position, known.log_mass, self.stale), self)

    def hops(self, drawn: Any, symmetry: Symmetry, shapes: tuple, dice: Dice) -> tuple[Any, Any]:
        """For each, points that differ from it in a few places, and a handicap for each point.

        The best point is often the old one again, or in the widest basin, so the handicaps vary.
        """
        xp, (_, count, dimension), dices = namespace(drawn), drawn.shape, dice.split(6)
        # Half keep to one choice of places. For the others, the best is where least is lost.
        chance = dices[0].uniform(CLIMBS, count, dimension + 1)
        chance = select(np.arange(CLIMBS) % 2 == 0, chance[:, :1] + 0 * chance, chance)
        chance, pick = chance[..., 1:], (chance[..., 0] * 2**20).astype(int)
        more = dices[1].choice([0, 0, 1, 1, 2], CLIMBS, 1, 1) / dimension
        few = chance <= xp.maximum(chance.min(2, keepdims=True), more)
        guessed = xp.asarray(masks := _likely_components(dimension, shapes))[pick % len(masks)]
        found = symmetry.component == pick[..., None] % xp.maximum(symmetry.components, 1)
        whole = xp.where(symmetry.components > 0, found, guessed)
        is_new = (self.log_mass == -np.inf)[:, None]
        is_redrawn = select(dices[2].uniform(CLIMBS) < 5 / 8, whole, few) | is_new[..., None]
        drawn = drawn * dices[3].choice([1, 1, 1, 2], CLIMBS, 1, 1)
        points = xp.where(is_redrawn, drawn, self.position[:, None])

        distance = xp.abs(normal_cdf(points) - normal_cdf(self.position)[:, None]).max(2)
        is_near = (distance < 10 ** (1.6 * dices[4].uniform(CLIMBS, 1) - 2)) & ~is_new
        is_spare = xp.arange(count) >= dices[5].choice([1, 16, count, count, count], CLIMBS, 1)
        return points, xp.where(is_near, -np.inf, 0) - 1e4 * is_spare

    def after(self, found: Peaks, modes: Modes) -> tuple["Walkers", Any, Any]:
        """Once their hops have climbed. Also which ends are hits, and which of those are fresh."""
        xp, dimension = namespace(found.root), self.position.shape[1]
        squares = found.squared_distances(self.position[:, None])[:, 0]
        is_hit = (self.log_mass == -np.inf) | (squares > SAME_PEAK**2 * dimension)
        is_better = is_hit & (found.log_mass > self.log_mass + 0.5)
        moved = Walkers(found.position, found.log_mass, 0 * self.stale)
        moved = select(is_better, moved, self._replace(stale=self.stale + 1))
        # One that has arrived makes way for another witness. The guided ones go on from there.
        is_done = (is_better & modes.is_heavy(found)) | (moved.stale >= 2 * dimension)
        moved = moved._replace(log_mass=xp.where(is_done, -np.inf, moved.log_mass))
        return moved, is_hit, is_better & ~_GUIDED


@functools.cache
def _likely_components(dimension: int, shapes: tuple) -> np.ndarray:
    """Masks of coordinates that may make up one component, such as a line's height and position.

    They lie side by side, or at one place in vectors that do.
    """
    groups = {
        tuple(range(start, start + stride * count, stride))
        for count in (1, 2, 3)
        for stride in {1, max(1, dimension // count), *(max(1, math.prod(s)) for s in shapes)}
        for start in range(dimension - stride * (count - 1))
    }
    return np.array([np.isin(range(dimension), group) for group in sorted(groups)])


@functools.cache
def likely_swaps(size: int, shapes: tuple) -> np.ndarray:
    """Orders of so many numbers, each of which exchanges two likely components of one pattern."""
    groups = [np.flatnonzero(mask) for mask in _likely_components(size, shapes)]
    orders = [np.arange(size)]
    for first, second in itertools.combinations(groups, 2):
        is_alike = len(first) == len(second) and np.ptp(second - first) == 0
        if len(orders) == _MOST_SWAPS:
            break
        if is_alike and not set(first) & set(second):
            orders.append(np.arange(size))
            orders[-1][first], orders[-1][second] = second, first
    return np.array(orders)
