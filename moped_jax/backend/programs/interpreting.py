"""Evaluate a jaxpr one equation at a time, so that some steps can be done differently."""

import math
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax

from moped_jax.backend.internals import (
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    bodies,
    eval_jaxpr,
    parts_of,
    scan_counts,
)

Step = Callable[[JaxprEqn, list[Any], Callable[..., list[Any]]], list[Any]]
"""From an equation, its inputs and the usual way to evaluate it, to its outputs."""

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def interpret(jaxpr: Jaxpr, arrays: Sequence[Any], inputs: Sequence[Any], step: Step) -> list[Any]:
    """As ``eval_jaxpr``, with ``step`` in charge of each equation."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*arrays, *inputs), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        outputs = step(
            equation, [read(v) for v in equation.invars], partial(evaluate, jaxpr, arrays, equation)
        )
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def evaluate(jaxpr: Jaxpr, arrays: Sequence[Any], equation: JaxprEqn, *operands: Any) -> list[Any]:
    """One equation of a program, in the usual way."""
    # New variables, as one may be read twice, and a step may have changed a literal.
    names = [Var(v.aval) for v in equation.invars]
    alone = [equation.replace(invars=list(names))]
    part = jaxpr.replace(invars=names, outvars=equation.outvars, eqns=alone)
    return eval_jaxpr(part, arrays, *operands)


def enter(equation: JaxprEqn, inputs: list[Any], run: Callable[..., list[Any]]) -> list[Any] | None:
    """Redo a call, loop or branch with ``run(body, *inputs)``. None for any other equation."""
    name, settings = equation.primitive.name, equation.params
    if name == "jit":
        return run(settings["jaxpr"], *inputs)
    if name == "remat2":
        options = {key: settings[key] for key in ("prevent_cse", "policy")}
        return jax.checkpoint(lambda *a: run(settings["jaxpr"], *a), **options)(*inputs)
    if name == "cond" and "branches_platforms" not in settings:
        branches = [partial(run, branch) for branch in settings["branches"]]
        return jax.lax.switch(inputs[0], branches, *inputs[1:])
    if name == "while":
        first = settings["cond_nconsts"]
        second = first + settings["body_nconsts"]
        if parts_of(settings["cond_jaxpr"])[0].outvars[0].aval.shape:  # made by vmap
            return None
        return jax.lax.while_loop(
            lambda state: run(settings["cond_jaxpr"], *inputs[:first], *state)[0],
            lambda state: run(settings["body_jaxpr"], *inputs[first:second], *state),
            inputs[second:],
        )
    if name == "scan" and (counts := scan_counts(equation)):
        fixed, carried = counts

        def body(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = run(settings["jaxpr"], *inputs[:fixed], *state, *row)
            return outputs[:carried], outputs[carried:]

        options = {key: settings[key] for key in ("length", "reverse", "unroll")}
        start, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        state, stacked = jax.lax.scan(body, start, rows, **options)
        return [*state, *stacked]
    return None


def rewritten(body: Any, change: Callable[[JaxprEqn], JaxprEqn | None]) -> Any:
    """The same program, or a copy with equations changed. On None, it looks inside one."""

    def within(equation: JaxprEqn) -> JaxprEqn:
        settings = dict(equation.params)
        for name, value in equation.params.items():
            if hasattr(value, "eqns"):
                settings[name] = rewritten(value, change)
            elif name == "branches":
                branches = tuple(rewritten(branch, change) for branch in value)
                settings[name] = value if all(map(operator.is_, branches, value)) else branches
        same = all(settings[name] is value for name, value in equation.params.items())
        return equation if same else equation.replace(params=settings)

    equations = [change(equation) or within(equation) for equation in body.eqns]
    if all(map(operator.is_, equations, body.eqns)):
        return body
    jaxpr = parts_of(body)[0]
    changed = jaxpr.replace(eqns=equations)
    return changed if jaxpr is body else body.replace(jaxpr=changed)


def calls(equations: Sequence[JaxprEqn]) -> Iterator[tuple[JaxprEqn, Any]]:
    """Each equation that calls a program, at any depth, with that program."""
    for equation in equations:
        for body in bodies(equation):
            yield equation, body
            yield from calls(body.eqns)


def all_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """At any depth."""
    return [*jaxpr.eqns, *(e for _, body in calls(jaxpr.eqns) for e in body.eqns)]


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """Without the steps that lead to no output."""
    needed, kept = {v for v in jaxpr.outvars if not isinstance(v, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or among(equation.outvars, needed):
            kept.append(equation)
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
    return jaxpr.replace(eqns=kept[::-1])


def inlined(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, with its jitted helpers written out."""
    equations = []

    def write_out(body: Jaxpr, names: dict[Any, Any]) -> list[Any]:
        def read(variable: Any) -> Any:
            return variable if isinstance(variable, Literal) else names[variable]

        for equation in body.eqns:
            inputs = list(map(read, equation.invars))
            is_helper = equation.primitive.name == "jit" and not is_interpolation(equation)
            if is_helper and not parts_of(equation.params["jaxpr"])[1]:
                inner = parts_of(equation.params["jaxpr"])[0]
                outputs = write_out(inner, dict(zip(inner.invars, inputs, strict=True)))
            else:  # new variables, as one helper may be called twice
                outputs = [Var(v.aval) for v in equation.outvars]
                equations.append(equation.replace(invars=inputs, outvars=outputs))
            names.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, body.outvars))

    outputs = write_out(jaxpr, {v: v for v in (*jaxpr.constvars, *jaxpr.invars)})
    return jaxpr.replace(eqns=equations, outvars=outputs)


