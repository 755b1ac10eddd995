"""Noise given by the inverse of its covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.linalg import solve_triangular

from moped_jax.backend.tracers import is_traced
from moped_jax.noise.base import Noise
from moped_jax.noise.checks import IF_MARGINALISED, as_indices, as_reals, upper_cholesky
from moped_jax.noise.dense import DenseNoise, gram
from moped_jax.noise.given_units import keep_unit, units_of, with_units


class PrecisionNoise(Noise):
    """Gaussian noise from a positive definite ``precision``, C^-1, which is never inverted."""

    upper: Array  # R, with R^T R = C^-1, so that L = R^-1

    def __init__(self, precision: Any) -> None:
        matrix = keep_unit(self, precision, "precision")
        self.upper = upper_cholesky(matrix, "precision", IF_MARGINALISED)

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
        picked = (np.arange(self.size)[:, None] == as_indices(rows, self.size)).astype(float)
        solve: Any = solve_triangular if is_traced(self) else scipy.linalg.solve_triangular
        columns = solve(as_reals(self.upper, "precision").T, picked, lower=True)
        return with_units(DenseNoise(gram(columns)), units_of(self))
