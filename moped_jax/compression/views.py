"""The forms in which an integrator can see the data: whole, or projected onto a few directions."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.compiling import compiled
from moped_jax.compression.means import WhitenedMean, projected_mean
from moped_jax.likelihood import GeneralLikelihood, Likelihood
from moped_jax.noise import Noise
from moped_jax.prepared import Prepared, log_normaliser


class View(eqx.Module):
    """ln L(full data) = ``likelihood(parameters, observe(data))`` + ``constant(data)``.

    The equation is exact where nothing is compressed. Methods take one data set.
    """

    @abc.abstractmethod
    def observe(self, data: Array) -> Array: ...

    @abc.abstractmethod
    def likelihood(self, name: str, model: Prepared) -> Likelihood: ...

    @abc.abstractmethod
    def constant(self, data: Array) -> Array: ...


class Unchanged(View):
    """For models that bring their own likelihood."""

    def observe(self, data: Array) -> Array:
        return data

    def likelihood(self, name: str, model: Prepared) -> Likelihood:
        return GeneralLikelihood(model.function)

    def constant(self, data: Array) -> Array:
        return jnp.zeros(())


class Whitened(View):
    """All n points, less an ``origin`` near them so that no digits cancel later."""

    noise: Noise
    origin: Array

    def observe(self, data: Array) -> Array:
        return self.noise.whiten(data - self.origin)

    def likelihood(self, name: str, model: Prepared) -> Likelihood:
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

    def likelihood(self, name: str, model: Prepared) -> Likelihood:
        return projected_mean(model, self.weights, self.origin, self.noise, self.simulations)

    def residual(self, data: Array) -> Array:
        """The whitened part of ``data - origin`` that the summaries discard."""
        assert self.noise is not None and self.basis is not None
        whitened = self.noise.whiten(data - self.origin)
        return whitened - (self.basis @ whitened) @ self.basis

    def discarded(self, data: Array) -> Array:
        """The chi-squared of what the summaries discard."""
        return jnp.sum(self.residual(data) ** 2)

    def constant(self, data: Array) -> Array:
        assert self.noise is not None
        return log_normaliser(self.noise) - 0.5 * self.discarded(data)


@compiled
def over_rows(method: Callable[[Array], Array], data: Array) -> Array:
    """Apply a view's method to ``(..., n)``, in pieces that bound the memory."""
    rows = data.reshape(-1, data.shape[-1])
    piece = max(1, 2**20 // data.shape[-1])
    if len(rows) <= piece:
        result = jax.vmap(method)(rows)
    else:
        # The last piece overlaps the one before: slicing off a remainder would copy the batch.
        def fill(index: Array, result: Array) -> Array:
            part = jax.vmap(method)(jax.lax.dynamic_slice_in_dim(rows, index * piece, piece))
            return jax.lax.dynamic_update_slice_in_dim(result, part, index * piece, 0)

        one = jax.eval_shape(method, rows[0])
        result = jnp.zeros((len(rows), *one.shape), one.dtype)
        result = jax.lax.fori_loop(0, -(-len(rows) // piece), fill, result)
    return result.reshape(data.shape[:-1] + result.shape[1:])
