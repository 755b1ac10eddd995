"""Data sets that are not vectors. They are flattened at the door, and nothing else knows."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from moped_jax.inputs import ReliabilityWarning, as_array, float_type
from moped_jax.interpreting import among, calls, downstream, parts_of, shape_of
from moped_jax.models import AnyModel, LikelihoodModel
from moped_jax.priors import Parameters, Prior

Shape = tuple[int, ...]


def shared_shape(models: Mapping[str, AnyModel]) -> Shape | None:
    """The ``data_shape`` of these models, or None if none gives one."""
    shapes = {name: m.data_shape for name, m in models.items() if isinstance(m, LikelihoodModel)}
    given = {shape for shape in shapes.values() if shape is not None}
    if len(given) > 1 or (None in shapes.values() and any(len(shape) != 1 for shape in given)):
        raise ValueError(
            f"Models of the same data need the same `data_shape`, but these have {shapes}."
        )
    return given.pop() if given else None


def flat_data(data: Any, shape: Shape | None) -> Any:
    """Data of shape ``(..., *shape)`` as ``(..., n)``."""
    if shape is None:
        return data
    array = as_array(data, "data")
    leading = array.shape[: max(array.ndim - len(shape), 0)]
    if leading + shape != array.shape:
        raise ValueError(
            f"`data` has shape {array.shape}, but `data_shape` says that one data set has shape "
            f"{shape}. The axis of a batch goes in front of that."
        )
    return array.reshape(*leading, math.prod(shape))


def flat_model(model: Any) -> Any:
    """The same model for data as a vector."""
    if not isinstance(model, LikelihoodModel) or (shape := model.data_shape) is None:
        return model

    def log_likelihood(parameters: Parameters, data: Array) -> Array:
        return model.log_likelihood(parameters, data.reshape(shape))

    def simulate(key: Array, parameters: Parameters) -> Array:
        return simulated(model, key, parameters).ravel()

    return LikelihoodModel(
        log_likelihood,
        {name: model.prior[name] for name in model.names},
        model.fiducial,
        fisher=model.fisher,
        simulate=model.simulate and simulate,
    )


def simulated(model: LikelihoodModel, key: Array, parameters: Parameters) -> Array:
    """One data set from the model's ``simulate``, checked for its shape."""
    assert model.simulate is not None
    data, shape = jnp.asarray(model.simulate(key, parameters)), model.data_shape
    if data.ndim != 1 if shape is None else data.shape != shape:
        raise ValueError(
            f"`simulate` returns shape {data.shape}, but must return "
            f"{'(n,)' if shape is None else shape}. `data_shape` says what one data set is."
        )
    return data


def check_batch(model: AnyModel, name: str, shape: Shape) -> None:
    """Object where these data would be a batch of rows, but the model evidently wants them all."""
    if not isinstance(model, LikelihoodModel) or len(shape) != 2:
        return
    row = _program(model.log_likelihood, model, shape[1:])
    if row is not None and not (shape[0] > 1 and _spreads(row, row.invars[-1:], shape)):
        return
    if (whole := _program(model.log_likelihood, model, shape)) is None:
        return
    cure = f"If they are one data set, give the model data_shape={shape}"
    if row is None:
        raise ValueError(
            f"`data` of shape {shape} are a batch of {shape[0]} rows, but the `log_likelihood` of "
            f"{name!r} gives one number only for the whole array. {cure}."
        )
    # A function of rows that adds an axis on purpose, as in r[:, None], adds it to the whole too.
    if _most_axes(whole) <= _most_axes(row):
        warnings.warn(
            f"`data` of shape {shape} are taken as a batch of {shape[0]} rows, but the "
            f"`log_likelihood` of {name!r} broadcasts each row against an array of that whole "
            f"shape. {cure}; if they are a batch, data_shape={shape[1:]}.",
            ReliabilityWarning,
            stacklevel=4,
        )


def _program(function: Callable[..., Array], model: AnyModel, shape: Shape) -> Jaxpr | None:
    """The function's program for data of this shape, if it gives one number for them."""
    data = jax.ShapeDtypeStruct(shape, float_type())
    try:
        closed = jax.make_jaxpr(lambda *a: function(*a))(Prior(model.prior).template, data)
    except Exception:  # a fault that has nothing to do with the shape is reported when preparing
        return None
    return closed.jaxpr if [aval.shape for aval in closed.out_avals] == [()] else None


def _spreads(jaxpr: Jaxpr, sources: list[Any], shape: Shape) -> bool:
    """Whether something made from the data meets an array of this shape, entry by entry."""
    from_data = downstream(jaxpr.eqns, sources)
    for equation in jaxpr.eqns:
        if not (own := among(equation.invars, from_data)):
            continue
        if equation.primitive.name in ("jit", "remat2"):
            inner = parts_of(equation.params["jaxpr"])[0]
            pairs = zip(inner.invars, equation.invars, strict=True)
            if _spreads(inner, [v for v, outer in pairs if outer in own], shape):
                return True
            continue
        others = [v for v in equation.invars if v not in own]
        if shape in map(shape_of, others) and shape in map(shape_of, equation.outvars):
            return True
    return False


def _most_axes(jaxpr: Jaxpr) -> int:
    equations = [*jaxpr.eqns, *(e for _, body in calls(jaxpr.eqns) for e in body.eqns)]
    return max((len(shape_of(v)) for e in equations for v in e.outvars), default=0)
