"""Arrays with masks, and lists of arrays of different lengths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from moped_jax.backend.tracers import is_traced
from moped_jax.base.unwrapping import unwrapped


class Pieces(NamedTuple):
    """Arrays of different lengths, end to end."""

    values: Any
    lengths: np.ndarray


def is_listed(value: Any) -> bool:
    """Whether it holds its rows as separate arrays, whose lengths may differ."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(hasattr(x, "__len__") and np.ndim(x) for x in value)
    is_of_objects = (
        getattr(getattr(value, "dtype", None), "kind", "") == "O" and np.ndim(value) == 1
    )
    return bool(is_of_objects) and is_listed(list(value))


def in_pieces(value: Any, argument: str) -> Any:
    """As ``Pieces`` if it is a list of arrays that differ in length, and otherwise as it is."""
    if isinstance(value, Pieces) or not is_listed(value):
        return value
    if len({np.shape(x) for x in value}) == 1:
        return list(value)
    return Pieces(end_to_end(value, argument), np.array([len(x) for x in value]))


def without_mask(value: Any) -> tuple[Any, np.ndarray | None]:
    """The values with their unit, and where they are masked, or None if they are nowhere."""
    if isinstance(value, list | tuple):
        if not any(hasattr(x, "mask") for x in value):
            return value, None
        values, masks = zip(*map(without_mask, value), strict=True)
        pairs = zip(values, masks, strict=True)
        whole = np.array([np.zeros(np.shape(x), bool) if m is None else m for x, m in pairs])
        return list(values), whole if whole.any() else None
    mask = getattr(value, "mask", None)  # in pandas it is a method
    if not isinstance(mask, np.ndarray | np.bool_):
        return value, None
    values = value.unmasked if hasattr(value, "unmasked") else np.ma.getdata(value)
    return values, np.broadcast_to(mask, values.shape) if mask.any() else None


def end_to_end(rows: Sequence[Any], argument: str) -> Any:
    """Arrays joined along their first axis, with their masks and their one unit."""
    values, masks = zip(*map(without_mask, rows), strict=True)
    if len(shapes := {np.shape(x)[1:] for x in values}) > 1:
        raise ValueError(
            f"The arrays in `{argument}` may differ along their first axis alone, but their other "
            f"axes have the shapes {sorted(shapes)}."
        )
    if is_traced(values):
        return jnp.concatenate([jnp.asarray(x) for x in values])
    numbers, unit = unwrapped(list(values), argument)
    joined = np.concatenate([np.asarray(x) for x in numbers])
    joined = joined if unit is None else joined * unit
    if all(mask is None for mask in masks):
        return joined
    pairs = zip(values, masks, strict=True)
    mask = np.concatenate([np.zeros(np.shape(x), bool) if m is None else m for x, m in pairs])
    return np.ma.array(joined, mask=mask)
