"""The closed form for a linear model with Gaussian priors."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from moped_jax.base.derivatives import value_and_jacobian
from moped_jax.engine.target import Evidence, Target
from moped_jax.integrators.base import Integrator
from moped_jax.status import Status

_STRAIGHT = 1e-3
"""A mean that bends by fewer sigma than this moves ln Z by about as little."""


class Linear(Integrator):
    """Exact for a linear mean with Gaussian noise and Gaussian priors of any mean.

    The mean is tested for linearity at draws from the prior and the posterior. Any departure
    becomes the error, and more than 0.001 sigma sets the status.
    """

    gradient: ClassVar[str] = "direct"

    @staticmethod
    def applies(target: Target) -> bool:
        return target.likelihood.is_gaussian and target.prior.is_gaussian

    def row_key(self, key: Array, index: Array) -> Array:
        return key  # it draws only to test itself, and sharing those draws is far cheaper

    def footprint(self, target: Target) -> int:
        return 64 * max(target.footprint, target.observed.shape[-1])

    def __call__(self, target: Target, key: Array) -> Evidence:
        if not self.applies(target):
            raise ValueError(
                "Linear() needs a Model with Gaussian noise, and Normal or MultivariateNormal "
                "priors. For this one, use method='auto' or Importance()."
            )
        dimension = target.dimension

        def predict(z: Array) -> Array:
            return target.likelihood.predict(target.prior(z))

        centre, slopes = value_and_jacobian(predict, jnp.zeros(dimension), standard=True)
        residual = target.observed - centre
        # QR of the stacked system: the normal equations would square its condition number.
        basis, root = jnp.linalg.qr(jnp.concatenate([slopes, jnp.eye(dimension)]))
        mode = solve_triangular(root, residual @ basis[: len(slopes)])
        chi_squared = jnp.sum((residual - slopes @ mode) ** 2) + mode @ mode
        log_evidence = -0.5 * chi_squared - jnp.sum(jnp.log(jnp.abs(jnp.diagonal(root))))

        normals = matched_normals(key, dimension)
        positions = mode + solve_triangular(root, normals.T).T

        def bend(z: Array) -> Array:
            """How far the mean is from linear here, in sigma, beyond what rounding explains."""
            prediction = predict(z)
            scale = jnp.abs(slopes) @ (1 + jnp.abs(z)) + jnp.abs(prediction)
            gap = jnp.abs(prediction - centre - slopes @ z)
            return jnp.linalg.norm(jnp.maximum(gap - 100 * jnp.finfo(z.dtype).eps * scale, 0))

        # Apart, as the rows of a batch share the prior's draws.
        bends = (target.map(bend, probes[:16]).max() for probes in (positions, normals))
        error = jax.lax.stop_gradient(jnp.maximum(*bends))
        allowed = max(_STRAIGHT, float(jnp.finfo(error.dtype).eps) * 2e5)
        status = Status.NOT_GAUSSIAN.where(~(error <= allowed))
        weights = jnp.zeros(len(positions))
        return target.evidence(log_evidence, error, positions, weights, status, jnp.zeros(()))


def matched_normals(key: Array, dimension: int) -> Array:
    """Normal draws with exactly zero mean and unit covariance, so quadratics average exactly."""
    half = jax.random.normal(key, (max(2048, 4 * dimension), dimension))
    root = jnp.linalg.cholesky(half.T @ half / len(half))
    half = solve_triangular(root, half.T, lower=True).T
    return jnp.concatenate([half, -half])
