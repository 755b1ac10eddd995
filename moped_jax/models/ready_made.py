"""Ready likelihoods, each with its Fisher matrix and its simulator."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from jax.tree_util import Partial

from moped_jax.base.derivatives import value_and_slopes
from moped_jax.models import LikelihoodModel
from moped_jax.models.model import as_pytree
from moped_jax.noise import DenseNoise, DiagonalNoise, Noise
from moped_jax.noise.base import on_rows
from moped_jax.priors.joint import Parameters

Function = Callable[[Parameters], Array]


def poisson_model(
    mean: Function,
    prior: Mapping[str, dist.Distribution],
    fiducial: Mapping[str, Any] | None = None,
    *,
    data_shape: int | Sequence[int] | None = None,
) -> LikelihoodModel:
    """Independent Poisson counts, whose expected values are ``mean(parameters)``.

    Where an expected value or a count is negative, the likelihood is NaN. For an image, give
    ``data_shape`` as for ``LikelihoodModel``.
    """
    mean = as_pytree(mean, "mean")
    return LikelihoodModel(
        Partial(_poisson_log_likelihood, mean),
        prior,
        fiducial,
        fisher=Partial(_poisson_fisher, mean, _Order(tuple(prior))),
        simulate=Partial(_poisson_simulate, mean),
        data_shape=data_shape,
    )


def gaussian_model(
    mean: Function,
    covariance: Function,
    prior: Mapping[str, dist.Distribution],
    fiducial: Mapping[str, Any] | None = None,
) -> LikelihoodModel:
    """Gaussian data whose mean and covariance both depend on the parameters.

    ``covariance`` returns a matrix ``(n, n)``, or the variances ``(n,)`` of independent points.
    """
    functions = as_pytree(mean, "mean"), as_pytree(covariance, "covariance")
    return LikelihoodModel(
        Partial(_gaussian_log_likelihood, *functions),
        prior,
        fiducial,
        fisher=Partial(_gaussian_fisher, *functions, _Order(tuple(prior))),
        simulate=Partial(_gaussian_simulate, *functions),
    )


@jax.tree_util.register_static
class _Order(tuple):
    """Parameter names, in a form that passes through ``jit``."""


def _matching(value: Array, argument: str, data: Array) -> Array:
    if jnp.shape(value) not in ((), data.shape):
        raise ValueError(
            f"`{argument}` returns shape {value.shape}, but the data have {data.shape}."
        )
    return jnp.broadcast_to(value, data.shape)


def _poisson_log_likelihood(mean: Function, parameters: Parameters, counts: Array) -> Array:
    expected = jnp.asarray(mean(parameters))
    if expected.shape != counts.shape:
        raise ValueError(
            f"`mean` returns shape {expected.shape}, but must return {counts.shape}: one expected "
            "value for each count."
        )
    expected, counts = expected.ravel(), counts.ravel()
    positive = jnp.maximum(expected, jnp.finfo(counts.dtype).tiny ** 0.5)
    if counts.dtype == jnp.float64:  # over a batch, this form is one matrix product
        value = counts @ jnp.log(positive) - expected.sum() - gammaln(counts + 1).sum()
    else:  # terms of order one, as float32 cannot cancel large ones
        seen = jnp.maximum(counts, 1)
        stirling = -0.5 * jnp.log(2 * math.pi * seen) - 1 / (12 * seen)
        saturated = counts * jnp.log(seen) - counts - gammaln(counts + 1)
        deviance = counts * jnp.log(positive / seen) - (expected - counts)
        value = jnp.sum(deviance + jnp.where(counts > 30, stirling, saturated))
    return jnp.where(jnp.any(expected < 0) | jnp.any(counts < 0), jnp.nan, value)


def _poisson_fisher(mean: Function, order: _Order, parameters: Parameters) -> Array:
    expected, slopes = value_and_slopes(lambda p: jnp.ravel(mean(p)), parameters, order)
    return jnp.matmul(jnp.where(slopes == 0, 0, slopes / expected), slopes.T, precision="highest")


def _poisson_simulate(mean: Function, key: Array, parameters: Parameters) -> Array:
    expected = mean(parameters)
    return jnp.where(expected >= 0, jax.random.poisson(key, expected), jnp.nan).astype(float)


def _noise(covariance: Array) -> Noise:
    return DiagonalNoise(variance=covariance) if covariance.ndim == 1 else DenseNoise(covariance)


def _gaussian_log_likelihood(
    mean: Function, covariance: Function, parameters: Parameters, data: Array
) -> Array:
    if data.ndim != 1:
        raise ValueError(f"`gaussian_model` needs data of shape (n,), not {data.shape}.")
    matrix = jnp.asarray(covariance(parameters))
    if matrix.shape not in (data.shape, data.shape * 2):
        raise ValueError(
            f"`covariance` returns shape {matrix.shape}, but must return {data.shape * 2} or the "
            f"variances {data.shape}."
        )
    noise = _noise(matrix)
    chi_squared = jnp.sum(noise.whiten(data - _matching(mean(parameters), "mean", data)) ** 2)
    return -0.5 * (chi_squared + noise.log_determinant() + len(data) * math.log(2 * math.pi))


def _gaussian_fisher(
    mean: Function, covariance: Function, order: _Order, parameters: Parameters
) -> Array:
    matrix, changes = value_and_slopes(covariance, parameters, order)
    whiten = _noise(matrix).whiten
    _, slopes = value_and_slopes(lambda p: mean(p) + jnp.zeros(len(matrix)), parameters, order)
    if matrix.ndim == 1:
        changes = changes / matrix
    else:
        changes = on_rows(whiten, on_rows(whiten, changes).mT).reshape(len(changes), -1)
    rows = jnp.concatenate([on_rows(whiten, slopes), changes * math.sqrt(0.5)], 1)
    return jnp.matmul(rows, rows.T, precision="highest")


def _gaussian_simulate(
    mean: Function, covariance: Function, key: Array, parameters: Parameters
) -> Array:
    return mean(parameters) + _noise(covariance(parameters)).sample(key)
