"""Independent noise plus a few modes that all data points share."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import as_array
from moped_jax.noise.base import Noise
from moped_jax.noise.checks import aligned_zeros, as_indices, as_reals
from moped_jax.noise.diagonal import DiagonalNoise
from moped_jax.noise.given_units import keep_unit, units_of, with_units

_CHUNK = 4096  # rows factored at a time, so that the modes are never copied whole


class LowRankNoise(Noise):
    """Gaussian noise with C = D + U U^T, in O(n r) memory.

    The diagonal D comes from either ``sigma`` or ``variance``, of shape ``(n,)``. ``factor`` is
    U, of shape ``(n, r)``. Its columns need not be independent.
    """

    # With V = D^-1/2 U and K K^T = I + V^T V, one factor of C is D^1/2 (I + V (I + K)^-1 V^T).
    # K is invertible and smooth in V whatever the rank of V, as singular vectors are not.
    diagonal: DiagonalNoise
    modes: Array  # V
    core: Array  # K, lower triangular

    def __init__(self, *, sigma: Any = None, variance: Any = None, factor: Any) -> None:
        self.diagonal = DiagonalNoise(sigma=sigma, variance=variance)
        factor = keep_unit(self, factor, "factor")
        for of_factor, of_diagonal in itertools.product(units_of(self), units_of(self.diagonal)):
            of_diagonal.check_against("factor", of_factor.unit)
        with_units(self, units_of(self.diagonal))
        sigma, factor = as_reals(self.diagonal.sigma, "sigma"), as_reals(factor, "factor")
        if factor.ndim != 2 or len(factor) != len(sigma):
            raise ValueError(
                f"`factor` must have shape ({len(sigma)}, r), one column for each mode, got "
                f"{factor.shape}. Transpose it, or write a single mode as mode[:, None]."
            )
        # QR of V stacked on I gives K without squaring V, which would drown I for strong modes.
        upper: Any = np.eye(factor.shape[1])
        if is_traced((sigma, factor)):
            self.modes = jnp.divide(factor, sigma[:, None])
            upper = jnp.linalg.qr(jnp.vstack([self.modes, upper]), mode="r")
        else:
            modes = np.divide(factor, sigma[:, None], out=aligned_zeros(*factor.shape))
            for start in range(0, len(modes), _CHUNK):
                upper = np.linalg.qr(np.vstack([modes[start : start + _CHUNK], upper]), mode="r")
            self.modes = jax.device_put(modes.astype(float_type(), copy=False))
        self.core = as_array(upper.T * (1 - 2 * (upper.diagonal() < 0)), "factor")

    @property
    def size(self) -> int:
        return self.diagonal.size

    def whiten(self, vector: Array) -> Array:
        scaled = self.diagonal.whiten(vector)
        amplitudes = jnp.matmul(scaled, self.modes, precision="highest")
        amplitudes = solve_triangular(self.core, amplitudes, lower=True)
        amplitudes = solve_triangular(self._shifted_core(), amplitudes, lower=True, trans="T")
        return scaled - jnp.matmul(amplitudes, self.modes.T, precision="highest")

    def colour(self, vector: Array) -> Array:
        amplitudes = jnp.matmul(vector, self.modes, precision="highest")
        amplitudes = solve_triangular(self._shifted_core(), amplitudes, lower=True)
        shared = jnp.matmul(amplitudes, self.modes.T, precision="highest")
        return self.diagonal.colour(vector + shared)

    def log_determinant(self) -> Array:
        return self.diagonal.log_determinant() + 2 * jnp.log(jnp.diagonal(self.core)).sum()

    def select(self, rows: Any) -> "LowRankNoise":
        """The noise of ``data[rows]``, for a boolean mask, indices or a slice."""
        indices = as_indices(rows, self.size)
        sigma = as_reals(self.diagonal.sigma, "sigma")[indices]
        modes = as_reals(self.modes, "factor")[indices]
        return with_units(LowRankNoise(sigma=sigma, factor=modes * sigma[:, None]), units_of(self))

    def _shifted_core(self) -> Array:
        return self.core + jnp.eye(len(self.core), dtype=self.core.dtype)
