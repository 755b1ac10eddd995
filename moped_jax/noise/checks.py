"""Checks and factorisations that the noise types share.

Concrete input stays on the host, in float64, until it is factored: that compiles nothing, and
keeps digits that float32 would lose. Traced input has no values to check, only shapes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from moped_jax.backend.floats import TURN_ON_FLOAT64, float_type
from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import as_array, as_numbers
from moped_jax.base.unwrapping import unwrapped

_ASYMMETRY = 1e-4  # of sqrt(C_ii C_jj): what a file printed to five digits can have
_TILE = 256  # a tile and its mirror image stay in the cache
_IF_INDEFINITE = "Look for correlations beyond 1, and remove rows that repeat or combine others."
IF_MARGINALISED = (
    "A precision matrix is singular once an offset or a template has been marginalised under a "
    "flat prior, and the data then have no evidence. Use the matrix from before that step, and "
    "give each model the offset as a parameter with a proper prior. If you have only this one, add "
    "numpy.outer(u, u) / s**2 for each unit vector u that it sends to zero, with s far above any "
    "residual along u. That shifts ln Z alike for all models. Do not remove rows."
)


def as_reals(value: Any, argument: str) -> Any:
    """A traced array if ``value`` is traced, or else a finite float64 NumPy array."""
    if is_traced(value):
        return as_array(value, argument)
    with jax.enable_x64(True):
        return as_numbers(value, argument)


def as_positive_vector(value: Any, argument: str) -> Any:
    """Like ``as_reals``, for a vector of positive values."""
    vector = as_reals(value, argument)
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"`{argument}` must be a vector, got shape {vector.shape}. "
            "If every entry is the same, pass numpy.full(length, value)."
        )
    if not is_traced(vector) and vector.min() <= 0:
        raise ValueError(
            f"`{argument}` must be positive, but is {vector.min():g} at index {vector.argmin()}. "
            "Correct or remove that entry."
        )
    return vector


def check_range(scales: Any, argument: str) -> None:
    """Refuse positive scales that would overflow, or flush to zero, in the working precision."""
    limits = np.finfo(float_type())
    if not is_traced(scales) and not (limits.tiny <= scales.min() and scales.max() <= limits.max):
        fix = f" Or: {TURN_ON_FLOAT64}" if limits.bits < 64 else ""
        raise ValueError(f"`{argument}` is outside the range of {limits.dtype}. Rescale it.{fix}")


def as_indices(rows: Any, size: int) -> np.ndarray:
    """The distinct indices that a boolean mask, a list of indices or a slice picks, in order."""
    if is_traced(rows):
        raise TypeError("`rows` sets a shape, so it cannot be traced. Pass a NumPy array.")
    if not isinstance(rows, slice):
        cure = "Say whether to keep those rows, as with `.filled(False)` or `.fillna(False)`."
        rows = np.asarray(unwrapped(rows, "rows", cure)[0])
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "biu"):
            raise TypeError(
                "`rows` must be a boolean mask, a list of integer indices or a slice, "
                f"got {rows.dtype} of shape {rows.shape}."
            )
        rows = rows if rows.size else slice(0)
    try:
        indices = np.arange(size)[rows]
    except IndexError as error:
        raise ValueError(f"`rows` does not fit noise of {size} data points ({error}).") from None
    if indices.size == 0:
        raise ValueError("`rows` selects nothing. Keep at least one row.")
    if (counts := np.bincount(indices)).max() > 1:
        raise ValueError(
            f"`rows` has row {counts.argmax()} more than once, which makes the covariance "
            "singular. If it is a mask of zeros and ones, convert it with .astype(bool)."
        )
    return indices


def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """Zeros aligned to 64 bytes: JAX on a CPU takes such memory over, and copies any other."""
    memory = np.zeros(rows * columns + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: rows * columns].reshape(rows, columns)


def upper_cholesky(value: Any, argument: str, advice: str | None = None) -> Array:
    """The upper triangular R with R^T R = ``value``, a symmetric positive definite matrix.

    Any ``advice`` for one that is singular replaces that for a covariance.
    """
    matrix = as_reals(value, argument)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            f"`{argument}` must be a square matrix, got shape {matrix.shape}. Reshape a flattened "
            "matrix to (n, n); for independent errors use DiagonalNoise."
        )
    if is_traced(matrix):
        return jnp.linalg.cholesky(matrix).T
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        raise ValueError(
            f"`{argument}` is not positive definite: its diagonal is {diagonal.min():g} in row "
            f"{diagonal.argmin()}. Correct or remove that row."
        )
    scales = np.sqrt(diagonal)
    check_range(scales, argument)
    # LAPACK reads the transpose of a row-major array where it lies.
    lower = _symmetrised_upper(matrix, scales, argument).T
    lower, failed_at = lapack.dpotrf(lower, lower=True, clean=False, overwrite_a=True)
    if failed_at:
        raise ValueError(
            f"`{argument}` is not positive definite: the factorisation fails at row "
            f"{failed_at - 1}. {advice or _IF_INDEFINITE}"
        )
    single = getattr(value, "dtype", None) == np.float32
    _check_conditioning(lower, scales, single, argument, advice)
    return jax.device_put(lower.T.astype(float_type(), copy=False))


def _symmetrised_upper(matrix: np.ndarray, scales: np.ndarray, argument: str) -> np.ndarray:
    """The upper triangle of (M + M^T) / 2, checked for asymmetry in the same pass."""
    size = len(matrix)
    upper = aligned_zeros(size, size)
    for top in range(0, size, _TILE):
        for left in range(top, size, _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            tile, mirror = matrix[rows, columns], matrix[columns, rows].T.copy()
            if not np.array_equal(tile, mirror):
                gap = np.abs(tile - mirror) / scales[rows, None] / scales[columns]
                if gap.max() > _ASYMMETRY:
                    i, j = np.add(np.unravel_index(gap.argmax(), gap.shape), (top, left))
                    raise ValueError(
                        f"`{argument}` is asymmetric beyond rounding: [{i}, {j}] is "
                        f"{matrix[i, j]:g} but [{j}, {i}] is {matrix[j, i]:g}. Pass the whole "
                        "symmetric matrix, not a triangle or a factor of it."
                    )
                tile = (tile + mirror) / 2
            upper[rows, columns] = np.triu(tile) if left == top else tile
    return upper


def _check_conditioning(
    lower: np.ndarray, scales: np.ndarray, single: bool, argument: str, advice: str | None
) -> None:
    """Refuse a matrix whose factorisation passed only by the luck of rounding.

    Small pivots miss most such matrices. Inverse iteration finds the least eigenvalue of the
    correlation matrix, whatever the units of the rows, for a few triangular solves.
    """
    size = len(scales)
    vector = np.random.default_rng(0).standard_normal(size)
    for _ in range(2):
        vector *= scales / np.linalg.norm(vector)
        half, _ = lapack.dtrtrs(lower, vector, lower=True)
        vector = scales * lapack.dtrtrs(lower, half, lower=True, trans=1)[0]
    least = 1 / np.linalg.norm(vector)
    rounding = size**0.5 * np.finfo(np.float32).eps if single else 4 * size * np.finfo(float).eps
    if not least > rounding:
        advice = advice or (
            "Remove rows that repeat or combine others, starting with row "
            f"{np.abs(vector).argmax()}" + (", or compute it in float64." if single else ".")
        )
        raise ValueError(
            f"`{argument}` is not positive definite beyond rounding: it is numerically singular "
            f"(an eigenvalue of {least:.1g} at unit diagonal). {advice}"
        )
    if np.finfo(float_type()).eps > 1e-2 * least**0.5:  # the relative error of whitening
        raise ValueError(f"`{argument}` is too close to singular for float32. {TURN_ON_FLOAT64}")
