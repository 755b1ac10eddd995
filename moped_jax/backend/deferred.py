"""A derivative's rule that no transformation can drop.

``jax.custom_jvp`` is written out as its plain function when a loop around it is differentiated, so
that the next derivative never sees the rule. A primitive of our own stays where it is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.devices import on_cpu
from moped_jax.backend.internals import CHANGED, Primitive, UnknownJax, internal

Rule = Callable[[list[Array], dict[int, Array]], tuple[Array, Any]]
"""From the arguments, and the tangents of those that move by their place, to the tangent. With it
comes an array that must be computed before the value is used, or None."""
_Zero = internal("Zero", "jax.interpreters.ad")


def after(value: Array, first: Any) -> Array:
    """The same value, but not before ``first`` is known.

    In jaxlib 0.10.2, two batches of LAPACK calls that run at once can wait for each other's threads
    for ever. So two evaluations of a user's model must not be left free to run side by side.
    """
    return value if first is None else value + 0 * jnp.isnan(first).any().astype(value.dtype)


def with_derivative(rule: Rule, value: Array, arguments: Sequence[Array]) -> Array:
    """``value``, which depends on the arguments as the rule says, and on nothing else.

    Until a derivative is taken the rule is not even traced. It must close over no traced array.
    """
    if _deferred is None:
        return _without_derivative(value, *arguments)
    return _deferred.bind(value, *arguments, rule=rule)


def refusing_derivative(value: Array, reason: str) -> Array:
    """The same array, but an attempt to differentiate through it raises a ``TypeError``."""

    def refuse(*_: Any) -> Any:
        raise TypeError(reason)

    return with_derivative(refuse, value, [value])


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, rule: Rule) -> tuple[Array, Any]:
    value = _deferred.bind(*primals, rule=rule)
    moves = {i: t for i, t in enumerate(tangents[1:]) if not isinstance(t, _Zero)}
    if not moves:
        return value, _Zero(jax.typeof(value).to_tangent_aval())
    with own_arithmetic():
        tangent, first = rule(list(primals[1:]), moves)
        return after(value, first), tangent


def _batched(operands: Sequence[Array], axes: Sequence[Any], *, rule: Rule) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    own = list(axes[1:])

    def for_all(arguments: list[Array], moves: dict[int, Array]) -> tuple[Array, Any]:
        in_axes = own, {i: own[i] for i in moves}
        if not on_cpu():
            return jax.vmap(rule, in_axes, axis_size=size)(arguments, moves)

        # Side by side, the samples of all the rows would be in memory at once.
        def at(row: Array) -> tuple[Array, Any]:
            def taken(x: Array, axis: int | None) -> Array:
                return x if axis is None else jax.lax.dynamic_index_in_dim(x, row, axis, False)

            return rule(*jax.tree.map(taken, (arguments, moves), in_axes))

        return jax.lax.map(at, jnp.arange(size))

    value = jax.vmap(lambda x: x, (axes[0],), axis_size=size)(operands[0])
    return _deferred.bind(value, *operands[1:], rule=for_all), 0


@jax.custom_jvp
def _without_derivative(value: Array, *_: Array) -> Array:
    return value


@_without_derivative.defjvp
def _unknown(*_: Any) -> Any:
    raise UnknownJax("a way to define this derivative in the interface")


try:
    from jax.interpreters import ad, batching, mlir

    _deferred = Primitive("moped_jax_derivative")
    _deferred.def_impl(lambda value, *_, rule: value)
    _deferred.def_abstract_eval(lambda value, *_, rule: value)
    mlir.register_lowering(_deferred, lambda context, value, *_, rule: [value])
    ad.primitive_jvps[_deferred] = _jvp
    batching.primitive_batchers[_deferred] = _batched
except CHANGED:  # values can still be computed
    _deferred = None
