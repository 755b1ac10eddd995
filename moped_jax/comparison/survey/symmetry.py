"""Find the changes of sign, and the exchanges of components, that leave a posterior as it is.

They are sought where the prior is a standard normal, which no such change alters. So a symmetry of
the likelihood there is one of the likelihood and the prior together.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from moped_jax.comparison.survey.landscape import Landscape, rounding

_MOST_SIGN_PATTERNS = 5000
_MOST_COMPONENTS = 10
"""Folding k components costs 2^k for each sample. More are left to the search, or flagged."""


class Symmetry(NamedTuple):
    flips: np.ndarray
    """Boolean rows, each marking coordinates whose signs may change together."""
    exchanges: tuple[np.ndarray, ...]
    """For each kind of component, a row of coordinates for each one. The rows may change places."""

    @staticmethod
    def none(dimension: int) -> "Symmetry":
        return Symmetry(np.zeros((0, dimension), bool), ())


def find_symmetry(landscape: Landscape, draws: np.ndarray, rng: np.random.Generator) -> Symmetry:
    """Propose symmetries, and keep those that hold at these posterior draws and at prior draws."""
    points = np.concatenate([draws, rng.normal(size=draws.shape)])
    values = landscape.log_likelihood(points)
    if not np.isfinite(values).any():
        return Symmetry.none(landscape.dimension)

    flips = _sign_patterns(landscape.dimension)
    for point, value in zip(points, values, strict=True):
        if len(flips):
            flips = flips[agree(landscape.log_likelihood(np.where(flips, -point, point)), value)]

    def holds(rows: np.ndarray) -> bool:
        # One swap and one cycle generate every order.
        images = [exchanged(points, rows, order) for order in _generators(len(rows))]
        return bool(
            agree(landscape.log_likelihood(np.concatenate(images)), np.tile(values, 2)).all()
        )

    exchanges: list[np.ndarray] = []
    classes = _alike_coordinates(landscape)
    for members in classes:
        if any(members[0] in rows for rows in exchanges):
            continue
        rows = _components(landscape, members, [c for c in classes if len(c) == len(members)])
        if not any(np.isin(rows, other).any() for other in exchanges) and holds(rows):
            exchanges.append(rows)
    return Symmetry(flips, tuple(exchanges))


def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether two values of ln L are the same, but for rounding and what no evidence would show."""
    return np.isclose(first, second, rtol=rounding(), atol=0.01)


def exchanged(points: np.ndarray, rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    moved = points.copy()
    moved[:, rows] = points[:, rows[order]]
    return moved


def _generators(count: int) -> list[np.ndarray]:
    return [np.r_[1, 0, 2:count], np.roll(np.arange(count), 1)]


def _sign_patterns(dimension: int) -> np.ndarray:
    """All coordinates at once, and every set of one, two and so on, as far as is cheap."""
    patterns, identity = [np.ones((1, dimension), bool)], np.eye(dimension, dtype=bool)
    for size in range(1, dimension):
        if size > 1 and sum(map(len, patterns)) + math.comb(dimension, size) > _MOST_SIGN_PATTERNS:
            break
        subsets = list(itertools.combinations(range(dimension), size))
        patterns.append(identity[subsets].max(1))
    return np.concatenate(patterns)


_LEVELS = np.array([-0.63, 0.29, 0.87])
"""Where all coordinates have one value, every exchange leaves the point in place."""


def _alike_coordinates(landscape: Landscape) -> list[np.ndarray]:
    """Sets of coordinates that, moved one at a time from such a point, change ln L alike."""
    dimension = landscape.dimension
    points = _LEVELS[:, None, None] - 0.41 * np.eye(dimension)
    effects = landscape.log_likelihood(points.reshape(-1, dimension)).reshape(-1, dimension)
    alike = np.isclose(effects[:, None], effects[..., None], rtol=rounding(), atol=0).all(0)
    first = alike.argmax(1)
    classes = [np.flatnonzero(first == index) for index in np.unique(first)]
    return [members for members in classes if 2 <= len(members) <= _MOST_COMPONENTS]


def _components(landscape: Landscape, members: np.ndarray, classes: list[np.ndarray]) -> np.ndarray:
    """Pair each of these coordinates with its own in the other sets: a height with its position.

    Moving two coordinates of one component has another effect than moving one of each of two.
    """
    columns, others = [members], [c for c in classes if c is not members]
    identity, count = np.eye(landscape.dimension), len(members)
    for column in columns:  # grows, as a coordinate may meet the first only through another
        unpaired = []
        for other in others:
            moves = 0.53 * identity[column, None] - 0.41 * identity[other]
            points = (_LEVELS[:, None, None, None] + moves).reshape(-1, landscape.dimension)
            effects = landscape.log_likelihood(points).reshape(-1, count, count)
            effects = np.nan_to_num(effects, neginf=0, posinf=0)
            contrast = np.ptp(effects, axis=(1, 2)) / (np.abs(effects).max((1, 2)) + 1e-300)
            table = effects[contrast.argmax()]
            own = table[0, np.abs(table[0] - np.median(table[0])).argmax()]
            mates = np.abs(table - own).argmin(1)
            if contrast.max() > rounding() and len(set(mates)) == count:
                columns.append(other[mates])
            else:
                unpaired.append(other)
        others = unpaired
    return np.stack(columns, 1)