def is_interpolation(equation: JaxprEqn) -> bool:
    """Whether this is ``jnp.interp``. It is kept whole, as its guards hide that it is linear."""
    if equation.primitive.name != "jit" or equation.params["name"] != "_interp":
        return False
    return JAX_FOLDER in source_of(parts_of(equation.params["jaxpr"])[0])


def is_applying(equation: JaxprEqn) -> bool:
    """Whether this is ``x.at[index].apply(function)``, which has the primitive of ``set``."""
    return equation.primitive.name == "scatter" and bool(bodies(equation))


def footprint(jaxpr: Jaxpr, sources: Sequence[Any] | None = None) -> int:
    """The size of the largest array that depends on the inputs: what each call of a batch holds."""
    varying, largest = downstream(jaxpr.eqns, jaxpr.invars if sources is None else sources), 1
    for equation in jaxpr.eqns:
        if not (own := among(equation.invars, varying)):
            continue
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
        for body in bodies(equation):
            inner, reached = parts_of(body)[0], None
            if equation.primitive.name in ("jit", "custom_jvp_call", "custom_vjp_call"):
                pairs = zip(inner.invars, equation.invars, strict=True)
                reached = [v for v, outer in pairs if outer in own]
            sizes.append(footprint(inner, reached))
        largest = max([largest, *sizes])
    return largest


def joint_footprint(jaxpr: Jaxpr, split: int) -> int:
    """That of the steps which read both one of the first ``split`` inputs and one of the rest."""
    first, second = (
        downstream(jaxpr.eqns, x) for x in (jaxpr.invars[:split], jaxpr.invars[split:])
    )
    steps = [e for e in jaxpr.eqns if among(e.invars, first) and among(e.invars, second)]
    return footprint(jaxpr.replace(eqns=steps), [*first, *second])


def source_of(traced: Any) -> str:
    """The name, file and line of the function behind a jaxpr or a derivative's rule."""
    return getattr(getattr(traced, "debug_info", None), "func_src_info", None) or ""


def among(variables: Any, chosen: Any) -> list[Any]:
    return [v for v in variables if not isinstance(v, Literal) and v in chosen]


def downstream(equations: Sequence[JaxprEqn], sources: Sequence[Any]) -> set[Any]:
    """These variables, and all that are computed from them."""
    reached = set(sources)
    for equation in equations:
        if among(equation.invars, reached):
            reached.update(equation.outvars)
    return reached


def shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape
