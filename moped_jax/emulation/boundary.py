"""Where a code fails: a support vector machine between the calls that failed and the rest."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import linalg

_PLANE, _CURVE, _KINK = 100.0, 100.0, 0.1
"""The weights in the kernel. A flat or gently curved edge is the simplest, but any can be had."""
_CURVE_WIDTH = 5.0
_SOFTNESS = 1e-4


class Boundary(NamedTuple):
    """Its value is 1 or more at the calls that worked, and -1 or less at those that failed."""

    spread: Any
    centres: Any
    weights: Any

    def __call__(self, x: Any) -> Any:
        return _kernel(x / self.spread, self.centres) @ self.weights


def fit_boundary(x: np.ndarray, works: np.ndarray, spread: np.ndarray) -> Boundary:
    scaled, signs = x / spread, np.where(works, 1.0, -1.0)
    matrix = np.array([_kernel(row, scaled) for row in scaled])
    norms = signs / np.sqrt(np.diagonal(matrix))  # or remote points would swamp the others
    matrix = (matrix + _SOFTNESS * np.eye(len(x))) * np.outer(norms, norms)
    root = linalg.cholesky(matrix + 1e-12 * np.eye(len(x)))
    wanted = linalg.solve_triangular(root, np.abs(norms), trans="T")
    weights = scipy.optimize.nnls(root, wanted, maxiter=100 * len(x))[0] * norms
    kept = np.flatnonzero(weights)
    spare = max(64, 2 ** (len(kept) - 1).bit_length()) - len(kept)
    return Boundary(
        spread, np.pad(scaled[kept], ((0, spare), (0, 0))), np.pad(weights[kept], (0, spare))
    )


def _kernel(x: Any, centres: Any) -> Any:
    square = ((x - centres) ** 2).sum(-1)
    kink = (x**2).sum() ** 0.5 + (centres**2).sum(-1) ** 0.5 - square**0.5
    return _PLANE * (1 + centres @ x) + _CURVE / (1 + square / _CURVE_WIDTH**2) + _KINK * kink
