"""Keep a NaN under a mask, as in a missing covariate, out of every derivative of a function.

This takes the guard of ``unused_nans`` into loops, branches, sums and matrix products.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.internals import JaxprEqn
from moped_jax.backend.programs.interpreting import enter, interpret, parts_of
from moped_jax.backend.programs.unused_nans import guard_step


def call_guarded(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)``, where an entry that is not finite passes on no derivative."""
    program = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
    return _run(program, *jax.tree.leaves(arguments))[0]


def _run(body: Any, *inputs: Any) -> list[Any]:
    jaxpr, arrays = parts_of(body)
    elementwise = guard_step(jaxpr, all_at_risk=True)

    def step(equation: JaxprEqn, operands: list[Any], usual: Any) -> list[Any]:
        if outputs := enter(equation, operands, _run):
            return outputs
        if equation.primitive.name not in ("dot_general", "add", "sub"):
            return elementwise(equation, operands, usual)
        plain = usual(*map(jax.lax.stop_gradient, operands))[0]
        cleaned = usual(*(jnp.where(jnp.isfinite(x), x, jnp.zeros_like(x)) for x in operands))[0]
        return [jnp.where(jnp.isfinite(plain), cleaned, plain)]

    return interpret(jaxpr, arrays, inputs, step)
