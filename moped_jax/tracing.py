"""Snapshots of users' functions, as a program plus the arrays that it holds.

``jax.jit`` knows a function by its identity. That recompiles for every new lambda, bakes the
arrays it closes over into the executable and, worst, keeps using their old values after a
notebook cell has changed them. A snapshot taken at each call has none of these faults.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from moped_jax.inputs import float_type


class Program:
    """A jaxpr that equals any other which does the same arithmetic."""

    def __init__(self, jaxpr: Jaxpr):
        self.jaxpr = jaxpr
        self._fingerprint = _fingerprint(jaxpr)
        self._hash = hash(self._fingerprint)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._fingerprint == other._fingerprint


class Snapshot(eqx.Module):
    """A function with one array as its output, frozen as it was when traced."""

    arrays: tuple[Array, ...]
    program: Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *arguments: Any):
        # A new lambda, because JAX would answer for a function it has seen from its cache.
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(lambda *a: _as_float(function(*a)))(*arguments)
        self.arrays = tuple(
            held if isinstance(held, jax.Array) else jax.device_put(np.array(held))
            for held in closed.consts
        )
        jaxpr = closed.jaxpr
        if hasattr(jaxpr, "consts"):  # in JAX 0.12 a jaxpr holds its arrays, which must not be kept
            jaxpr = jaxpr.replace(consts=[None] * len(self.arrays))
        self.program = Program(jaxpr)

    def __call__(self, *arguments: Any) -> Array:
        return self.run(self.program.jaxpr, jax.tree.leaves(arguments))[0]

    def run(self, jaxpr: Jaxpr, inputs: list[Array]) -> list[Array]:
        """Evaluate the program, or a part of it, with the arrays held."""
        variables: list[Any] = list(jaxpr.invars)
        typed = [jnp.asarray(x, v.aval.dtype) for x, v in zip(inputs, variables, strict=True)]
        return jax.core.eval_jaxpr(jaxpr, self.arrays, *typed)

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.program.jaxpr.outvars[0])

    @property
    def footprint(self) -> int:
        return footprint(self.program.jaxpr)


def shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def footprint(jaxpr: Jaxpr) -> int:
    """The size of the largest array that a program makes: what one call costs in memory."""
    return max((math.prod(shape_of(v)) for e in jaxpr.eqns for v in e.outvars), default=1)


def _as_float(value: Any) -> Array:
    if jnp.iscomplexobj(value := jnp.asarray(value)):
        raise TypeError("The function returns complex numbers. Stack their two parts instead.")
    return value.astype(float_type())


def _fingerprint(jaxpr: Jaxpr, rules: bool = True) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return _setting(np.asarray(variable.val))
        return numbers.setdefault(variable, len(numbers)), variable.aval

    return (
        tuple(map(name, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(
            (e.primitive, tuple(map(name, (*e.invars, *e.outvars))), _settings(e, rules))
            for e in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )


def _settings(equation: JaxprEqn, rules: bool) -> Hashable:
    settings = dict(equation.params)
    if equation.primitive.name == "custom_jvp_call":
        # A custom derivative is wrapped anew at each trace, so go by what it computes. It usually
        # calls its own function, which is why rules within rules are left out.
        rule = settings.pop("jvp_jaxpr_fun")
        inputs = len(equation.invars) - settings["num_consts"]
        if rules:
            settings["rule"] = _setting(rule.call_wrapped(*[False] * inputs)[:2], rules=False)
    return _setting(settings, rules)


def _setting(value: Any, rules: bool = True) -> Hashable:
    """What identifies a parameter of a primitive. In doubt, its identity: that only recompiles."""
    if hasattr(value, "eqns"):
        inner = getattr(value, "jaxpr", value)
        return _fingerprint(inner, rules), _setting(getattr(value, "consts", ()))
    if isinstance(value, dict):
        return tuple((key, _setting(item, rules)) for key, item in sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(_setting(item, rules) for item in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)  # not reused, as the program keeps the object alive
    return value
