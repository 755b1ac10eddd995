"""Means that are not written in JAX: CAMB, CLASS or any NumPy code."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.base.inputs import ReliabilityWarning, as_count
from moped_jax.models.differences import Difference, best_difference, central_difference

_Point = dict[str, np.ndarray]

_DOUBTFUL = 1e-3  # the relative error of a derivative above which there is a warning


def external_mean(
    function: Callable[[dict[str, Any]], Any],
    size: int,
    *,
    jacobian: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
    step: float | Mapping[str, float] | None = None,
) -> Callable[[Mapping[str, Any]], Array]:
    """Wrap NumPy code as a mean that works under ``jit``, ``vmap``, ``jacfwd`` and ``grad``.

    Args:
        function: From a dict of float64 scalars and arrays to shape ``(size,)``. The same
            parameters must give the same result. Return NaN where the model is not defined.
        size: The number of data points, n.
        jacobian: From the same dict to a dict of derivatives by parameter name, each of shape
            ``(size, *parameter.shape)``. The default is central differences.
        step: The absolute step of the differences, for all parameters or by name. For any other
            parameter it is searched for, starting at a thousandth of the parameter's value. A step
            that has not converged gives one ``ReliabilityWarning`` for each parameter.
    """
    if not callable(function) or not (jacobian is None or callable(jacobian)):
        raise TypeError("`function` and `jacobian` must be functions of a dict of parameters.")
    steps: dict[Any, float] = {}  # the key None stands for every parameter
    if step is not None:
        steps.update(step if isinstance(step, Mapping) else {None: step})
    if not all(isinstance(h, int | float | np.number) and 0 < h < math.inf for h in steps.values()):
        raise ValueError(f"`step` must be a positive number, or a dict of them, got {step!r}.")
    host = _Host(function, as_count(size, "size"), jacobian, steps)
    value = _callback(host.size, 0, host.value, host.slopes, host.curvatures)

    def mean(parameters: Mapping[str, Any]) -> Array:
        if unknown := steps.keys() - parameters.keys() - {None}:
            raise ValueError(
                f"`step` names {sorted(unknown)}, but the parameters are {list(parameters)}."
            )
        return value({name: jnp.asarray(x, float_type()) for name, x in parameters.items()})

    return mean


def _callback(
    size: int,
    order: int,
    function: Callable[[_Point], np.ndarray],
    *derivatives: Callable[[_Point], np.ndarray],
) -> Callable[[dict[str, Array]], Array]:
    """A JAX function for the mean's derivative of this order, with the next ones as its JVP rules.

    Each order adds an axis that runs over the elements of the parameters, sorted by name.
    """

    # Made once: compiled programs are told apart by the identity of their callbacks.
    def on_batch(marker: Array, parameters: dict[str, Array]) -> np.ndarray:
        batch = {name: np.asarray(x, np.float64) for name, x in parameters.items()}
        results = [
            function({name: x[index] for name, x in batch.items()})
            for index in np.ndindex(marker.shape)
        ]
        return np.array(results, marker.dtype).reshape(marker.shape + results[0].shape)

    def call(parameters: dict[str, Array]) -> Array:
        count = sum(x.size for x in parameters.values())
        result = jax.ShapeDtypeStruct((size, *[count] * order), float_type())
        marker = np.zeros((), float_type())  # vmap broadcasts it to the shape of the batch
        return jax.pure_callback(on_batch, result, marker, parameters, vmap_method="broadcast_all")

    if not derivatives:
        return call
    derivative = _callback(size, order + 1, *derivatives)
    differentiable = jax.custom_jvp(call)

    @differentiable.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        tangent = jnp.concatenate([x.ravel() for x in jax.tree.leaves(tangents)])
        change = jnp.matmul(derivative(*primals), tangent, precision="highest")
        return differentiable(*primals), change

    return differentiable


class _Host:
    """The user's code and its derivatives, one point at a time, in float64."""

    def __init__(self, function: Any, size: int, jacobian: Any, steps: dict[Any, float]) -> None:
        self.function, self.size, self.jacobian, self.steps = function, size, jacobian, steps
        self.warned: set[str] = set()

    def value(self, point: _Point) -> np.ndarray:
        return _as_output(self.function(_copied(point)), (self.size,), "`function`")

    def slopes(self, point: _Point) -> np.ndarray:
        if self.jacobian is None:
            centre = self.value(point)
            columns = [self._difference(point, centre, *at).slope for at in _elements(point)]
            return np.stack(columns, axis=-1)
        given = self.jacobian(_copied(point))
        if not isinstance(given, Mapping) or given.keys() != point.keys():
            raise ValueError(f"`jacobian` must return a dict with the keys {list(point)}.")
        blocks = [
            _as_output(given[name], (self.size, *x.shape), f"`jacobian`, for {name!r},")
            for name, x in sorted(point.items())
        ]
        return np.hstack([block.reshape(self.size, -1) for block in blocks])

    def curvatures(self, point: _Point) -> np.ndarray:
        centre, columns = self.value(point), []
        for at in _elements(point):
            step = self._difference(point, centre, *at).step / 2
            ahead, behind = (self.slopes(_shifted(point, *at, shift)) for shift in (step, -step))
            columns.append((ahead - behind) / (2 * step))
        return np.stack(columns, axis=-1)

    def _difference(self, point: _Point, centre: np.ndarray, name: str, index: Any) -> Difference:
        value, step = float(point[name][index]), self.steps.get(name, self.steps.get(None))
        if not np.isfinite(centre).all():  # outside the model's domain, where no step helps
            return Difference(np.full(self.size, np.nan), math.nan, 0, 0)
        probe = partial(
            central_difference, lambda h: self.value(_shifted(point, name, index, h)), centre, value
        )
        best = best_difference(probe, value) if step is None else probe(step)
        # No change at all means a zero derivative, unless nothing gave the step a scale.
        idle = best.rounding == math.inf and (value != 0 or step is not None)
        if not idle and best.roughness + best.rounding > _DOUBTFUL and name not in self.warned:
            self.warned.add(name)
            warnings.warn(
                f"The derivative of the external mean in {name!r} has not converged at {value:g}: "
                f"with a step of {best.step:.2g} its relative error is "
                f"{min(best.roughness + best.rounding, 1):.1g}. Set step={{{name!r}: ...}} "
                "(larger if the code is noisy, smaller if it bends sharply), or pass `jacobian`. "
                "This is said once for each parameter.",
                ReliabilityWarning,
                stacklevel=1,
            )
        return best


