"""Take off the masks and units that ``numpy.asarray`` would drop in silence."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from moped_jax.base.units import is_same_unit, unit_of

_PLAIN = (int, float, complex, np.generic, str, bytes, jax.Array)


def unwrapped(
    value: Any, argument: str, cure: str = "Remove those rows, or fill them."
) -> tuple[Any, Any]:
    """The bare numbers and their one unit, or None. A masked entry is refused, with ``cure``."""
    if isinstance(value, _PLAIN) or (type(value) is np.ndarray and value.dtype != object):
        return value, None
    if len(getattr(value, "colnames", ())) == 1:  # an astropy table, which NumPy reads as a vector
        value = value[value.colnames[0]]
    if _is_masked(value):
        raise ValueError(f"`{argument}` has masked entries. {cure}")
    if (unit := unit_of(value)) is not None or _is_quantity(value):
        return _magnitude(value, argument, cure), unit
    if hasattr(value, "dims") and _is_quantity(getattr(value, "data", None)):  # inside xarray
        return unwrapped(value.data, argument, cure)
    if isinstance(value, Sequence) and not isinstance(value, memoryview):
        return _of_items(value, argument, cure)
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype == object and array.ndim:
        items, unit = _of_items(array.tolist(), argument, cure)
        return np.array(items, object), unit
    return value, None


def _is_masked(value: Any) -> bool:
    mask = getattr(value, "mask", None)  # in pandas it is a method
    is_mask = isinstance(mask, np.ndarray | np.bool_ | bool)
    return bool(is_mask and np.count_nonzero(np.asarray(mask))) or type(value).__name__ == "NAType"


def _is_quantity(value: Any) -> bool:
    return hasattr(type(value), "magnitude")


def _magnitude(value: Any, argument: str, cure: str) -> Any:
    if hasattr(value, "iloc"):
        value = value.array.quantity
    if _is_quantity(value):  # it may wrap a masked array
        return unwrapped(value.magnitude, argument, cure)[0]
    return value.value if hasattr(value, "value") else np.asarray(value)


def _of_items(items: Sequence[Any], argument: str, cure: str) -> tuple[Any, Any]:
    if all(issubclass(kind, _PLAIN) for kind in set(map(type, items))):
        return items, None
    values, (unit, *others) = zip(*(unwrapped(item, argument, cure) for item in items), strict=True)
    for other in others:
        if other is not unit and (unit is None or other is None or not is_same_unit(other, unit)):
            first, second = ("no unit" if each is None else f"'{each}'" for each in (unit, other))
            raise ValueError(
                f"`{argument}` mixes entries in {first} with entries in {second}. Convert them all "
                "to one unit, or to plain numbers."
            )
    return list(values), unit
