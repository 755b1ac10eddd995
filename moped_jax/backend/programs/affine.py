"""Find the affine step with which a function ends.

Many means are a fixed matrix times a few nonlinear features: templates, splines, emulators,
interpolated distances. Compression is linear too, so the two matrices multiply out once and the
n-vector is never formed. A mean whose features are its parameters is linear, with certainty.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.internals import Jaxpr, JaxprEqn, parts_of, scan_counts, shortcut
from moped_jax.backend.programs.interpreting import (
    among,
    downstream,
    footprint,
    inlined,
    interpret,
    is_applying,
    is_interpolation,
    pruned,
    shape_of,
)
from moped_jax.backend.programs.snapshots import Snapshot

_AFFINE_IN_ALL = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "rev", "pad", "slice"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "unstack"),
    *("split", "tile", "select_n", "dynamic_update_slice", "scatter", "scatter-add", "scatter-sub"),
}
"""An index or a condition that varies has another type than the output, which rules it out."""
_COMPLEX = {"convert_element_type", "complex", "real", "imag", "conj", "fft"}
_AFFINE_IN_ONE = {"mul", "dot_general", "conv_general_dilated"}
_AFFINE_IN_FIRST = {"div", "dynamic_slice", "gather"}


class AffineSplit:
    """``function(parameters) == tail(features(parameters))``, where ``tail`` is affine."""

    def __init__(self, function: Snapshot):
        jaxpr = function.program.inlined
        varying = downstream(jaxpr.eqns, jaxpr.invars)

        wanted = set(among(jaxpr.outvars, varying))
        features: list[Any] = []
        tail = []
        for equation in reversed(jaxpr.eqns):
            outputs = among(equation.outvars, wanted)
            if outputs and not is_affine_step(equation, varying):
                features += outputs
            elif outputs or not among(equation.invars, varying):
                tail.append(equation)
                wanted.update(among(equation.invars, varying))
        features += among(jaxpr.invars, wanted)

        self._function, self._varying = function, varying
        self._head = pruned(jaxpr.replace(outvars=features))
        self._tail = jaxpr.replace(invars=features, eqns=tail[::-1])
        self._shapes = [shape_of(feature) for feature in features]
        self.size = sum(map(math.prod, self._shapes))
        self.footprint = footprint(self._head)

    def features(self, parameters: dict[str, Array]) -> Array:
        parts = self._function.run(self._head, self._function.inputs(parameters))
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)])

    def tail(self, features: Array) -> Array:
        return self._function.run(self._tail, self._parts(features))[0]

    def fold(self, weights: Array, each: Callable[..., Array]) -> tuple[Array, Array]:
        """``weights`` times the tail's matrix, and which features the tail reads at all.

        A zero in that product does not tell: a feature that is left out may be NaN and do no harm,
        while one that is multiplied by zero may not.
        ``each`` maps a function over rows, given its footprint.
        """
        zero, pull_back = jax.vjp(self._transposable_tail, jnp.zeros(self.size))
        rows = each(lambda row: pull_back(row)[0], weights, footprint(self._tail))
        return rows, jnp.isnan(pull_back(jnp.full_like(zero, jnp.nan))[0])

    def _transposable_tail(self, features: Array) -> Array:
        """The tail with a right transpose. It differs only where ``tail(0)`` is not finite."""

        def step(equation: JaxprEqn, operands: list[Any], usual: Any) -> list[Any]:
            name, settings = equation.primitive.name, equation.params
            if not (own := among(equation.invars, self._varying)):
                return usual(*operands)
            if name == "gather":
                # An index out of bounds is clamped, but dropped from the transpose unless told.
                mode = settings["mode"]
                mode = mode if mode == mode.FILL_OR_DROP else mode.CLIP
                promises = {"mode": mode, "unique_indices": False, "indices_are_sorted": False}
                return [equation.primitive.bind(*operands, **settings | promises)]
            if name in ("mul", "dot_general", "div"):
                # The transpose would multiply a NaN that is never read by zero.
                index = int(equation.invars[0] is own[0])
                factor = operands[index]
                usable = jnp.abs(factor) > 0 if name == "div" else jnp.isfinite(factor)
                operands[index] = jnp.where(usable, factor, jnp.ones_like(factor))
            return usual(*operands)

        return interpret(self._tail, self._function.arrays, self._parts(features), step)[0]

    def _parts(self, features: Array) -> list[Array]:
        parts, start = [], 0
        for shape in self._shapes:
            parts.append(features[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return parts


def is_linear(function: Snapshot) -> bool:
    """Whether a function is affine in all its inputs, with certainty."""
    with shortcut("recognising a linear mean"):
        jaxpr = function.program.inlined
        return _degrees(jaxpr, [1] * len(jaxpr.invars)) in ([0], [1])
    return False


def _degrees(jaxpr: Jaxpr, of_inputs: list[int]) -> list[int]:
    """For each output: 0 if it is constant, 1 if affine, and 2 if it may be anything."""
    degree = dict(zip(jaxpr.invars, of_inputs, strict=True))

    def read(variables: Any) -> list[int]:
        return [degree[v] if among([v], degree) else 0 for v in variables]

    for equation in jaxpr.eqns:
        inputs, name = read(equation.invars), equation.primitive.name
        highest = max(inputs, default=0)
        if highest and name == "scan" and (counts := scan_counts(equation)):
            body, (fixed, carried) = inlined(parts_of(equation.params["jaxpr"])[0]), counts
            for _ in range(2 * carried + 1):  # until the degrees of the carried values settle
                outputs = _degrees(body, inputs)
                state = slice(fixed, fixed + carried)
                inputs[state] = outputs[:carried] = list(map(max, inputs[state], outputs))
        else:
            varying = {v for v, d in zip(equation.invars, inputs, strict=True) if d}
            keeps = highest == 1 and (is_affine_step(equation, varying) or _is_lossless(equation))
            keeps |= highest == 1 and name == "polynomial" and not inputs[0]  # polyval, in JAX 0.12
            outputs = [highest if keeps or not highest else 2] * len(equation.outvars)
        degree.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _is_lossless(equation: JaxprEqn) -> bool:
    """Whether this is a linear step between real and complex numbers of one precision."""
    variables: list[Any] = [*equation.invars, *equation.outvars]
    types = [v.aval.dtype for v in variables]
    if equation.primitive.name not in _COMPLEX or any(t.kind not in "fc" for t in types):
        return False
    return len({jnp.finfo(t).eps for t in types}) == 1


def is_affine_in_all(equation: JaxprEqn) -> bool:
    """Whether a step only moves and adds its numbers, so that none multiplies another."""
    name = equation.primitive.name
    return name == "convert_element_type" or (name in _AFFINE_IN_ALL and not is_applying(equation))


def is_affine_step(equation: JaxprEqn, varying: set[Any]) -> bool:
    inputs = among(equation.invars, varying)
    if not equation.outvars:
        return False
    output: Any = equation.outvars[0]
    if any(v.aval.dtype != output.aval.dtype for v in inputs):
        return False
    name = equation.primitive.name
    if is_affine_in_all(equation):
        return True
    if len(inputs) > 1:
        return False
    if is_interpolation(equation):
        return inputs[0] is equation.invars[2]
    return name in _AFFINE_IN_ONE or (name in _AFFINE_IN_FIRST and inputs[0] is equation.invars[0])
