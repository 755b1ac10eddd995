"""Noise given by the inverse of its covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.linalg import solve_triangular

from moped_jax.inputs import is_traced
from moped_jax.noise.base import Noise
from moped_jax.noise.checks import as_reals, as_rows, upper_cholesky
from moped_jax.noise.dense import DenseNoise, gram


class PrecisionNoise(Noise):
    """Gaussian noise from a positive definite ``precision``, C^-1, which is never inverted."""

    upper: Array  # R, with R^T R = C^-1, so that L = R^-1

    def __init__(self, precision: Any) -> None:
        self.upper = upper_cholesky(precision, "precision")

    @property
    def size(self) -> int:
        return self.upper.shape[-1]

    def whiten(self, vector: Array) -> Array:
        return jnp.matmul(self.upper, vector, precision="highest")

    def colour(self, vector: Array) -> Array:
        return solve_triangular(self.upper.T, vector, lower=True, trans="T")

    def log_determinant(self) -> Array:
        return -2 * jnp.log(jnp.diagonal(self.upper)).sum()

    def select(self, rows: Any) -> DenseNoise:
        """The noise of ``data[rows]``, with the other rows marginalised.

        Cutting the precision matrix itself would instead treat their noise as known.
        """
        units = (np.arange(self.size)[:, None] == as_rows(rows, self.size)).astype(float)
        solve: Any = solve_triangular if is_traced(self) else scipy.linalg.solve_triangular
        return DenseNoise(gram(solve(as_reals(self.upper, "precision").T, units, lower=True)))
