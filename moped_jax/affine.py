"""Find the affine step with which a function ends.

Many means are a fixed matrix times a few nonlinear features: templates, splines, emulators,
interpolated distances. Compression is linear too, so the two matrices multiply out once and the
n-vector is never formed. A mean whose features are its parameters is linear, with certainty.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from moped_jax.tracing import Snapshot, footprint, shape_of

_AFFINE_IN_ALL = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "rev", "pad", "slice"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "unstack"),
    *("split", "tile"),
}
_AFFINE_IN_ONE = {"mul", "dot_general"}
_AFFINE_IN_FIRST = {"div", "dynamic_slice", "gather"}


class AffineSplit:
    """``function(parameters) == tail(features(parameters))``, where ``tail`` is affine."""

    def __init__(self, function: Snapshot):
        jaxpr = function.program.jaxpr
        varying = set(jaxpr.invars)
        for equation in jaxpr.eqns:
            if _among(equation.invars, varying):
                varying.update(equation.outvars)

        wanted = set(_among(jaxpr.outvars, varying))
        features: list[Any] = []
        tail = []
        for equation in reversed(jaxpr.eqns):
            outputs = _among(equation.outvars, wanted)
            if outputs and not _is_affine(equation, varying):
                features += outputs
            elif outputs or not _among(equation.invars, varying):
                tail.append(equation)
                wanted.update(_among(equation.invars, varying))
        self.is_linear = not features
        features += _among(jaxpr.invars, wanted)

        needed = set(features)
        head = []
        for equation in reversed(jaxpr.eqns):
            if _among(equation.outvars, needed):
                head.append(equation)
                needed.update(v for v in equation.invars if not isinstance(v, Literal))

        self._function = function
        self._head = jaxpr.replace(outvars=features, eqns=head[::-1])
        self._tail = jaxpr.replace(invars=features, eqns=tail[::-1])
        self._shapes = [shape_of(feature) for feature in features]
        self.size = sum(map(math.prod, self._shapes))
        self.footprint = footprint(self._head)

    def features(self, parameters: dict[str, Array]) -> Array:
        parts = self._function.run(self._head, jax.tree.leaves(parameters))
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)])

    def tail(self, features: Array) -> Array:
        parts, start = [], 0
        for shape in self._shapes:
            parts.append(features[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return self._function.run(self._tail, parts)[0]


def _among(variables: Any, chosen: set[Any]) -> list[Any]:
    return [v for v in variables if not isinstance(v, Literal) and v in chosen]


def _is_affine(equation: JaxprEqn, varying: set[Any]) -> bool:
    inputs = _among(equation.invars, varying)
    output: Any = equation.outvars[0]
    if any(v.aval.dtype != output.aval.dtype for v in inputs):
        return False
    name = equation.primitive.name
    if name in _AFFINE_IN_ALL or name == "convert_element_type":
        return True
    if len(inputs) > 1:
        return False
    return name in _AFFINE_IN_ONE or (name in _AFFINE_IN_FIRST and inputs[0] is equation.invars[0])
