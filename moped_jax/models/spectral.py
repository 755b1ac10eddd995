"""A covariance that is a sum of fixed matrices with varying weights needs factoring only once.

In s^2 C, or in C + j^2 I, one change of basis makes every term diagonal. An evaluation then costs
a product with that basis, where a Cholesky factorisation would cost n times as much.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.sums import factored_sum
from moped_jax.base.inputs import Parameters
from moped_jax.noise.base import Noise

_EXACT = 1e-9
"""How closely the basis must give back each term, as a share of its diagonal."""


class Diagonalised(Noise):
    """``basis.T @ C @ basis`` is diagonal, with these variances."""

    basis: Array
    inverse: Array
    variances: Array
    log_volume: Array
    """ln |C| where every variance is one. It has an axis, as a scalar would be compiled in."""

    @property
    def size(self) -> int:
        return len(self.variances)

    def whiten(self, vector: Array) -> Array:
        return jnp.matmul(vector, self.basis, precision="highest") * jax.lax.rsqrt(self.variances)

    def colour(self, vector: Array) -> Array:
        return jnp.matmul(vector * jnp.sqrt(self.variances), self.inverse, precision="highest")

    def log_determinant(self) -> Array:
        return jnp.sum(self.log_volume) + jnp.log(self.variances).sum()


def diagonalised(factor: Callable[[Parameters], Any], parameters: Parameters) -> Noise | None:
    """The noise with this Cholesky factor, or None if that is of no such sum of known terms."""
    terms = factored_sum(factor, parameters)
    if terms is None or (found := _common_basis([np.asarray(m, float) for _, m in terms])) is None:
        return None
    basis, inverse, levels, log_volume = (x.astype(float_type()) for x in found)
    variances = jnp.matmul(jnp.stack([weight for weight, _ in terms]), levels, precision="highest")
    return Diagonalised(basis, inverse, variances, log_volume)


def _common_basis(terms: list[np.ndarray]) -> tuple[Any, ...] | None:
    """Each term in turn is tried as the one that becomes the identity, and then their sum."""
    symmetric = [(term + term.T) / 2 for term in terms]
    if not np.isfinite(symmetric).all():
        return None
    scaled = [term / (np.abs(term).max() or 1) for term in symmetric]
    mixture = sum(term / np.sqrt(2 + index) for index, term in enumerate(scaled))
    for reference in [*sorted(scaled, key=np.count_nonzero, reverse=True), sum(scaled)]:
        try:
            basis = scipy.linalg.eigh(mixture, reference)[1]
        except np.linalg.LinAlgError:
            continue
        inverse = basis.T @ reference
        levels = np.array([np.sum(basis * (term @ basis), 0) for term in symmetric])
        if all(
            _is_close((inverse.T * own) @ inverse, term)
            for own, term in zip(levels, symmetric, strict=True)
        ):
            return basis, inverse, levels, np.atleast_1d(np.linalg.slogdet(reference)[1])
    return None


def _is_close(found: np.ndarray, term: np.ndarray) -> bool:
    scale = np.sqrt(np.abs(np.diagonal(term)))
    scale = np.where(scale > 0, scale, 1e-2 * np.abs(term).max() ** 0.5)
    return bool(np.all(np.abs(found - term) <= _EXACT * np.outer(scale, scale)))
