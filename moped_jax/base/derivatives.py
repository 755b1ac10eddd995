"""Every derivative of a user's function with respect to its parameters is taken here.

It is in forward mode where that works, in reverse mode where only that does, and by central
differences where neither does. ``standard`` says that the point is in the coordinates where the
prior is a standard normal, so that a step has a natural size.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.probing import if_possible, probe
from moped_jax.base.chunks import bounded_map
from moped_jax.base.memory import working_size

_STEPS = 10.0 ** -np.arange(1, 11)
"""The steps that are tried, as shares of a parameter whose scale is unknown."""
_MANY_OUTPUTS = 8
"""Reverse mode costs a pass for each output. With so many for each input, differences in standard
coordinates are taken instead. They steer a search, or are those of a linear mean and so exact."""


def value_and_jacobian(
    function: Callable[[Array], Array], point: Array, standard: bool = False
) -> tuple[Array, Array]:
    """The Jacobian has the axes of the value, and then those of the point."""
    point = jnp.asarray(point)
    shape, size, is_plain = probe(function, point)

    def forward(point: Array) -> tuple[Array, Array]:
        def along(tangent: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (point,), (tangent,))

        if point.size * size <= working_size():
            return jax.vmap(along, out_axes=(None, 0))(_axes_like(point))
        return function(point), bounded_map(lambda t: along(t)[1], _axes_like(point), size)

    def reverse(point: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(function, point)
        rows = bounded_map(lambda row: pull_back(row)[0].ravel(), _axes_like(value), size)
        return value, rows.T

    found = forward(point) if is_plain else if_possible(forward, point)
    is_dear = standard and shape.size > _MANY_OUTPUTS * point.size and point.dtype == jnp.float64
    if found is None and not is_dear:
        found = if_possible(reverse, point)
    value, columns = found or (function(point), _differences(function, point, standard, size))
    columns = columns.reshape(point.size, value.size).T
    return value, columns.reshape(value.shape + point.shape)


def value_and_slopes(
    function: Callable[[dict[str, Array]], Array],
    parameters: dict[str, Array],
    names: Sequence[str],
) -> tuple[Array, Array]:
    """The slopes have one parameter along their first axis, in the order of ``names``."""
    value = jnp.asarray(function(parameters))

    # One name at a time, or an infinite slope in one parameter would turn them all to NaN.
    def along(name: str) -> Array:
        def alone(x: Array) -> Array:
            return jnp.asarray(function(parameters | {name: x}), float_type())

        slopes = value_and_jacobian(alone, parameters[name])[1]
        return jnp.moveaxis(slopes.reshape(*value.shape, -1), -1, 0)

    return value, jnp.concatenate([jnp.zeros((0, *value.shape)), *map(along, names)])


def value_and_gradient(
    function: Callable[[Array], Array], point: Array, standard: bool = False
) -> tuple[Array, Array]:
    """For a function that gives one number, reverse mode comes first."""
    reverse = jax.value_and_grad(function)
    found = reverse(point) if probe(function, point).is_plain else if_possible(reverse, point)
    return found or value_and_jacobian(function, point, standard)


def has_reverse_mode(function: Callable[[Any], Array], point: Any) -> bool:
    return probe(function, point).is_plain or if_possible(jax.grad(function), point) is not None


def second_order(
    function: Callable[[Array], Array], point: Array, standard: bool = False
) -> tuple[Array, Array, Array]:
    """A function of a vector, with its gradient and Hessian."""
    both, slopes = value_and_jacobian(
        lambda x: jnp.append(*value_and_gradient(function, x, standard)), point, standard
    )
    return both[0], both[1:], slopes[1:]


def _axes_like(array: Array) -> Array:
    return jnp.eye(array.size, dtype=array.dtype).reshape(array.size, *array.shape)


def _differences(
    function: Callable[[Array], Array], point: Array, standard: bool, size: int
) -> Array:
    def along(axis: Array) -> Array:
        value = jnp.sum(axis * point)

        def central(step: Array) -> Array:
            step = (value + step) - value  # one that the parameter can represent
            ahead, behind = jax.lax.map(
                function, jnp.stack([point + step * axis, point - step * axis])
            )
            return jnp.ravel(ahead - behind) / (2 * step)

        if standard:
            return central(jnp.finfo(point.dtype).eps ** (1 / 3))
        # Long steps see the curvature, and short ones the rounding. Between them, steps agree.
        tried = jax.lax.map(central, jnp.where(value == 0, 1, jnp.abs(value)) * _STEPS)
        change = jnp.abs(jnp.diff(tried, axis=0)).max(1) / jnp.abs(tried[1:]).max(1)
        return tried[1 + jnp.argmin(jnp.nan_to_num(change, nan=jnp.inf))]

    return bounded_map(along, _axes_like(point), size)
