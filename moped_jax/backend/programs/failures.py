"""Make a solver that fails give NaN, which is a point of zero likelihood, instead of raising.

Diffrax, Optimistix and Lineax raise through ``equinox.error_if``. Equinox's own switch to NaN is
for the whole process, and under ``vmap`` it spoils every point of a batch in which one fails.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from moped_jax.backend.internals import JaxprEqn, bodies, parts_of
from moped_jax.backend.programs.interpreting import interpret, rewritten


def with_nan_for_failures(body: Any) -> Any:
    """The same program, or a copy with each check changed. Custom derivatives are kept."""
    return rewritten(body, _changed)


def _changed(equation: JaxprEqn) -> JaxprEqn | None:
    settings = dict(equation.params)
    if equation.primitive.name != "jit" or settings["name"] != "branched_error_if_impl":
        return None
    # With only integers to pass on, a failure could go unseen, so that check still raises.
    if not any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars):  # type: ignore[attr-defined]
        return equation
    run = functools.partial(_without_raising, settings["jaxpr"])
    settings |= {"jaxpr": jax.make_jaxpr(run)(*settings["jaxpr"].in_avals), "name": "or_nan"}
    return equation.replace(params=settings)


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
