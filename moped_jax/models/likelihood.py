"""Likelihoods in two steps: a prediction from the parameters, then its match to what was seen.

The prediction does not depend on the data, so a batch of data sets can share it.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.programs.shaking import shaken
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters
from moped_jax.base.memory import room_for, working_size
from moped_jax.noise.base import Noise
from moped_jax.priors.joint import Prior


class Likelihood(eqx.Module):
    """ln L, up to a constant that is the same for every model in a comparison."""

    is_whitened: ClassVar[bool] = False
    """Whether it depends only on the squared distance from the prediction to what was seen."""

    @abc.abstractmethod
    def predict(self, parameters: Parameters) -> Any: ...

    @abc.abstractmethod
    def log_density(self, prediction: Any, observed: Array) -> Array: ...

    @property
    @abc.abstractmethod
    def footprint(self) -> int:
        """About how many numbers one prediction holds in memory on its way."""

    @property
    def joint_footprint(self) -> int:
        """The part of that which a ``table`` holds for each pair of a prediction and a row."""
        return self.footprint

    def __call__(self, parameters: Parameters, observed: Array) -> Array:
        return self.log_density(self.predict(parameters), observed)

    def table(self, predictions: Any, observed: Array, centre: Array, offsets: Array) -> Array:
        """ln L + ``offsets``, of shape ``(R, M)``, for R rows near ``centre`` and M predictions."""

        def column(prediction: Any) -> Array:
            return jax.vmap(self.log_density, (None, 0))(prediction, observed)

        size = max(len(observed) * self.joint_footprint, self.footprint)
        if len(offsets) * size > working_size():
            table = bounded_map(column, predictions, size).T
        else:  # with the rows outermost, which is the quicker
            table = jax.vmap(jax.vmap(self.log_density, (0, None)), (None, 0))(
                predictions, observed
            )
        return zero_where_invalid(table + offsets)

    def table_rounding(self, observed: Array, centre: Array) -> Array:
        """For each row, the rounding error that ``table`` adds to that of ``log_density``."""
        return jnp.zeros(len(observed))

    def table_rows(self, points: int) -> int:
        """How many rows a ``table`` against so many predictions may have."""
        return room_for(max(8192, points * self.joint_footprint, self.footprint))

    def for_table(self, predictions: Any, offsets: Array) -> tuple[Any, Array]:
        """Predictions and offsets that ``table`` can take, although some may be invalid."""
        return predictions, offsets

    @property
    def is_gaussian(self) -> bool:
        return False

    @property
    def of_data(self) -> "Likelihood":
        """Without any factor."""
        return self

    def log_factor(self, parameters: Parameters) -> Array:
        """What that leaves out."""
        return jnp.zeros(())

    def slope(self, chi_squared: Array) -> tuple[Array, Array]:
        """If it ``is_whitened``: ln L, and its derivative in the squared distance."""
        raise NotImplementedError

    def rounding_shift(self, at: Parameters, near: Parameters, data: Array, seed: Array) -> Array:
        """How far ln L may move between these points, if every last digit in it moves too."""
        if data.dtype == jnp.float64:
            return jnp.zeros(())
        return shaken(self, seed, near, data) - self(at, data)

    def confirmed(self, prior: Prior, positions: Any) -> "Likelihood":
        """This likelihood, or a plainer one if it takes a shortcut that fails at these points."""
        return self


class WhitenedLikelihood(Likelihood):
    """For observations with unit covariance, whose mean is ``predict``."""

    simulations: int | None = eqx.field(static=True)
    is_whitened: ClassVar[bool] = True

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

    def table_rows(self, points: int) -> int:
        return max(1, working_size() // 4 // points)  # on a CPU, the table then stays in the cache

    def for_table(self, predictions: Array, offsets: Array) -> tuple[Array, Array]:
        valid = jnp.isfinite(jnp.sum(predictions**2, 1))
        return jnp.where(valid[:, None], predictions, 0), jnp.where(valid, offsets, -jnp.inf)

    @property
    def is_gaussian(self) -> bool:
        return self.simulations is None

    def slope(self, chi_squared: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(whitened_log_density)(chi_squared, self.simulations)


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

    @property
    def joint_footprint(self) -> int:
        if isinstance(self.function, Snapshot):
            return self.function.program.joint_footprint
        return self.footprint


class Tempered(Likelihood):
    """Another likelihood to some power."""

    plain: Likelihood
    power: Any
    keeps_form: bool = eqx.field(static=True, default=True)
    """If not, it is never ``is_whitened``, so that a climb takes its whole Hessian."""

    @property
    def is_whitened(self) -> bool:  # type: ignore[override]
        return self.keeps_form and self.plain.is_whitened

    @property
    def footprint(self) -> int:
        return self.plain.footprint

    def predict(self, parameters: Parameters) -> Any:
        return self.plain.predict(parameters)

    def log_density(self, prediction: Any, observed: Array) -> Array:
        return self.power * self.plain.log_density(prediction, observed)

    def slope(self, chi_squared: Array) -> tuple[Array, Array]:
        value, slope = self.plain.slope(chi_squared)
        return self.power * value, self.power * slope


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


def log_normaliser(noise: Noise) -> Array:
    """The constant in front of the likelihood of the full data, as a logarithm."""
    return whitened_log_normaliser(noise.size, noise.simulations) - 0.5 * noise.log_determinant()


def zero_where_invalid(log_likelihood: Array) -> Array:
    return jnp.where(jnp.isnan(log_likelihood), -jnp.inf, log_likelihood)
