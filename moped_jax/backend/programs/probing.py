"""Find out by tracing what a function costs, and in which modes JAX can differentiate it."""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from moped_jax.backend.internals import Jaxpr, JaxprEqn, Primitive, eval_jaxpr
from moped_jax.backend.programs.failures import with_nan_for_failures
from moped_jax.backend.programs.interpreting import (
    all_equations,
    among,
    downstream,
    footprint,
    is_applying,
)

_ONE_MODE = {
    *("while", "pure_callback", "io_callback", "ffi_call", "scatter-mul", "reduce_window"),
    *("regularized_incomplete_beta", "igamma_grad_a", "zeta", "nextafter", "eig", "schur"),
}
"""These lack a derivative in one mode or in both, in some argument or with some setting."""


_CORNERS = {"lt", "le", "gt", "ge", "max", "min", "abs", "sign", "clamp", "floor", "ceil", "round"}
_CORNERS |= {"rem", "sort", "top_k", "argmax", "argmin", "reduce_max", "reduce_min", "atan2"}
_CORNERS |= {"lt_to", "le_to", "cummax", "cummin", "pure_callback", "io_callback"}


class Probe(NamedTuple):
    value: Any
    """The shapes of the result."""
    footprint: int
    is_plain: bool
    """Whether both modes are sure to work."""


def probe(function: Callable[[Any], Any], point: Any) -> Probe:
    closed, value = jax.make_jaxpr(lambda x: function(x), return_shape=True)(point)
    is_doubtful = any(map(_may_lack_a_mode, all_equations(closed.jaxpr)))
    return Probe(value, footprint(closed.jaxpr), not (is_doubtful or is_foreign(closed.jaxpr)))


def _may_lack_a_mode(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _ONE_MODE or is_applying(equation)


def if_possible(derivative: Callable[[Any], Any], point: Any) -> Any:
    """``derivative(point)``, with NaN where a solver in it fails. None if JAX cannot take it."""
    try:
        closed, shapes = jax.make_jaxpr(derivative, return_shape=True)(point)
    except Exception:  # each library has its own error for the mode that it lacks
        return None
    # Forward mode through a custom_vjp may be traced, and fail only when it is compiled.
    if any(equation.primitive.name == "custom_lin" for equation in all_equations(closed.jaxpr)):
        return None
    jaxpr = with_nan_for_failures(closed.jaxpr)
    outputs = eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(point))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def has_corners(function: Callable[..., Any], *points: Any) -> bool:
    """Whether a function may jump, or have a kink, as its inputs move."""
    jaxpr = jax.make_jaxpr(lambda *x: function(*x))(*points).jaxpr
    moving = downstream(jaxpr.eqns, jaxpr.invars)
    steps = jaxpr.replace(eqns=[e for e in jaxpr.eqns if among(e.invars, moving)])
    return any(equation.primitive.name in _CORNERS for equation in all_equations(steps))


def is_foreign(jaxpr: Jaxpr) -> bool:
    """Whether a program has steps that are Python objects: a reverse rule, or a library's own."""
    primitives = {equation.primitive for equation in all_equations(jaxpr)}
    return any(
        p.name in ("custom_vjp_call", "custom_vmap_call") or not _is_jaxs(p) for p in primitives
    )


@functools.cache
def _is_jaxs(primitive: Primitive) -> bool:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src")]
    return any(value is primitive for module in modules for value in vars(module).values())
