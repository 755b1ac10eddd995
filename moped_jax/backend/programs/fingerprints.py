"""Tell programs apart by what they compute, so that compiled code is shared only where right."""

import functools
import hashlib
from collections import Counter
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.internals import Jaxpr, JaxprEqn, Literal, eval_jaxpr, parts_of, shortcut
from moped_jax.backend.programs.interpreting import (
    JAX_FOLDER,
    all_equations,
    footprint,
    inlined,
    joint_footprint,
    source_of,
)
from moped_jax.backend.programs.probing import if_possible, is_foreign
from moped_jax.backend.tracers import at_once, is_traced

_HIGHEST_ORDER = 6
"""Custom derivatives are followed this far, as some give a new function at every order."""


class Program:
    """A jaxpr that equals any other which does the same arithmetic."""

    def __init__(self, jaxpr: Jaxpr):
        self.jaxpr, reader = jaxpr, _Reader()
        self.arithmetic: Hashable
        """All but the Python objects, such as callbacks, that can be known only by identity."""
        if is_foreign(jaxpr):
            self.arithmetic = at_once(functools.partial(_compiler_input, jaxpr))
            reader.objects = [
                e.params["callback"] for e in all_equations(jaxpr) if "callback" in e.params
            ]
        else:
            self.arithmetic = reader.program(jaxpr), reader.rules()
        self._objects = tuple(reader.objects)
        self.has_objects = bool(self._objects)
        self._hash = hash((self.arithmetic, self._objects))

    @functools.cached_property
    def inlined(self) -> Jaxpr:
        return inlined(self.jaxpr)

    @functools.cached_property
    def footprint(self) -> int:
        return footprint(self.jaxpr)

    @functools.cached_property
    def joint_footprint(self) -> int:
        """What it holds for each pair of its last input and the others."""
        with shortcut("sharing a likelihood's steps among rows"):
            return joint_footprint(self.inlined, len(self.jaxpr.invars) - 1)
        return self.footprint

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or self._hash != other._hash:
            return False
        return (self.arithmetic, self._objects) == (other.arithmetic, other._objects)


def _compiler_input(jaxpr: Jaxpr) -> bytes:
    """A digest of what the compiler is given for a program and its first derivative.

    Solvers hold new Python objects at every trace, but nothing of those is left by then.
    """

    def both(arrays: list[Array], inputs: list[Array]) -> Any:
        def run(inputs: list[Array]) -> list[Array]:
            return eval_jaxpr(jaxpr, arrays, *inputs)

        def in_reverse(inputs: list[Array]) -> Any:
            value, pull_back = jax.vjp(run, inputs)
            return value, pull_back(value)

        found = if_possible(in_reverse, inputs)
        return found or if_possible(lambda x: jax.jvp(run, (x,), (x,)), inputs) or run(inputs)

    variables: Any = jaxpr.constvars, jaxpr.invars
    shapes = [
        [
            jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
            for v in group
        ]
        for group in variables
    ]
    text = jax.jit(both, keep_unused=True).lower(*shapes).as_text()
    return hashlib.sha256(text.encode()).digest()


class _Reader:
    """Turns a jaxpr into nested tuples, and sets aside its objects and its custom derivatives."""

    def __init__(self) -> None:
        self.objects: list[Hashable] = []
        self._custom: list[JaxprEqn] = []

    def program(self, jaxpr: Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def name(variable: Any) -> Hashable:
            if isinstance(variable, Literal):
                return self._setting(np.asarray(variable.val)), variable.aval
            return numbers.setdefault(variable, len(numbers)), variable.aval

        return (
            tuple(map(name, (*jaxpr.constvars, *jaxpr.invars))),
            tuple(
                (e.primitive, tuple(map(name, (*e.invars, *e.outvars))), self._settings(e))
                for e in jaxpr.eqns
            ),
            tuple(map(name, jaxpr.outvars)),
        )

    def rules(self) -> Hashable:
        """The custom derivatives met so far. They are wrapped anew at each trace, so go by what
        they compute."""
        return tuple([self._orders(equation) for equation in self._take_custom()])

    def _orders(self, first: JaxprEqn) -> Hashable:
        found, equations = [], [first]
        seen: Counter[Hashable] = Counter()
        for _ in range(_HIGHEST_ORDER):
            following = []
            for equation in equations:
                source = source_of(equation.params["jvp_jaxpr_fun"])
                found.append(rule := self._rule(equation))
                inner = self._take_custom()
                seen[source, rule] += 1
                # Most rules call their own function. JAX's own hold nothing of the user's.
                is_jax = JAX_FOLDER in source and "custom_derivatives" not in source
                following += [] if is_jax or seen[source, rule] > 2 else inner
            equations = following
        return tuple(found)

    def _rule(self, equation: JaxprEqn) -> Hashable:
        inputs = len(equation.invars) - equation.params["num_consts"]
        try:
            rule = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * inputs)
        except Exception as error:  # a rule may refuse an order that will never be asked for
            return type(error).__name__
        return self._setting(rule[:2])

    def _take_custom(self) -> list[JaxprEqn]:
        taken, self._custom = self._custom, []
        return taken

    def _settings(self, equation: JaxprEqn) -> Hashable:
        settings = dict(equation.params)
        if "jvp_jaxpr_fun" in settings:
            del settings["jvp_jaxpr_fun"]
            self._custom.append(equation)
        return self._setting(settings), getattr(equation.ctx, "threefry_partitionable", None)

    def _setting(self, value: Any) -> Hashable:
        """What identifies a primitive's parameter. In doubt, its identity: that only recompiles."""
        if hasattr(value, "eqns"):
            jaxpr, arrays = parts_of(value)
            return self.program(jaxpr), self._setting(arrays)
        if isinstance(value, dict):
            return tuple((key, self._setting(item)) for key, item in sorted(value.items()))
        if isinstance(value, tuple | list):
            return tuple(map(self._setting, value))
        if isinstance(value, int | float | complex | np.generic):
            return type(value).__name__, repr(value)  # as 0.0 == -0.0 and 1 == True, but NaN != NaN
        if isinstance(value, np.ndarray) or _is_plain_array(value):
            return value.shape, value.dtype, np.asarray(value).tobytes()
        try:
            hash(value)
        except TypeError:
            self.objects.append(id(value))  # not reused, as the program keeps the object alive
            return type(value).__name__
        if callable(value) or hasattr(value, "call_wrapped"):
            self.objects.append(value)
            return type(value).__name__
        return value


def _is_plain_array(value: Any) -> bool:
    if not isinstance(value, jax.Array) or is_traced(value):
        return False
    return not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
