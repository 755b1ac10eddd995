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

from moped_jax.backend.programs.interpreting import among, downstream, interpret, shape_of
from moped_jax.backend.programs.snapshots import Snapshot, footprint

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
        varying = downstream(jaxpr.eqns, jaxpr.invars)

        wanted = set(among(jaxpr.outvars, varying))
        features: list[Any] = []
        tail = []
        for equation in reversed(jaxpr.eqns):
            outputs = among(equation.outvars, wanted)
            if outputs and not _is_affine(equation, varying):
                features += outputs
            elif outputs or not among(equation.invars, varying):
                tail.append(equation)
                wanted.update(among(equation.invars, varying))
        self.is_linear = not features
        features += among(jaxpr.invars, wanted)

        needed = set(features)
        head = []
        for equation in reversed(jaxpr.eqns):
            if among(equation.outvars, needed):
                head.append(equation)
                needed.update(v for v in equation.invars if not isinstance(v, Literal))

        self._function, self._varying = function, varying
        self._head = jaxpr.replace(outvars=features, eqns=head[::-1])
        self._tail = jaxpr.replace(invars=features, eqns=tail[::-1])
        self._shapes = [shape_of(feature) for feature in features]
        self.size = sum(map(math.prod, self._shapes))
        self.footprint = footprint(self._head)

    def features(self, parameters: dict[str, Array]) -> Array:
        parts = self._function.run(self._head, self._function.inputs(parameters))
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)])

    def tail(self, features: Array) -> Array:
        return self._function.run(self._tail, self._parts(features))[0]

    def fold(self, weights: Array) -> tuple[Array, Array]:
        """``weights`` times the tail's matrix, and which features the tail reads at all.

        A zero in that product does not tell: a feature that is left out may be NaN and do no harm,
        while one that is multiplied by zero may not.
        """
        zero, pull_back = jax.vjp(self._transposable_tail, jnp.zeros(self.size))
        rows = jax.vmap(pull_back)(weights)[0]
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


def _is_affine(equation: JaxprEqn, varying: set[Any]) -> bool:
    inputs = among(equation.invars, varying)
    output: Any = equation.outvars[0]
    if any(v.aval.dtype != output.aval.dtype for v in inputs):
        return False
    name = equation.primitive.name
    if name in _AFFINE_IN_ALL or name == "convert_element_type":
        return True
    if len(inputs) > 1:
        return False
    return name in _AFFINE_IN_ONE or (name in _AFFINE_IN_FIRST and inputs[0] is equation.invars[0])
