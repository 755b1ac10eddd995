"""Change a model's data where it keeps them, to see what else in it moves."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import is_traced


def other_calls(call: Any, observed: list[np.ndarray]) -> Iterator[Callable[[], Any]]:
    """The model with one array among its arguments changed, those that hold the data first."""
    leaves, structure = jax.tree.flatten((call.args, call.keywords))
    places = [index for index, leaf in enumerate(leaves) if _is_numbers(leaf)]
    for index in sorted(places, key=lambda index: not _holds(leaves[index], observed)):
        changed = _changed(leaves[index], observed)
        args, keywords = jax.tree.unflatten(
            structure, [*leaves[:index], changed, *leaves[index + 1 :]]
        )
        yield functools.partial(call.func, *args, **keywords)


def other_arrays(arrays: tuple[Any, ...], observed: list[np.ndarray]) -> tuple[Any, ...] | None:
    """A program's arrays, with those changed that have the digits of the data. None if none has."""
    stretches = [x[len(x) // 4 :][: max(2, len(x) // 2)] for x in observed]
    telling = list(filter(_is_telling, stretches))
    changed = tuple(_changed(x, observed) if _holds(x, telling) else x for x in arrays)
    return None if all(map(operator.is_, changed, arrays)) else changed


def _is_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray | jax.Array) and getattr(value.dtype, "kind", "") in [
        *"biufc"
    ]


def _is_telling(values: np.ndarray) -> bool:
    """Whether a covariate is unlikely to have these same values by chance."""
    steps = np.diff(values.real.astype(float))
    if len(steps) > 1 and np.allclose(steps, steps[0]):
        return False
    return len(steps) >= (1 if np.any(2 * values.real % 1 > 0) else 15)


def _holds(array: Any, stretches: list[np.ndarray]) -> bool:
    """Whether one of these runs along a row or a column."""
    if is_traced(array) or not _is_numbers(array):
        return False
    own = np.asarray(array).real.astype(float_type())
    wanted = [x.real.astype(float_type()).tobytes() for x in stretches]
    return any(x in held for held in (own.tobytes("C"), own.tobytes("F")) for x in wanted)


def _changed(array: Any, observed: list[np.ndarray]) -> Any:
    """With other finite values, in another order. Of a table, only the data's line changes."""
    if is_traced(array):
        return jnp.roll(array, 1) + jnp.ones_like(array)
    other = np.array(array)
    lines = [
        line
        for table in ((other, other.T) if other.ndim == 2 else ())
        if (fitting := [x for x in observed if 1 < len(x) <= table.shape[1]])
        for line in table
        if _holds(line, fitting)
    ]
    for line in lines or [other]:
        rolled = np.roll(line[finite := np.isfinite(line)], 1)
        line[finite] = ~rolled if line.dtype == bool else rolled + 1 + np.abs(rolled) // 4
    return other if isinstance(array, np.ndarray) else jax.device_put(other)
