"""The emulator of one code, as a function of its inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.emulation.axes import Axes
from moped_jax.emulation.boundary import Boundary
from moped_jax.emulation.neighbourhood import Neighbourhood
from moped_jax.emulation.regression import bump, products
from moped_jax.models.emulated import gate, unsearched

_FAR_AWAY = 100.0
"""In widths of the prior."""


class Emulator(NamedTuple):
    """Its arrays are padded with zeros, so that a few more calls compile nothing."""

    axes: Axes
    lengths: Any
    centres: Any
    frame: Any
    weights: Any
    """From the features to the coefficients of ``basis``."""
    basis: Any
    origin: Any
    error_weights: Any
    """From the features to a few mock errors, whose mean square is that expected, in sigma."""
    error_shape: Any
    """The coefficients of a typical error of one sigma."""
    least_error: Any
    boundary: Boundary | None
    bends: Any = None
    """If it emulates ln L: from the products of the inputs to the quadratic terms of its trend."""
    searched: Neighbourhood | None = None
    """Where it looked for good fits, if it may be used under another prior."""

    def features(self, x: Any) -> Any:
        xp = x.__array_namespace__()
        squares = ((x[..., None, :] / self.lengths - self.centres) ** 2).sum(-1)
        terms = [bump(squares), xp.ones_like(squares[..., :1]), x @ self.frame]
        return xp.concatenate(
            terms + ([] if self.bends is None else [products(x) @ self.bends]), -1
        )

    def predict(self, inputs: Any) -> Any:
        """In NumPy, for many points, whether the code works there or not."""
        return self.features(self.axes(inputs)) @ self.weights @ self.basis + self.origin

    def squared_error(self, features: Any) -> Any:
        return ((features @ self.error_weights) ** 2).mean(-1) + self.least_error[0] ** 2

    def output(self, inputs: Array, edge: float, is_gated: bool = True) -> Array:
        """In JAX, for one point. It is NaN where the ``boundary`` is below ``edge``."""
        own = jax.tree.map(
            lambda x: jnp.asarray(x, bool if x.dtype == bool else float_type()), self
        )
        x = own.axes(inputs)
        if own.searched is not None:  # a NaN, from a logarithm, would pass for the code's failure
            x = jnp.where(jnp.isfinite(x), x, -_FAR_AWAY)
        features = own.features(x)
        coefficients = features @ own.weights
        if is_gated:
            error = jnp.sqrt(own.squared_error(jax.lax.stop_gradient(features)))
            shift = gate(error, is_log=own.bends is not None)
            if own.searched is not None:
                shift += unsearched(~own.searched.holds(jax.lax.stop_gradient(x)))
            coefficients += shift * own.error_shape
        if own.boundary is not None:
            works = own.boundary(jax.lax.stop_gradient(x)) > edge
            coefficients = jnp.where(works, coefficients, jnp.nan)
        return coefficients @ own.basis + own.origin