def _elements(point: _Point) -> list[tuple[str, Any]]:
    return [(name, index) for name in sorted(point) for index in np.ndindex(point[name].shape)]


def _shifted(point: _Point, name: str, index: Any, shift: float) -> _Point:
    moved = np.array(point[name])
    moved[index] += shift
    return {**point, name: moved}


def _copied(point: _Point) -> dict[str, Any]:
    """Parameters that the user's code may change, with scalars as plain numbers."""
    return {name: np.array(x)[()] for name, x in point.items()}


def _as_output(result: Any, shape: tuple[int, ...], source: str) -> np.ndarray:
    if getattr(result, "unit", "") not in ("", None) and hasattr(result, "to_value"):
        raise ValueError(
            f"{source} returns a quantity in {result.unit}. Convert it to the units of the data, "
            "with `.to_value(unit)`."
        )
    if np.any(getattr(result, "mask", False) if isinstance(result, np.ndarray) else False):
        raise ValueError(f"{source} returns masked entries. Fill them, with NaN where undefined.")
    array = np.asarray(result)
    if array.shape != shape or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{source} must return real numbers of shape {shape}, got {array.dtype} of shape "
            f"{array.shape}. Check it against `size`."
        )
    return array.astype(np.float64)  # a copy, as some codes reuse their output array
