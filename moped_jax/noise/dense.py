"""Noise with a full covariance matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from moped_jax.backend.tracers import is_traced
from moped_jax.noise.base import Noise
from moped_jax.noise.checks import as_indices, as_reals, upper_cholesky
from moped_jax.noise.given_units import keep_unit, units_of, with_units


class DenseNoise(Noise):
    """Gaussian noise with any positive definite ``covariance``, C, of shape ``(n, n)``.

    Asymmetry from rounding is averaged out. Nothing is ever added to make C positive definite:
    one that is not raises an error, or gives NaN under ``jit``, ``vmap`` and ``grad``. With the
    axes of a batch or a ``Catalogue`` in front, it holds a covariance for each row.

    Examples:
        >>> noise = mj.DenseNoise([[2.0, 1.0], [1.0, 3.0]])
        >>> noise.size, noise.select([True, False]).size
        (2, 1)
    """

    # L^T in XLA's row-major order is L in LAPACK's column-major order, so solves need no copy.
    # JAX 0.10 sees that. JAX 0.12 copies the factor for each solve, whichever triangle is stored.
    upper: Array

    def __init__(self, covariance: Any) -> None:
        matrix = keep_unit(self, covariance, "covariance")
        factor = _each_factor if np.ndim(matrix) > 2 else upper_cholesky
        self.upper = factor(matrix, "covariance")

    def for_one_data_set(self) -> "DenseNoise":
        if self.upper.ndim > 2:
            raise ValueError(
                f"`covariance` has shape {self.upper.shape}, which is a matrix for each row of a "
                "batch or a Catalogue. For one data set it must be a square matrix."
            )
        return self

    @property
    def size(self) -> int:
        return self.upper.shape[-1]

    def whiten(self, vector: Array) -> Array:
        return solve_triangular(self.upper.T, vector, lower=True)

    def colour(self, vector: Array) -> Array:
        return jnp.matmul(vector, self.upper, precision="highest")

    def log_determinant(self) -> Array:
        return 2 * jnp.log(jnp.diagonal(self.upper)).sum()

    def select(self, rows: Any) -> "DenseNoise":
        """The noise of ``data[rows]``, for a boolean mask, indices or a slice."""
        columns = as_reals(self.upper, "covariance")[:, as_indices(rows, self.size)]
        return with_units(DenseNoise(gram(columns)), units_of(self))


def _each_factor(matrices: Any, argument: str) -> Any:
    """NaN for a matrix that has none, unless none has."""
    if is_traced(matrices):
        return jnp.linalg.cholesky(as_reals(matrices, argument)).mT
    matrices, faults = np.asarray(matrices), []
    factors = np.full(matrices.shape, np.nan)
    for index in np.ndindex(matrices.shape[:-2]):
        try:
            factors[index] = upper_cholesky(matrices[index], argument)
        except ValueError as fault:
            faults.append(fault)
    if faults and np.isnan(factors).all():
        raise faults[0]
    return factors


def gram(columns: Any) -> Any:
    """A^T A, on the host unless A is traced."""
    if is_traced(columns):
        return jnp.matmul(columns.T, columns, precision="highest")
    return np.matmul(columns.T, columns)
