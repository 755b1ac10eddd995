"""Noise that is independent from one data point to the next."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.base.inputs import Shape, as_array
from moped_jax.noise.base import Noise
from moped_jax.noise.checks import as_indices, as_positive_vector, as_reals, check_range
from moped_jax.noise.given_units import keep_unit, units_of, with_units


class DiagonalNoise(Noise):
    """Independent Gaussian noise, from either ``sigma`` or ``variance``, with the data's shape.

    Examples:
        >>> noise = mj.DiagonalNoise(sigma=np.full(20, 0.3))
        >>> noise.sample(jax.random.key(0), (5,)).shape
        (5, 20)
    """

    sigma: Array
    given_shape: Shape | None = eqx.field(static=True, default=None)

    def __init__(self, *, sigma: Any = None, variance: Any = None) -> None:
        if (sigma is None) == (variance is None):
            raise TypeError("Give exactly one of `sigma` (standard deviations) and `variance`.")
        argument, given = ("sigma", sigma) if variance is None else ("variance", variance)
        given = as_reals(keep_unit(self, given, argument), argument)
        self.given_shape = given.shape if given.ndim > 1 else None
        given = as_positive_vector(given.ravel() if given.ndim > 1 else given, argument)
        sigma = given if variance is None else given**0.5
        check_range(sigma, argument)
        self.sigma = as_array(sigma, argument)

    @property
    def size(self) -> int:
        return self.sigma.shape[-1]

    @property
    def image_shape(self) -> Shape | None:
        return self.given_shape

    def whiten(self, vector: Array) -> Array:
        return vector / self.sigma

    def colour(self, vector: Array) -> Array:
        return vector * self.sigma

    def log_determinant(self) -> Array:
        return 2 * jnp.log(self.sigma).sum()

    def select(self, rows: Any) -> "DiagonalNoise":
        """The noise of ``data[rows]``, for a boolean mask, indices or a slice."""
        if self.given_shape is not None and np.shape(rows) == self.given_shape:
            rows = np.ravel(rows)
        sigma = as_reals(self.sigma, "sigma")[as_indices(rows, self.size)]
        return with_units(DiagonalNoise(sigma=sigma), units_of(self))
