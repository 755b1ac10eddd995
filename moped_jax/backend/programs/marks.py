"""Steps of a program that the library put there itself, and how to find and replace them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import PyTreeDef

from moped_jax.backend.internals import JaxprEqn, UnknownJax, parts_of
from moped_jax.backend.programs.interpreting import (
    all_equations,
    among,
    calls,
    downstream,
    enter,
    interpret,
)
from moped_jax.backend.programs.snapshots import Snapshot

Test = Callable[[JaxprEqn], bool]
Replacement = Callable[[JaxprEqn, list[Any]], list[Any]]
"""From an equation and its inputs to its outputs."""

_LAPACK = {"cholesky", "triangular_solve", "lu", "qr", "eigh", "eig", "svd"}
_WRAPPERS = ("jit", "custom_jvp_call", "custom_vjp_call")


def callback_of(equation: JaxprEqn) -> Any:
    """The Python function that an equation calls, or None."""
    return next(filter(callable, _held_by_callback(equation)), None)


def callback_arguments(equation: JaxprEqn, operands: Sequence[Any]) -> tuple[Any, ...]:
    (structure,) = (x for x in _held_by_callback(equation) if isinstance(x, PyTreeDef))
    return jax.tree.unflatten(structure, operands)[0]


def require_visible_callbacks() -> None:
    """Raise if this JAX hides them or the marks, as a slow code or an emulator would go unseen."""
    scalar = jax.ShapeDtypeStruct((), "float32")
    program = jax.make_jaxpr(lambda x: checkpoint_name(jax.pure_callback(abs, scalar, x), "mark"))
    equations = program(scalar).eqns
    if abs not in map(callback_of, equations) or not has_name(equations[-1], "mark"):
        raise UnknownJax("a callback or an emulator in the programs")


def _held_by_callback(equation: JaxprEqn) -> list[Any]:
    """The fields of JAX's wrapper. Their names are private, so they are told apart by type."""
    if equation.primitive.name != "pure_callback":
        return []
    wrapper = equation.params.get("callback")
    return [getattr(wrapper, name) for name in dir(wrapper) if not name.startswith("__")]


def has_name(equation: JaxprEqn, name: str) -> bool:
    """Whether ``checkpoint_name`` made this equation, with this name."""
    return equation.primitive.name == "name" and equation.params["name"] == name


def calls_lapack(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _LAPACK


def marked(function: Snapshot, test: Test) -> list[JaxprEqn]:
    """The equations that pass the test, at any depth."""
    return list(filter(test, all_equations(function.program.jaxpr)))


def replacing(function: Snapshot, test: Test, replacement: Replacement) -> Callable[..., Any]:
    """The same function, with each equation that passes the test done otherwise."""

    def run(body: Any, *inputs: Any) -> list[Any]:
        return interpret(*parts_of(body), inputs, step)

    def step(equation: JaxprEqn, operands: list[Any], usual: Any) -> list[Any]:
        if test(equation):
            return replacement(equation, operands)
        if not _holds(equation, test):
            return usual(*operands)
        if equation.primitive.name in _WRAPPERS[1:]:
            return run(equation.params["call_jaxpr"], *operands)
        return enter(equation, operands, run) or usual(*operands)

    def replaced(*arguments: Any) -> Any:
        inputs = function.inputs(*arguments)
        outputs = interpret(function.program.jaxpr, function.arrays, inputs, step)
        return function.results.unflatten(outputs)

    return replaced


def stand_alone(function: Snapshot, test: Test, arguments: int) -> bool:
    """Whether those equations are in no loop or branch, and read only the first so many inputs.

    One that reads another's result does not stand alone.
    """
    jaxpr = function.program.inlined
    holders = [equation for equation in jaxpr.eqns if _holds(equation, test)]
    sources = [*jaxpr.invars[arguments:], *(v for holder in holders for v in holder.outvars)]
    later = downstream(jaxpr.eqns, sources)
    for holder in holders:
        path = [equation for equation, _ in calls([holder]) if _holds(equation, test)]
        inside = [e for _, body in calls([holder]) for e in body.eqns if test(e)]
        if any(e.primitive.name not in _WRAPPERS for e in path) or len(inside) > 1:
            return False
    return not any(among(holder.invars, later) for holder in holders)


def _holds(equation: JaxprEqn, test: Test) -> bool:
    return test(equation) or any(test(e) for _, body in calls([equation]) for e in body.eqns)
