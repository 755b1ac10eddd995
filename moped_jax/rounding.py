"""How far rounding in the data and the models can move ln Z."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.compiling import compiled
from moped_jax.compression.basis import with_mixed_signs
from moped_jax.compression.expansion import Scores
from moped_jax.compression.linear import named
from moped_jax.compression.views import Unchanged, View
from moped_jax.inputs import float_type
from moped_jax.integrators.base import Target
from moped_jax.noise import Noise
from moped_jax.problem import Problem, target_of


@compiled
def rounding_error(noise: Noise | None, data: Array | None, view: View) -> Array:
    """Rounding a mean moves chi-squared by its product with the residual, in units of sigma.

    That matters where the data are many orders of magnitude above their noise, or lie that far from
    the origin of the view.
    """
    if noise is None or data is None:
        return jnp.zeros(())
    row = data.reshape(-1, data.shape[-1])[0]
    row = jnp.maximum(jnp.abs(row), jnp.abs(getattr(view, "origin", 0.0)))
    size = jnp.linalg.norm(noise.whiten(with_mixed_signs(row)))
    return jax.lax.stop_gradient(0.5 * jnp.finfo(row.dtype).eps * size)


def is_model_unresolved(
    problem: Problem,
    name: str,
    view: View,
    compression: Any,
    draws: Array | None,
    tolerance: float | None,
) -> Array | bool:
    """``Target.is_unresolved``, for the cases in which an integration cannot ask it rightly.

    Scores stand in for the function, a model without parameters has no posterior, and the user
    may have asked for a tolerance of their own.
    """
    model = problem.models[name]
    if float_type() == jnp.float64:
        return False
    if isinstance(view, Scores):
        model, view = (
            named(dict(zip(view.names, view.expansions, strict=True)), name).model,
            Unchanged(),
        )
        draws = model.prior.position(model.fiducial or {})[None]
    elif not model.prior.dimension:
        draws = jnp.zeros((1, 0))
    elif draws is None or tolerance is None:
        return False
    first = None if problem.data is None else problem.first
    observed = dataclasses.replace(problem, data=first).observe(view, compression)
    return _is_unresolved(target_of(view, name, model, observed), draws, tolerance)


@compiled
def _is_unresolved(target: Target, draws: Array, tolerance: float | None) -> Array:
    return target.is_unresolved(draws, tolerance)
