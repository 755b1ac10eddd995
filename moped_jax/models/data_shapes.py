"""The shapes of data. One that is not a vector is flattened at the door, and nothing else knows."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.broadcasting import most_axes, scalar_program, spreads
from moped_jax.base.inputs import ReliabilityWarning, Shape, as_array
from moped_jax.priors.joint import Prior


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


def check_rows_wanted(
    function: Callable[..., Array], prior: Prior, name: str, shape: Shape
) -> None:
    """Object where these data would be a batch of rows, but the likelihood wants them all."""

    def program(shape: Shape) -> Any:
        return scalar_program(function, prior.template, jax.ShapeDtypeStruct(shape, float_type()))

    if (row := program(shape[1:])) is not None and not (shape[0] > 1 and spreads(row, shape)):
        return
    if (whole := program(shape)) is None:
        return
    cure = f"If they are one data set, give the model data_shape={shape}"
    if row is None:
        raise ValueError(
            f"`data` of shape {shape} are a batch of {shape[0]} rows, but the `log_likelihood` of "
            f"{name!r} gives one number only for the whole array. {cure}."
        )
    # A function of rows that adds an axis on purpose, as in r[:, None], adds it to the whole too.
    if most_axes(whole) <= most_axes(row):
        warnings.warn(
            f"`data` of shape {shape} are taken as a batch of {shape[0]} rows, but the "
            f"`log_likelihood` of {name!r} broadcasts each row against an array of that whole "
            f"shape. {cure}; if they are a batch, data_shape={shape[1:]}.",
            ReliabilityWarning,
            stacklevel=5,
        )


def as_data(data: Any, size: int | None, batch: bool = True) -> Array:
    """One data set ``(n,)`` or, where allowed, a batch ``(R, n)``."""
    array = as_array(data, "data")
    shapes = "(n,) for one data set" + (
        " or (R, n) for a batch" if batch else "; vmap over batches"
    )
    if array.ndim not in ((1, 2) if batch else (1,)) or not array.size:
        raise ValueError(
            f"`data` has shape {array.shape}, but must have shape {shapes}. A LikelihoodModel "
            "takes other shapes through its `data_shape`."
        )
    if size is not None and array.shape[-1] != size:
        hint = " Transpose it." if array.shape[0] == size else ""
        raise ValueError(
            f"`data` has shape {array.shape}, but the noise or compression describes n = {size} "
            f"points. It must have shape {shapes}.{hint}"
        )
    return array


def as_rows(data: Any, size: int, shape: Shape | None = None) -> Array:
    """Data sets along the last axis of an array of any shape, once those of ``shape`` are flat."""
    array = as_array(flat_data(data, shape), "data")
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"`data` has shape {array.shape}, but its last axis must hold the {size} points that "
            "this compression was made for."
        )
    return array
