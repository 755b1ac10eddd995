"""Sines and cosines that a CPU computes many at a time, which are most of a period search.

XLA calls the C library for each one. A ratio of polynomials is several times quicker, and as
accurate: to the rounding of a number of order one, or of the angle if that is over a million, or
over 10,000 in float32.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.devices import on_cpu
from moped_jax.backend.internals import JaxprEqn, Primitive, bodies, eval_jaxpr, parts_of, shortcut
from moped_jax.backend.programs.interpreting import among, calls, downstream, pruned, rewritten
from moped_jax.backend.programs.marks import marked
from moped_jax.backend.programs.snapshots import Snapshot

_TURN = {
    "float64": (6.2831853069365025, 2.430840202602477e-10),
    "float32": (6.28125, math.tau - 6.28125),
}
"""2 pi in two parts. The first has few digits, so that its multiples are exact."""
_TERMS = {"float64": 11, "float32": 7}
_JOINS, _LARGE = ("concatenate", "stack"), 2**14
"""XLA would fuse the sines into these, and compute them one at a time. That tells on so many."""
_PERIODS: dict[str, Any] = {"floor": 1, "round": 1, "rem": None, "exp": 2j * math.pi}
_PERIODS |= dict.fromkeys(["sin", "cos", "tan"], 2 * math.pi)


def has_waves(function: Snapshot) -> bool:
    """Whether a periodic function is taken of anything that varies with the arguments."""
    return bool(_waves(function))


def turns(function: Snapshot, *arguments: Any) -> Array:
    """The operands of those, in periods. They are infinite where a loop hides them."""
    jaxpr, waves = function.program.inlined, _waves(function)
    if any(map(bodies, waves)):
        return jnp.full(1, jnp.inf)
    operands = pruned(jaxpr.replace(outvars=[v for wave in waves for v in wave.invars]))
    values, found = iter(function.run(operands, function.inputs(*arguments))), []
    for wave in waves:
        name, operand = wave.primitive.name, next(values)
        period = next(values) if name == "rem" else _PERIODS[name]
        found.append(jnp.ravel(jnp.real(operand / period)))
    return jnp.concatenate(found)


def _waves(function: Snapshot) -> list[JaxprEqn]:
    """The steps that are periodic, or that hold such a step."""
    jaxpr = function.program.inlined
    varying = downstream(jaxpr.eqns, jaxpr.invars)
    return [
        equation
        for equation in jaxpr.eqns
        if among(equation.invars, varying)
        and any(map(_is_wave, [equation, *(e for _, body in calls([equation]) for e in body.eqns)]))
    ]


def _is_wave(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in _PERIODS:
        return False
    result: Any = equation.outvars[0]
    return bool(result.aval.dtype.kind == ("c" if name == "exp" else "f"))


def with_quick_sines(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that is about to be compiled. The result has no derivative and no ``vmap``."""

    @functools.wraps(function)
    def quick(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Snapshot))
        waves = any(_has_sines(leaf) for leaf in leaves if isinstance(leaf, Snapshot))
        if not waves or not on_cpu():
            return function(*arguments)
        closed, results = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        jaxpr = parts_of(closed)[0]
        with shortcut("its quick sines"):
            jaxpr = rewritten(jaxpr, _swapped)
        return jax.tree.unflatten(jax.tree.structure(results), eval_jaxpr(jaxpr, closed.consts))

    return quick


def _has_sines(function: Snapshot) -> bool:
    """Even those that never vary count, as XLA would compute them anew at each point."""
    return bool(marked(function, lambda equation: equation.primitive.name in ("sin", "cos")))


def _swapped(equation: JaxprEqn) -> JaxprEqn | None:
    operands: list[Any] = equation.invars
    name = equation.primitive.name
    if name in _JOINS:
        return equation.replace(primitive=_kept_apart(equation.primitive))
    if name not in _quick_primitives() or operands[0].aval.dtype.name not in _TERMS:
        return None
    return equation.replace(primitive=_quick_primitives()[name], params={})


@functools.cache
def _coefficients(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """tan(x / 2) = x p(x^2) / q(x^2), from Lambert's continued fraction."""
    one, quarter = np.polynomial.Polynomial([1.0]), np.polynomial.Polynomial([0, 0.25])
    before, last = (0 * one, one), (one / 2, one)
    for odd in range(3, 2 * terms, 2):
        before, last = (
            last,
            (odd * last[0] - quarter * before[0], odd * last[1] - quarter * before[1]),
        )
    return last[0].coef / last[1].coef[0], last[1].coef / last[1].coef[0]


def _half_angle(x: Array) -> tuple[Array, Array]:
    """Its sine and cosine, both times some factor."""
    turns, (most, rest) = jnp.floor(x * (0.5 / math.pi) + 0.5), _TURN[x.dtype.name]
    x = jnp.clip(x - turns * most - turns * rest, -4, 4)
    p, q = (
        functools.reduce(lambda total, term: total * (x * x) + term, own[::-1].tolist())
        for own in _coefficients(_TERMS[x.dtype.name])
    )
    return x * p, q


# Each ends in a division, which keeps XLA from copying it into all that use it.
def _sine(x: Array) -> Array:
    p, q = _half_angle(x)
    return 2 * p * q / (p * p + q * q)


def _cosine(x: Array) -> Array:
    p, q = _half_angle(x)
    return (q * q - p * p) / (p * p + q * q)


def _as_primitive(name: str, function: Callable[..., Array], shape: Any = None) -> Primitive:
    from jax.interpreters import mlir

    primitive = Primitive(f"quick_{name}")
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda *x, **own: shape(*x, **own)[0] if shape else x[0])
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


@functools.cache
def _kept_apart(join: Primitive) -> Primitive:
    def apart(*parts: Array, **settings: Any) -> Array:
        if max(part.size for part in parts) < _LARGE:
            return join.bind(*parts, **settings)
        barrier = jax.lax.optimization_barrier
        return barrier(join.bind(*barrier(parts), **settings))

    return _as_primitive(join.name, apart, join.abstract_eval)


@functools.cache
def _quick_primitives() -> dict[str, Primitive]:
    return {"sin": _as_primitive("sine", _sine), "cos": _as_primitive("cosine", _cosine)}
