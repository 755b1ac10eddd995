"""Where a set of points has been, and so where a search among them has looked."""

from typing import Any, NamedTuple

import numpy as np
import scipy


class Neighbourhood(NamedTuple):
    """Within ``radius`` of a point, and not beyond them all along any axis or principal axis.

    The first finds a hole or a bend. The second finds a flat side, in any number of dimensions.
    """

    points: Any
    radius: Any
    directions: Any
    low: Any
    high: Any

    def holds(self, x: Any) -> Any:
        """In NumPy or in JAX."""
        is_near = ((x[..., None, :] - self.points) ** 2).sum(-1).min(-1) <= self.radius**2
        along = x @ self.directions
        return is_near & ((self.low <= along) & (along <= self.high)).all(-1)


def neighbourhood_of(points: np.ndarray, radius: float) -> Neighbourhood:
    centred = points - points.mean(0)
    directions = np.c_[np.eye(points.shape[1]), np.linalg.eigh(centred.T @ centred)[1]]
    along = points @ directions
    margin = 0.1 * np.ptp(along, axis=0) + 1e-4
    low, high = along.min(0) - margin, along.max(0) + margin
    return Neighbourhood(points, np.array([radius]), directions, low, high)


def gaps_between(points: np.ndarray) -> np.ndarray:
    """From each to its nearest neighbour."""
    return scipy.spatial.cKDTree(points).query(points, [2])[0][:, 0]
