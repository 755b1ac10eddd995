"""Every derivative of a user's function with respect to its parameters is taken here."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def value_and_jacobian(function: Callable[[Array], Any], point: Array) -> tuple[Any, Any]:
    """The Jacobian has the axes of the value, and then those of the point."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
    return value, jacobian


def value_and_slopes(
    function: Callable[[dict[str, Array]], Array],
    parameters: dict[str, Array],
    names: Sequence[str],
) -> tuple[Array, Array]:
    """The slopes have one parameter along their first axis, in the order of ``names``."""
    value = jnp.asarray(function(parameters))

    # One name at a time, or an infinite slope in one parameter would turn them all to NaN.
    def along(name: str) -> Array:
        _, slopes = value_and_jacobian(lambda x: function(parameters | {name: x}), parameters[name])
        return jnp.moveaxis(jnp.reshape(slopes, (*value.shape, -1)), -1, 0)

    return value, jnp.concatenate([jnp.zeros((0, *value.shape)), *map(along, names)])


def value_and_gradient(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """In reverse mode, or in forward mode for a model with a ``while_loop``, which has no other."""
    try:
        return jax.value_and_grad(function)(point)
    except ValueError:
        return value_and_jacobian(function, point)


def second_order(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """A function of a vector, with its gradient and Hessian."""
    (value, gradient), (_, hessian) = value_and_jacobian(
        lambda x: value_and_gradient(function, x), point
    )
    return value, gradient, hessian
