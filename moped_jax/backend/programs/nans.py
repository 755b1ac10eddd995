"""Keep a NaN that a function computes, but never uses, out of its gradient.

Reverse mode sends a zero back to each entry that a mask, an index or ``where`` left out, and zero
times that entry's slope is NaN. So an entry that is not finite passes on no derivative. If it is
used after all, the function's own value shows it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from moped_jax.backend.internals import Jaxpr, JaxprEqn, parts_of
from moped_jax.backend.programs.interpreting import enter, interpret
from moped_jax.backend.tracers import is_traced

_ELEMENTWISE = {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2"),
    *("expm1", "log", "log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma"),
}


def call_guarded(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)``, with all of its steps guarded."""
    program = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
    return run_guarded(*parts_of(program), jax.tree.leaves(arguments), thorough=True)[0]


def run_guarded(
    jaxpr: Jaxpr, arrays: Sequence[Any], inputs: Sequence[Any], thorough: bool = False
) -> list[Any]:
    """Elementwise steps are cheap to guard. ``thorough`` adds loops, sums and matrix products."""

    def run(body: Any, *inputs: Any) -> list[Any]:
        return run_guarded(*parts_of(body), inputs, thorough)

    def step(equation: JaxprEqn, operands: list[Any], usual: Any) -> list[Any]:
        name = equation.primitive.name
        if (thorough or name == "jit") and (outputs := enter(equation, operands, run)):
            return outputs
        is_sum = thorough and name in ("dot_general", "add", "sub")
        if not is_sum and name not in _ELEMENTWISE:
            return usual(*operands)
        finite = jnp.isfinite(plain := usual(*map(stop_gradient, operands))[0])
        if is_sum:
            cleaned = usual(*(jnp.where(jnp.isfinite(x), x, jnp.zeros_like(x)) for x in operands))
            return [jnp.where(finite, cleaned[0], plain)]
        held = (jnp.where(finite, x, stop_gradient(x)) if is_traced(x) else x for x in operands)
        return usual(*held)

    return interpret(jaxpr, arrays, inputs, step)
