"""The forms in which an integrator can see the data: whole, or projected onto a few directions."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.tracers import is_traced
from moped_jax.base.chunks import over_rows
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.base.inputs import Parameters
from moped_jax.compression.means import WhitenedMean, projected_mean
from moped_jax.models.likelihood import GeneralLikelihood, Likelihood, log_normaliser
from moped_jax.models.traced import TracedModel
from moped_jax.noise import Noise
from moped_jax.noise.base import on_rows

_LARGE = 2**22
_UNSEEN = 1e-6
"""In sigma: the most that rounding may move a summary, were every term to err the same way."""


class View(eqx.Module):
    """ln L(full data) = ``likelihood(parameters, observe(data))`` + ``constant(data)``.

    The equation is exact where nothing is compressed. Methods take one data set.
    """

    @abc.abstractmethod
    def observe(self, data: Array) -> Array: ...

    def observe_rows(self, data: Array) -> Array:
        """The same for one data set, or for one in each row."""
        return over_rows(self.observe, data)

    @abc.abstractmethod
    def likelihood(self, name: str, model: TracedModel) -> Likelihood: ...

    @abc.abstractmethod
    def constant(self, data: Array) -> Array: ...

    @property
    def has_constant(self) -> bool:
        """False where the covariance of the full data is unknown."""
        return True

    @property
    def rank(self) -> int | None:
        """How many directions of Gaussian data it keeps, or None if it is no projection."""
        return None

    def discarded(self, data: Array) -> Array:
        """The chi-squared of the directions that it does not keep."""
        return jnp.zeros(())

    def expanded(self, name: str) -> TracedModel | None:
        """The model, if its likelihood here is only an expansion about its fiducial."""
        return None

    def information(self, model: TracedModel, best: Parameters, data: Array) -> tuple[Array, Array]:
        """Of a compression: the Fisher matrices at ``best``, of its summaries and of the data."""
        raise NotImplementedError


class Unchanged(View):
    """For models that bring their own likelihood."""

    def observe(self, data: Array) -> Array:
        return data

    def likelihood(self, name: str, model: TracedModel) -> Likelihood:
        return GeneralLikelihood(model.function)

    def constant(self, data: Array) -> Array:
        return jnp.zeros(())


class Whitened(View):
    """All n points, less an ``origin`` near them so that no digits cancel later."""

    noise: Noise
    origin: Array

    def observe(self, data: Array) -> Array:
        return self.noise.whiten(data - self.origin)

    def likelihood(self, name: str, model: TracedModel) -> Likelihood:
        return WhitenedMean(self.noise.simulations, model.function, self.origin, self.noise)

    def constant(self, data: Array) -> Array:
        return log_normaliser(self.noise)


class Projection(View):
    """k summaries with unit covariance. Rows of zeros may pad it to a size already compiled."""

    weights: Array
    """``(k, n)``: the rows of ``basis``, carried from whitened space to the data's own."""
    origin: Array
    basis: Array | None = None
    """``(k, n)``, orthonormal. Like ``noise``, it is unknown for a compression read from a file."""
    noise: Noise | None = None
    simulations: int | None = eqx.field(static=True, default=None)

    def observe(self, data: Array) -> Array:
        return self.weights @ (data - self.origin)

    def observe_rows(self, data: Array) -> Array:
        """To take the origin from a large batch first would be most of the time."""
        if data.size > _LARGE and not is_traced((self, data)):
            terms = abs(np.asarray(self.weights)) @ abs(np.asarray(self.origin))
            if np.finfo(data.dtype).eps * terms.max(initial=0) * len(self.origin) < _UNSEEN:
                return _projected(self.weights, self.origin, data)
        return super().observe_rows(data)

    def likelihood(self, name: str, model: TracedModel) -> Likelihood:
        return projected_mean(model, self.weights, self.origin, self.noise, self.simulations)

    @property
    def has_constant(self) -> bool:
        return self.noise is not None

    @property
    def rank(self) -> int:
        return int(np.any(np.asarray(self.weights), 1).sum())

    def information(self, model: TracedModel, best: Parameters, data: Array) -> tuple[Array, Array]:
        assert self.noise is not None
        slopes = value_and_slopes(model.function, best, model.prior.names)[1]
        kept, full = slopes @ self.weights.T, on_rows(self.noise.whiten, slopes)
        return kept @ kept.T, full @ full.T

    def residual(self, data: Array) -> Array:
        """The whitened part of ``data - origin`` that the summaries discard."""
        assert self.noise is not None and self.basis is not None
        whitened = self.noise.whiten(data - self.origin)
        return whitened - (self.basis @ whitened) @ self.basis

    def discarded(self, data: Array) -> Array:
        return jnp.sum(self.residual(data) ** 2)

    def constant(self, data: Array) -> Array:
        assert self.noise is not None
        return log_normaliser(self.noise) - 0.5 * self.discarded(data)


@compiled
def _projected(weights: Array, origin: Array, data: Array) -> Array:
    return data @ weights.T - weights @ origin
