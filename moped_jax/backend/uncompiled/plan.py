"""A traced program as a list of calls of NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from moped_jax.backend.internals import JaxprEqn, Literal, bodies, parts_of, scan_counts
from moped_jax.backend.uncompiled.simplified import (
    Step,
    joins_exponentials,
    products_with_masks,
    refusing_nan,
)
from moped_jax.backend.uncompiled.steps import HINTS, STEPS, VIEWS

_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_IDLE = {"optimization_barrier", "stop_gradient", "copy", "name", "moped_jax_derivative"}
"""Their results are their first operands."""
_NEED_ENTRIES = "reduce_max", "reduce_min", "gather", "scatter", "triangular_solve"
"""NumPy would refuse these on an empty array."""
_OVERHEAD = 1500
"""A call of NumPy takes about as long as it does to handle so many numbers."""


class _Call(NamedTuple):
    function: Callable[..., Any]
    operands: list[int]
    results: list[int]
    kinds: list[np.dtype]
    has_several: bool
    spent: set[int]
    """The places that no later call reads."""


class Plan:
    """Each value has a place in one list. A program that it cannot run raises a ``LookupError``,
    or a ``TypeError`` if that is for a step's settings or types."""

    def __init__(self, program: Any):
        jaxpr = parts_of(program)[0]
        if jaxpr.effects:
            raise LookupError("an effect")
        self._values: list[Any] = []
        self._inputs = self._new(jaxpr.invars)
        steps: list[Step] = []
        self._outputs = self._unfolded(program, self._inputs, steps)
        if joins_exponentials(steps):
            raise LookupError("a product or a logarithm of exponentials")
        self._calls: list[_Call] = []
        self.cost = 0
        """In numbers handled, each of which takes about a nanosecond."""
        needed, masked = set(self._outputs), products_with_masks(steps)
        for equation, operands, results in reversed(steps):
            if needed.intersection(results):
                function, cost = _function(equation)
                function = refusing_nan(function) if results[0] in masked else function
                kinds, spent = [_kind(v) for v in equation.outvars], set(operands) - needed
                has_several = equation.primitive.multiple_results
                self._calls.append(_Call(function, operands, results, kinds, has_several, spent))
                self.cost += cost
                needed |= spent
        self._calls.reverse()
        pairs = zip(self._inputs, jaxpr.invars, strict=True)
        self._read = [(place, _kind(v)) for place, v in pairs if place in needed]

    def __call__(self, *inputs: Any) -> list[np.ndarray]:
        values = self._values.copy()
        for place, kind in self._read:
            values[place] = np.asarray(inputs[place], kind)
        for function, operands, results, kinds, has_several, spent in self._calls:
            found = function(*[values[place] for place in operands])
            if has_several:
                for place, own, kind in zip(results, found, kinds, strict=True):
                    values[place] = np.asarray(own, kind)
            else:
                values[results[0]] = np.asarray(found, kinds[0])
            for place in spent:
                values[place] = None
        return [values[place] for place in self._outputs]

    def _new(self, variables: Sequence[Any]) -> list[int]:
        self._values += [None] * len(variables)
        return list(range(len(self._values) - len(variables), len(self._values)))

    def _held(self, variable: Any, value: Any) -> int:
        self._values.append(np.asarray(value, _kind(variable)))
        return len(self._values) - 1

    def _unfolded(self, program: Any, inputs: list[int], steps: list[Step]) -> list[int]:
        """The places of its results, once its steps and those of all its calls are listed."""
        jaxpr, arrays = parts_of(program)
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        places |= {v: self._held(v, x) for v, x in zip(jaxpr.constvars, arrays, strict=True)}

        def place_of(v: Any) -> int:
            return self._held(v, v.val) if isinstance(v, Literal) else places[v]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, list(map(place_of, equation.invars))
            if name in _CALLS:
                results = self._unfolded(bodies(equation)[0], operands, steps)
            elif name in _IDLE:
                results = operands[: len(equation.outvars)]
            else:
                steps.append((equation, operands, results := self._new(equation.outvars)))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(place_of, jaxpr.outvars))


def _kind(variable: Any) -> np.dtype:
    """Not that of a key, a complex number or a short float."""
    kind = variable.aval.dtype
    if not (isinstance(kind, np.dtype) and (kind.kind in "biu" or kind.char in "fd")):
        raise TypeError(kind)
    return kind


def _function(equation: JaxprEqn) -> tuple[Callable[..., Any], int]:
    """With its cost."""
    name, given = equation.primitive.name, equation.params
    if name == "cond":
        plans = list(map(Plan, given["branches"]))
        return lambda index, *rest: plans[index](*rest), max(plan.cost for plan in plans)
    if name == "scan" and (counts := scan_counts(equation)):
        return _loop(given["jaxpr"], range(given["length"])[:: (-1) ** given["reverse"]], *counts)
    settings = {k: x for k, x in given.items() if x is not None and k not in HINTS}
    shapes = [v.aval.shape for v in (*equation.invars, *equation.outvars)]
    kinds = {_kind(v) for v in (*equation.invars, *equation.outvars)}
    is_combining = name == "scatter" and given["update_jaxpr"] is not None
    is_resized = name == "bitcast_convert_type" and shapes[0] != shapes[1]
    if is_combining or is_resized or (name == "dot_general" and len(kinds) > 1):
        raise TypeError(equation)
    sizes = [math.prod(shape) for shape in shapes]
    if not all(sizes) and name.startswith(_NEED_ENTRIES):
        raise TypeError(equation)
    cost = _OVERHEAD + (0 if name in VIEWS else max(sizes))
    return STEPS[name](**settings), cost


def _loop(program: Any, turns: range, fixed: int, carried: int) -> tuple[Callable[..., Any], int]:
    body, stacked = Plan(program), [v.aval for v in parts_of(program)[0].outvars[carried:]]

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        state, rows = list(operands[fixed : fixed + carried]), operands[fixed + carried :]
        results = [np.empty((len(turns), *own.shape), own.dtype) for own in stacked]
        for turn in turns:
            found = body(*operands[:fixed], *state, *[x[turn] for x in rows])
            state = found[:carried]
            for whole, own in zip(results, found[carried:], strict=True):
                whole[turn] = own
        return state + results

    return run, len(turns) * (body.cost + _OVERHEAD)
