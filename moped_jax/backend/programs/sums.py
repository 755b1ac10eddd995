"""Write a matrix that a function factors as a sum of fixed ones, each times a varying number."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.internals import JaxprEqn, Literal, shortcut
from moped_jax.backend.programs.affine import is_affine_in_all, is_affine_step
from moped_jax.backend.programs.interpreting import among, downstream, evaluate, inlined, shape_of
from moped_jax.backend.tracers import at_once, is_traced

Terms = list[tuple[Any, Any]]
"""Pairs of a weight, which is None for exactly one, and a known array."""
_MOST_TERMS = 8
"""Products of sums multiply their terms, and each takes a whole matrix."""


class _NoSum(Exception):
    pass


def factored_sum(function: Callable[[Any], Array], argument: Any) -> Terms | None:
    """The terms of the matrix whose Cholesky factor a function returns, or None."""
    closed = jax.make_jaxpr(lambda x: function(x))(argument)
    with shortcut("factoring a covariance only once"), contextlib.suppress(_NoSum):
        return _terms(closed, argument)
    return None


def _terms(closed: Any, argument: Any) -> Terms:
    jaxpr = inlined(closed.jaxpr)
    given = zip(
        (*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *jax.tree.leaves(argument)), strict=True
    )
    values: dict[Any, Any] = dict(given)
    sums: dict[Any, Terms] = {}
    largest = max([1, *map(np.size, jax.tree.leaves(argument))])

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    def terms_of(variable: Any) -> Terms:
        if among([variable], sums):
            return sums[variable]
        if not is_traced(value := read(variable)):
            return [(None, np.asarray(value))]
        if value.size != 1 or value.dtype.kind != "f":
            raise _NoSum
        return [(value.reshape(()), np.ones(value.shape, value.dtype))]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "cholesky":
            if not _is_returned(jaxpr, equation):
                break
            terms = terms_of(equation.invars[0])
            return [(jnp.ones(()) if weight is None else weight, array) for weight, array in terms]
        run = functools.partial(evaluate, jaxpr, closed.consts, equation)
        # A vector of parameters may be worked on as it stands, until its entries are taken.
        small = all(math.prod(shape_of(v)) <= largest for v in equation.outvars)
        if not among(equation.invars, sums):
            operands = list(map(read, equation.invars))
            if not is_traced(operands) or (small and not _broadcasts(equation)):
                values.update(zip(equation.outvars, at_once(run, *operands), strict=True))
                continue
        parts = list(map(terms_of, equation.invars))
        sums[equation.outvars[0]] = _terms_after(equation, parts, run)
    raise _NoSum


def _broadcasts(equation: JaxprEqn) -> bool:
    sizes = [
        [math.prod(shape_of(v)) for v in group] for group in (equation.invars, equation.outvars)
    ]
    return (
        min(sizes[0], default=1) == 1 < max(sizes[1], default=1)
        and equation.primitive.name != "concatenate"
    )


def _is_returned(jaxpr: Any, factoring: JaxprEqn) -> bool:
    """Whether nothing is done to a factor but to take its triangle and transpose it."""
    later = downstream(jaxpr.eqns, factoring.outvars)
    names = {e.primitive.name for e in jaxpr.eqns if among(e.invars, later)}
    return bool(among(jaxpr.outvars, later)) and names <= {"select_n", "transpose"}


def _terms_after(equation: JaxprEqn, operands: list[Terms], run: Callable[..., list[Any]]) -> Terms:
    name = equation.primitive.name

    def known(*arrays: Any) -> Any:
        return np.asarray(at_once(run, *arrays)[0])

    def times(a: Any, b: Any) -> Any:
        return b if a is None else a if b is None else a * b

    varying = [i for i, terms in enumerate(operands) if any(w is not None for w, _ in terms)]
    if name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
        terms = [(times(v, w), np.multiply(a, b)) for v, a in operands[0] for w, b in operands[0]]
    elif name in ("mul", "dot_general"):
        terms = [(times(v, w), known(a, b)) for v, a in operands[0] for w, b in operands[1]]
    elif name == "div" and len(operands[1]) == 1:
        ((w, b),) = operands[1]
        terms = [(times(v, None if w is None else 1 / w), known(a, b)) for v, a in operands[0]]
    elif len(equation.outvars) == 1 and is_affine_step(
        equation, {equation.invars[i] for i in varying}
    ):
        terms = _affine_terms(operands, varying, known, is_affine_in_all(equation))
    else:
        raise _NoSum
    merged: dict[int, tuple[Any, Any]] = {}
    for weight, array in terms:
        old = merged.get(id(weight))
        merged[id(weight)] = weight, array if old is None else np.add(old[1], array)
    if len(merged) > _MOST_TERMS:
        raise _NoSum
    return list(merged.values())


def _affine_terms(
    operands: list[Terms], varying: list[int], known: Callable[..., Any], only_adds: bool
) -> Terms:
    """The step with its fixed terms alone, and then the change that each other term makes."""
    zeros = [np.zeros_like(np.asarray(terms[0][1])) for terms in operands]
    fixed = [
        next((a for w, a in terms if w is None), zero)
        for terms, zero in zip(operands, zeros, strict=True)
    ]
    # Indices, conditions, kernels and nodes stay as they are. What is only added changes nothing.
    around = [
        zeros[index] if index in varying or (only_adds and own.dtype.kind == "f") else own
        for index, own in enumerate(fixed)
    ]
    constant, offset = known(*fixed), known(*around)
    terms: Terms = [(None, constant)] if np.any(constant) else []
    for index in varying:
        for weight, array in operands[index]:
            if weight is not None:
                change = known(*around[:index], array, *around[index + 1 :])
                terms.append((weight, change - offset))
    return terms
