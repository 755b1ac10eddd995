"""Evaluate a function with the last digit of every float32 number moved, up or down.

That shows what rounding does wherever it struck: in an array that was cut to float32 before the
library saw it, in a literal, or in an intermediate such as a large phase. As with true rounding,
equal numbers move alike, so ties and symmetries survive. Small round numbers stay as they are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.internals import JaxprEqn, Literal, parts_of
from moped_jax.backend.programs.interpreting import enter, interpret

_EXACT = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "unstack"),
    *("split", "tile", "slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"),
    *("pad", "rev", "copy", "device_put", "stage", "stop_gradient", "select_n", "sort", "iota"),
    *("neg", "abs", "sign", "max", "min", "clamp", "reduce_max", "reduce_min", "floor", "ceil"),
    *("round", "rem", "real", "imag", "complex", "conj"),
}


def shaken(function: Callable[..., Array], seed: Array, *arguments: Any) -> Array:
    """``function(*arguments)``, with each number moved in a direction that ``seed`` decides."""

    def run(body: Any, *inputs: Any) -> list[Any]:
        jaxpr, arrays = parts_of(body)
        return interpret(jaxpr, [_shake(x, seed) for x in arrays], inputs, step)

    def step(equation: JaxprEqn, operands: list[Any], usual: Any) -> list[Any]:
        name, pairs = equation.primitive.name, zip(equation.invars, operands, strict=True)
        operands = [_shake(x, seed) if isinstance(v, Literal) else x for v, x in pairs]
        # A loop that waits for its last digit to settle might never end.
        if name != "while" and (outputs := enter(equation, operands, run)):
            return outputs
        if name == "custom_jvp_call":
            return run(equation.params["call_jaxpr"], *operands)
        outputs = usual(*operands)
        if name == "convert_element_type":
            if jnp.issubdtype(jnp.result_type(operands[0]), jnp.inexact):
                return outputs
            return [jnp.where(abs(x) > 2.0**24, _shake(x, seed), x) for x in outputs]
        return outputs if name in _EXACT else [_shake(x, seed) for x in outputs]

    closed = jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    return run(closed, *(_shake(x, seed) for x in jax.tree.leaves(arguments)))[0]


def _shake(value: Any, seed: Array) -> Any:
    if (kind := jax.typeof(value).dtype) == jnp.complex64:
        return jax.lax.complex(_shake(jnp.real(value), seed), _shake(jnp.imag(value), seed))
    if kind != jnp.float32:
        return value
    bits = jax.lax.bitcast_convert_type(value := jnp.asarray(value, kind), jnp.uint32)
    mixed = ((bits << 1) ^ (seed * jnp.uint32(0x9E3779B1))) * jnp.uint32(0x2C1B3C6D)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0x297A2D39)
    moved = jax.lax.bitcast_convert_type(bits + 2 * (mixed >> 31) - 1, jnp.float32)
    size = jnp.abs(value)
    is_round = (bits % 2**10 == 0) & (size < 2**14)
    return jnp.where(is_round | ~(size < jnp.finfo(kind).max), value, moved)
