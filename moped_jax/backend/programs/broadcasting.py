"""See from a function's program how it treats the shape of its last argument."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from moped_jax.backend.internals import Jaxpr
from moped_jax.backend.programs.interpreting import (
    all_equations,
    among,
    downstream,
    parts_of,
    shape_of,
)


def scalar_program(function: Callable[..., Array], *arguments: Any) -> Jaxpr | None:
    """The program for arguments of these shapes, if the function gives one number for them."""
    try:
        closed = jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    except Exception:  # a fault that has nothing to do with the shape is reported when tracing
        return None
    return closed.jaxpr if [aval.shape for aval in closed.out_avals] == [()] else None


def spreads(jaxpr: Jaxpr, shape: tuple[int, ...], sources: list[Any] | None = None) -> bool:
    """Whether something made from the last input meets an array of this shape, entry by entry."""
    from_data = downstream(jaxpr.eqns, jaxpr.invars[-1:] if sources is None else sources)
    for equation in jaxpr.eqns:
        if not (own := among(equation.invars, from_data)):
            continue
        if equation.primitive.name in ("jit", "remat2"):
            inner = parts_of(equation.params["jaxpr"])[0]
            pairs = zip(inner.invars, equation.invars, strict=True)
            if spreads(inner, shape, [v for v, outer in pairs if outer in own]):
                return True
            continue
        others = [v for v in equation.invars if v not in own]
        if shape in map(shape_of, others) and shape in map(shape_of, equation.outvars):
            return True
    return False


def most_axes(jaxpr: Jaxpr) -> int:
    return max((len(shape_of(v)) for e in all_equations(jaxpr) for v in e.outvars), default=0)
