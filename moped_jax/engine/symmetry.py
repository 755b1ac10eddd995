"""Find the changes of sign, and the exchanges of components, that leave a posterior as it is.

They are sought where the prior is a standard normal, which no such change alters. So a symmetry of
the likelihood there is one of the likelihood and the prior together.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.engine.arrays import inverse_lower, namespace
from moped_jax.engine.climbing import Peaks
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import Evaluator

_MOST_PATTERNS = 1000
_LEVELS = np.array([-0.63, 0.29, 0.87])
"""Where all coordinates have one value, every exchange leaves the point in place."""


class Symmetry(NamedTuple):
    flips: Any
    """Boolean rows, each marking coordinates whose signs may change together, or none."""
    component: Any
    """For each coordinate, the number of its exchangeable component, or -1."""
    mates: Any
    """``[i, c]``: the coordinate that plays the part of coordinate i in component c."""

    @staticmethod
    def none(xp: Any, dimension: int) -> "Symmetry":
        flips = xp.zeros(_sign_patterns(dimension).shape, bool)
        return Symmetry(flips, xp.full(dimension, -1, int), xp.zeros((dimension, dimension), int))

    @property
    def components(self) -> Any:
        return self.component.max() + 1

    def sources(self, orders: Any) -> Any:
        """The coordinates to read, so that component c of each point is its old ``orders[c]``."""
        xp = namespace(orders)
        own = xp.arange(len(self.component))
        return xp.where(self.component >= 0, self.mates[own, orders[:, self.component]], own)


def find_symmetry(model: Evaluator, best: Peaks, dice: Dice) -> Symmetry:
    """A proposal, from values of ln L alone. It must still be tested at every mode."""
    xp, dimension, patterns = model.xp, model.dimension, _sign_patterns(model.dimension)
    normals = dice.normal(2, 2, dimension)
    points = xp.concatenate([best.position + normals[0] @ inverse_lower(best.root), normals[1]])
    flipped = xp.where(np.r_[np.zeros((1, dimension), bool), patterns][:, None], -points, points)
    nudged = _LEVELS[:, None, None] - 0.41 * np.eye(dimension + 1, dimension)
    values = model.log_likelihood(
        xp.concatenate([x.reshape(-1, dimension) for x in (flipped, nudged)])
    )
    signs, effects = values[: 4 * len(flipped)].reshape(-1, 4), values[4 * len(flipped) :]
    flips = patterns & (agree(signs[1:], signs[0]).all(1) & xp.isfinite(signs[0]).any())[:, None]

    # Coordinates that change ln L alike play one part, each in the component of its rank.
    effects = effects.reshape(len(_LEVELS), -1)
    alike = xp.isclose(effects[:, None], effects[..., None], rtol=rounding(), atol=0).all(0)
    alike = alike[:-1, :-1] & ~alike[-1, :-1]
    sizes, rank = alike.sum(1), xp.tril(alike, -1).sum(1)
    component = xp.where((sizes == sizes.max()) & (sizes > 1), rank, -1)
    mates = (alike[:, None] & (rank == xp.arange(dimension)[:, None])).argmax(2)
    return Symmetry(flips, component, mates)


def rounding() -> float:
    """The share by which two values of ln L may differ, and yet be the same but for rounding."""
    return float(np.finfo(float_type()).eps) ** 0.7


def agree(first: Any, second: Any) -> Any:
    """Whether two values of ln L are the same, but for rounding and what no evidence would show."""
    return namespace(first).isclose(first, second, rtol=rounding(), atol=0.01)


@functools.cache
def _sign_patterns(dimension: int) -> np.ndarray:
    """All coordinates at once, and every set of one, two and so on, as far as is cheap."""
    patterns, identity = [np.ones((1, dimension), bool)], np.eye(dimension, dtype=bool)
    for size in range(1, dimension):
        if size > 1 and sum(map(len, patterns)) + math.comb(dimension, size) > _MOST_PATTERNS:
            break
        patterns.append(identity[list(itertools.combinations(range(dimension), size))].max(1))
    return np.concatenate(patterns)
