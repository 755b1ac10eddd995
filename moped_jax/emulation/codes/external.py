"""Means that are not written in JAX: CAMB, CLASS or any NumPy code."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.marks import require_visible_callbacks
from moped_jax.base.inputs import ReliabilityWarning, as_count
from moped_jax.emulation.codes.calls import Inputs, Point, as_output
from moped_jax.emulation.codes.code import Code
from moped_jax.emulation.codes.differences import Difference, best_difference, central_difference
from moped_jax.emulation.codes.direct import Direct
from moped_jax.emulation.codes.workers import Workers

_DOUBTFUL = 1e-3  # the relative error of a derivative above which there is a warning


def external_mean(
    function: Callable[[dict[str, Any]], Any],
    size: int,
    *,
    workers: Any = None,
    cache: str | os.PathLike | None = None,
    confirm: bool = True,
    max_calls: int | None = None,
    jacobian: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
    step: float | Mapping[str, float] | None = None,
) -> Callable[[Mapping[str, Any]], Array]:
    """Wrap code that is not JAX, such as CAMB, as a mean or as a part of one.

    ``compare`` and ``study`` emulate it from a few hundred calls, unless they are given a
    ``method``. As it stands, it works under ``jit``, ``vmap``, ``jacfwd`` and ``grad``.

    Args:
        function: From a dict of float64 scalars and arrays to shape ``(size,)``. The same
            parameters must give the same result. Return NaN where the model is not defined.
        size: How many values it returns.
        workers: A number of processes, or an executor of ``concurrent.futures``, such as Dask's or
            MPI's. By default the function runs in this process.
        cache: A folder that keeps each call as it ends, for later runs.
        confirm: Whether about ten real calls confirm a result that rests on earlier ones, from the
            cache or under ``with_priors``. A function that has changed is then refused. If it is
            False, none is made for that, and the result says that nothing was confirmed.
        max_calls: The most calls that one ``compare`` or ``study`` may spend on emulating it. The
            default is 200 for each model, and 200 for each parameter that the function is given.
        jacobian: From the same dict to a dict of derivatives by parameter name, each of shape
            ``(size, *parameter.shape)``. The default is central differences.
        step: The absolute step of the differences, for all parameters or by name. For any other
            parameter it is searched for, starting at a thousandth of the parameter's value. A step
            that has not converged gives one ``ReliabilityWarning`` for each parameter.

    Examples:
        >>> x = np.linspace(0, 1, 3)
        >>> code = mj.external_mean(lambda p: np.exp(-p["rate"] * x), size=3)
        >>> model = mj.Model(code, {"rate": dist.Uniform(0, 4)})
        >>> print(model.mean({"rate": 2.0}).round(2))
        [1.   0.37 0.14]
    """
    if not callable(function) or not (jacobian is None or callable(jacobian)):
        raise TypeError("`function` and `jacobian` must be functions of a dict of parameters.")
    steps: dict[Any, float] = {}  # the key None stands for every parameter
    if step is not None:
        steps.update(step if isinstance(step, Mapping) else {None: step})
    if not all(isinstance(h, int | float | np.number) and 0 < h < math.inf for h in steps.values()):
        raise ValueError(f"`step` must be a positive number, or a dict of them, got {step!r}.")
    if not isinstance(confirm, bool):
        raise TypeError(f"`confirm` must be True or False, got {confirm!r}.")
    if not (cache is None or isinstance(cache, str | os.PathLike)):
        raise TypeError(f"`cache` must be the path of a folder, got {cache!r}.")
    require_visible_callbacks()
    folder = None if cache is None else Path(cache).expanduser().absolute()
    budget = None if max_calls is None else as_count(max_calls, "max_calls")
    size = as_count(size, "size", each=1)
    code = Code(function, size, Workers(workers), folder, budget, confirm)
    host = _Host(code, jacobian, steps)
    value = _callback(code, 0, host.values, _each(host.slopes), _each(host.curvatures))

    def mean(parameters: Mapping[str, Any]) -> Array:
        if unknown := steps.keys() - parameters.keys() - {None}:
            raise ValueError(
                f"`step` names {sorted(unknown)}, but the parameters are {list(parameters)}."
            )
        host.direct.begin()
        return value({name: jnp.asarray(x, float_type()) for name, x in parameters.items()})

    return mean


_OnPoints = Callable[[Sequence[Point]], Any]
"""From points to an array for each."""


@dataclasses.dataclass(frozen=True, eq=False)
class HostCall:
    """What JAX calls. It is made once, as compiled programs are told apart by their callbacks."""

    code: Code
    order: int
    """Of the derivative."""
    function: _OnPoints

    def __call__(self, marker: Array, parameters: dict[str, Array]) -> np.ndarray:
        batch = {name: np.asarray(x, np.float64) for name, x in parameters.items()}
        results = self.function(
            [{name: x[index] for name, x in batch.items()} for index in np.ndindex(marker.shape)]
        )
        return np.array(results, marker.dtype).reshape(marker.shape + results[0].shape)


def _each(function: Callable[[Point], np.ndarray]) -> _OnPoints:
    return lambda points: list(map(function, points))


def _callback(
    code: Code, order: int, function: _OnPoints, *derivatives: _OnPoints
) -> Callable[[dict[str, Array]], Array]:
    """A JAX function for the mean's derivative of this order, with the next ones as its JVP rules.

    Each order adds an axis that runs over the elements of the parameters, sorted by name.
    """
    on_batch = HostCall(code, order, function)

    def call(parameters: dict[str, Array]) -> Array:
        count = sum(x.size for x in parameters.values())
        result = jax.ShapeDtypeStruct((code.size, *[count] * order), float_type())
        marker = np.zeros((), float_type())  # vmap broadcasts it to the shape of the batch
        return jax.pure_callback(on_batch, result, marker, parameters, vmap_method="broadcast_all")

    if not derivatives:
        return call
    derivative = _callback(code, order + 1, *derivatives)
    differentiable = jax.custom_jvp(call)

    @differentiable.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        tangent = jnp.concatenate([x.ravel() for x in jax.tree.leaves(tangents)])
        change = jnp.matmul(derivative(*primals), tangent, precision="highest")
        return differentiable(*primals), change

    return differentiable


class _Host:
    """The user's code and its derivatives, one point at a time, in float64."""

    def __init__(self, code: Code, jacobian: Any, steps: dict[Any, float]) -> None:
        self.direct, self.size, self.jacobian, self.steps = Direct(code), code.size, jacobian, steps
        self.warned: set[str] = set()

    def values(self, points: Sequence[Point]) -> list[np.ndarray]:
        return self.direct.values([Inputs.of(point) for point in points])

    def value(self, point: Point) -> np.ndarray:
        return self.values([point])[0]

    def slopes(self, point: Point) -> np.ndarray:
        if self.jacobian is None:
            centre = self.value(point)
            columns = [self._difference(point, centre, *at).slope for at in _elements(point)]
            return np.stack(columns, axis=-1)
        given = self.jacobian(Inputs.of(point).point())
        if not isinstance(given, Mapping) or given.keys() != point.keys():
            raise ValueError(f"`jacobian` must return a dict with the keys {list(point)}.")
        blocks = [
            as_output(given[name], (self.size, *x.shape), f"`jacobian`, for {name!r},")
            for name, x in sorted(point.items())
        ]
        return np.hstack([block.reshape(self.size, -1) for block in blocks])

    def curvatures(self, point: Point) -> np.ndarray:
        centre, columns = self.value(point), []
        for at in _elements(point):
            step = self._difference(point, centre, *at).step / 2
            ahead, behind = (self.slopes(_shifted(point, *at, shift)) for shift in (step, -step))
            columns.append((ahead - behind) / (2 * step))
        return np.stack(columns, axis=-1)

    def _difference(self, point: Point, centre: np.ndarray, name: str, index: Any) -> Difference:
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


def _elements(point: Point) -> list[tuple[str, Any]]:
    return [(name, index) for name in sorted(point) for index in np.ndindex(point[name].shape)]


def _shifted(point: Point, name: str, index: Any, shift: float) -> Point:
    moved = np.array(point[name])
    moved[index] += shift
    return {**point, name: moved}
