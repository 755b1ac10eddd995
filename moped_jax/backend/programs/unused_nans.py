"""Keep a NaN that a function computes, but never uses, out of its gradient.

Reverse mode sends a zero back to each entry that indexing or ``where`` left out, and zero times
that entry's slope is NaN. So an entry that is not finite passes on no derivative. If it is used
after all, the function's own value shows it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from moped_jax.backend.internals import Jaxpr, JaxprEqn, Literal
from moped_jax.backend.programs.interpreting import Step, among, calls, interpret, parts_of
from moped_jax.backend.tracers import is_traced

_SELECTING = {"gather", "slice", "dynamic_slice", "select_n", "split", "unstack", "scatter"}
_SELECTING |= {"dynamic_update_slice", "cond"}
_ELEMENTWISE = {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2"),
    *("expm1", "log", "log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma"),
}


def guard_step(jaxpr: Jaxpr, all_at_risk: bool = False) -> Step:
    """How to evaluate this program's equations. Only those before a selection change."""
    at_risk: set[Any] = set()
    for equation in reversed(jaxpr.eqns):
        if _selects(equation) or among(equation.outvars, at_risk):
            at_risk.update(v for v in equation.invars if not isinstance(v, Literal))

    def step(equation: JaxprEqn, operands: list[Any], usual: Any) -> list[Any]:
        name = equation.primitive.name
        exposed = all_at_risk or bool(among(equation.outvars, at_risk))
        if name == "jit" and (exposed or _selects(equation)):
            inner, arrays = parts_of(equation.params["jaxpr"])
            return interpret(inner, arrays, operands, guard_step(inner, exposed))
        if not exposed or name not in _ELEMENTWISE:
            return usual(*operands)
        finite = jnp.isfinite(usual(*map(jax.lax.stop_gradient, operands))[0])
        return usual(*map(partial(_held_unless, finite), operands))

    return step


def _selects(equation: JaxprEqn) -> bool:
    inner = [e for _, body in calls([equation]) for e in body.eqns]
    return any(e.primitive.name in _SELECTING for e in (equation, *inner))


def _held_unless(finite: jax.Array, operand: Any) -> Any:
    if not is_traced(operand):
        return operand
    return jnp.where(finite, operand, jax.lax.stop_gradient(operand))
