"""Make the numbers in a function arguments of its program, so that new ones compile nothing."""

from typing import Any

import numpy as np

from moped_jax.backend.internals import Jaxpr, JaxprEqn, Literal, Var

_MOST = 128
"""Each costs a little at every call, and a program with more was not written by hand."""


def without_numbers(jaxpr: Jaxpr, arrays: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """With its floats after the arrays that it holds. Those in a loop or a branch stay in it."""
    variables: list[Any] = []
    numbers: list[np.ndarray] = []

    def taken_out(equation: JaxprEqn, operand: Any) -> Any:
        if not isinstance(operand, Literal) or operand.aval.shape or len(numbers) == _MOST:
            return operand
        if getattr(operand.aval.dtype, "kind", "") not in ("f", "c"):
            return operand
        number = np.array(operand.val, operand.aval.dtype)
        # XLA turns a square or a root into steps that are far quicker than a general power.
        if equation.primitive.name == "pow" and number in (-2, -1, -0.5, 0.5, 1, 2, 3):
            return operand
        variables.append(Var(operand.aval))
        numbers.append(number)
        return variables[-1]

    equations = [e.replace(invars=[taken_out(e, v) for v in e.invars]) for e in jaxpr.eqns]
    held = {"constvars": [*jaxpr.constvars, *variables]}
    if hasattr(jaxpr, "consts"):  # in JAX 0.12, each needs a value
        held["consts"] = arrays + numbers
    return jaxpr.replace(**held, eqns=equations), arrays + numbers
