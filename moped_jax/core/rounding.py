"""The one rule for whether rounding, in the data, the model or the sum, may exceed the error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.compression.basis import with_mixed_signs
from moped_jax.compression.views import Unchanged, View
from moped_jax.core.problem import Problem
from moped_jax.engine.target import Target
from moped_jax.noise.base import Noise


class Rounding(NamedTuple):
    in_data: Any
    """How far the rounding of the data moves ln Z."""
    points: Any
    in_model: Any
    """Whether the model's own rounding is too large, where its integration could not tell."""

    def exceeds(self, size: Any, tolerance: float) -> Any:
        """For figures of this size, in JAX or in NumPy. A sum over the points may be larger."""
        xp = size.__array_namespace__()
        size = xp.maximum(xp.nan_to_num(xp.abs(size), posinf=0), self.points)
        return (self.in_data + np.finfo(float_type()).eps * size > tolerance) | self.in_model


def rounding_of(
    problem: Problem, name: str, view: View, draws: Array | None, tolerance: float | None
) -> Rounding:
    """``tolerance`` is one that the user asked for, with ``draws`` from the posterior."""
    in_data = 0.0 if problem.noise is None else _in_data(problem.noise, problem.data.values, view)
    return Rounding(in_data, problem.data.points, _in_model(problem, name, view, draws, tolerance))


@compiled
def _in_data(noise: Noise, data: Array, view: View) -> Array:
    """Rounding a mean moves chi-squared by its product with the residual, in units of sigma.

    That matters where the data are many orders of magnitude above their noise, or lie that far from
    the origin of the view.
    """
    row = data.reshape(-1, data.shape[-1])[0]
    row = jnp.maximum(jnp.abs(row), jnp.abs(getattr(view, "origin", 0.0)))
    size = jnp.linalg.norm(noise.whiten(with_mixed_signs(row)))
    return jax.lax.stop_gradient(0.5 * jnp.finfo(row.dtype).eps * size)


def _in_model(
    problem: Problem, name: str, view: View, draws: Array | None, tolerance: float | None
) -> Array | bool:
    """Every integration asks ``Target.is_unresolved``, which leaves three cases.

    Scores stand in for the function, a model without parameters has no posterior, and the user
    may have asked for a tolerance of their own.
    """
    if float_type() == jnp.float64:
        return False
    if (model := view.expanded(name)) is not None:
        problem, view = dataclasses.replace(problem, models={name: model}), Unchanged()
        draws = model.prior.position(model.fiducial or {})[None]
    elif not problem.models[name].prior.dimension:
        draws = jnp.zeros((1, 0))
    elif draws is None or tolerance is None:
        return False
    target = problem.target(name, view, problem.data.row(0).observe(view))
    return _is_unresolved(target, draws, tolerance)


_is_unresolved = compiled(Target.is_unresolved)
