"""Make a solver that fails give NaN, which is a point of zero likelihood, instead of raising.

Diffrax, Optimistix and Lineax raise through ``equinox.error_if``. Equinox's own switch to NaN is
for the whole process, and under ``vmap`` it spoils every point of a batch in which one fails.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from moped_jax.backend.programs.interpreting import bodies, interpret, parts_of

_CHECK = "branched_error_if_impl"


def with_nan_for_failures(body: Any) -> Any:
    """The same program, or a copy with each check changed. Custom derivatives are kept."""
    equations = [_changed(equation) for equation in body.eqns]
    if all(new is old for new, old in zip(equations, body.eqns, strict=True)):
        return body
    jaxpr = parts_of(body)[0]
    changed = jaxpr.replace(eqns=equations)
    return changed if jaxpr is body else body.replace(jaxpr=changed)


def _changed(equation: JaxprEqn) -> JaxprEqn:
    settings = dict(equation.params)
    if equation.primitive.name == "jit" and settings["name"] == _CHECK:
        # With only integers to pass on, a failure could go unseen, so that check still raises.
        if not any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars):  # type: ignore[attr-defined]
            return equation
        run = functools.partial(_without_raising, settings["jaxpr"])
        settings |= {"jaxpr": jax.make_jaxpr(run)(*settings["jaxpr"].in_avals), "name": "or_nan"}
        return equation.replace(params=settings)
    for name, value in equation.params.items():
        if hasattr(value, "eqns"):
            settings[name] = with_nan_for_failures(value)
        elif name == "branches":
            branches = tuple(map(with_nan_for_failures, value))
            settings[name] = value if all(map(operator.is_, branches, value)) else branches
    same = all(settings[name] is value for name, value in equation.params.items())
    return equation if same else equation.replace(params=settings)


def _without_raising(body: Any, *inputs: Any) -> list[Any]:
    def step(equation: JaxprEqn, operands: list[Any], usual: Any) -> list[Any]:
        name = equation.primitive.name
        if name in ("unvmap_any", "unvmap_max"):
            return [jnp.max(operands[0])]
        if name in ("jit", "custom_jvp_call"):
            return _without_raising(*bodies(equation), *operands)
        if name != "cond":
            return usual(*operands)
        values = _without_raising(equation.params["branches"][0], *operands[1:])
        return [
            jnp.where(operands[0], jnp.nan, x)
            if jnp.issubdtype(jnp.result_type(x), jnp.inexact)
            else x
            for x in values
        ]

    return interpret(*parts_of(body), inputs, step)
