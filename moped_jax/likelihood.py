"""Likelihoods in two steps: a prediction from the parameters, then its match to what was seen.

The prediction does not depend on the data, so a batch of data sets can share it.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.priors import Parameters


class Likelihood(eqx.Module):
    """ln L, up to a constant that is the same for every model in a comparison."""

    @abc.abstractmethod
    def predict(self, parameters: Parameters) -> Any: ...

    @abc.abstractmethod
    def log_density(self, prediction: Any, observed: Array) -> Array: ...

    @property
    @abc.abstractmethod
    def footprint(self) -> int:
        """About how many numbers one prediction holds in memory on its way."""

    def __call__(self, parameters: Parameters, observed: Array) -> Array:
        return self.log_density(self.predict(parameters), observed)

    def table(self, predictions: Any, observed: Array, centre: Array, offsets: Array) -> Array:
        """ln L + ``offsets``, of shape ``(R, M)``, for R rows near ``centre`` and M predictions."""
        against_all = jax.vmap(self.log_density, (0, None))
        return jax.vmap(against_all, (None, 0))(predictions, observed) + offsets

    def table_rounding(self, observed: Array, centre: Array) -> Array:
        """For each row, the rounding error that ``table`` adds to that of ``log_density``."""
        return jnp.zeros(len(observed))


class WhitenedLikelihood(Likelihood):
    """For observations with unit covariance, whose mean is ``predict``."""

    simulations: int | None = eqx.field(static=True)

    def log_density(self, prediction: Array, observed: Array) -> Array:
        return whitened_log_density(jnp.sum((observed - prediction) ** 2), self.simulations)

    def table(self, predictions: Array, observed: Array, centre: Array, offsets: Array) -> Array:
        # Centred first, so that few digits cancel in the expanded square.
        observed, predictions = observed - centre, predictions - centre
        row, column = -0.5 * jnp.sum(observed**2, 1), -0.5 * jnp.sum(predictions**2, 1)
        products = observed @ predictions.T
        if self.simulations is None:
            return products + (column + offsets) + row[:, None]
        chi_squared = -2 * (products + column + row[:, None])
        return whitened_log_density(chi_squared, self.simulations) + offsets

    def table_rounding(self, observed: Array, centre: Array) -> Array:
        return jnp.finfo(observed.dtype).eps * jnp.sum((observed - centre) ** 2, 1)


class GeneralLikelihood(Likelihood):
    """Any function of the parameters and the observations."""

    function: Callable[[Parameters, Array], Array]

    def predict(self, parameters: Parameters) -> Parameters:
        return parameters

    def log_density(self, prediction: Parameters, observed: Array) -> Array:
        return self.function(prediction, observed)

    @property
    def footprint(self) -> int:
        return getattr(self.function, "footprint", 1)


def whitened_log_density(chi_squared: Array, simulations: int | None) -> Array:
    """Gaussian, or Sellentin & Heavens (2016) for a covariance from so many simulations."""
    if simulations is None:
        return -0.5 * chi_squared
    return -0.5 * simulations * jnp.log1p(chi_squared / (simulations - 1))


def whitened_log_normaliser(size: int, simulations: int | None) -> float:
    """The constant that makes ``whitened_log_density`` integrate to one over ``size`` numbers."""
    if simulations is None:
        return -0.5 * size * math.log(2 * math.pi)
    gammas = math.lgamma(simulations / 2) - math.lgamma((simulations - size) / 2)
    return gammas - 0.5 * size * math.log(math.pi * (simulations - 1))
