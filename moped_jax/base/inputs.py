"""Turn what users pass into float arrays, or say what is wrong with it."""

import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.floats import TURN_ON_FLOAT64, float_type
from moped_jax.backend.tracers import is_traced
from moped_jax.base.memory import check_room
from moped_jax.base.unwrapping import unwrapped

Shape = tuple[int, ...]
Parameters = dict[str, Array]


class ReliabilityWarning(UserWarning):
    """A figure was computed, but there is a reason to doubt it."""


def warn(sentences: Iterable[str]) -> None:
    """Issue warnings, as from the line that called the library."""
    for sentence in sentences:
        warnings.warn(sentence, ReliabilityWarning, stacklevel=3)


def warn_of_unit(argument: str, unit: Any, reason: str) -> None:
    """Own up to dropping a unit that there is nothing to check against."""
    warnings.warn(
        f"`{argument}` is in '{unit}'. {reason}, so its numbers are used as they stand. Check "
        "that this is the unit of the models, and pass plain numbers, as with `.to_value(unit)`.",
        ReliabilityWarning,
        stacklevel=2,
    )


def bare(value: Any, argument: str) -> Any:
    """Without its unit, which gets a warning. Masked entries are refused."""
    value, unit = unwrapped(value, argument)
    if unit is not None:
        warn_of_unit(argument, unit, "There is no unit here to check it against")
    return value


def as_numbers(value: Any, argument: str) -> np.ndarray:
    """A finite NumPy array in the working precision. It may share memory with ``value``."""
    value = bare(value, argument)
    try:
        given = np.asarray(value)
        if given.dtype.kind in "cmM" or value is None:
            raise TypeError(f"got {'None' if value is None else given.dtype}")
        with np.errstate(over="ignore"):
            array = given.astype(float_type(), copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{argument}` must be a rectangular array of real numbers ({error})."
        ) from None
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = not np.isfinite(array.sum())  # one pass and no temporary for a large batch
    if suspect and len(bad := np.argwhere(~np.isfinite(array))):
        first = tuple(bad[0].tolist())
        if np.isfinite(float(given[first])):
            raise ValueError(f"`{argument}` is too large for float32. {TURN_ON_FLOAT64}")
        place = f", the first at index {list(first)}" if first else ""
        raise ValueError(
            f"`{argument}` has {len(bad)} NaN or infinite value(s){place}. Remove or replace them."
        )
    return array


def as_array(value: Any, argument: str) -> Array:
    """A JAX float array that later changes to ``value`` cannot reach.

    Values are checked where they are known, which is outside ``jit``, ``vmap`` and ``grad``.
    """
    value = bare(value, argument)
    if is_traced(value):
        return jnp.asarray(value, dtype=float_type())
    checked = as_numbers(value, argument)
    # One that is split over devices is gathered, as a batch is split again in chunks of its own.
    if isinstance(value, jax.Array) and value.dtype == checked.dtype and len(value.devices()) == 1:
        return value
    return jax.device_put(checked.copy())


def as_count(value: Any, argument: str, least: int = 1, each: int = 0) -> int:
    """A whole number of at least ``least``, of things that must hold ``each`` numbers at once."""
    if isinstance(value, jax.Array | np.ndarray) and not value.ndim and not is_traced(value):
        value = value.item()
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"`{argument}` must be a whole number of at least {least}, got {value!r}.")
    check_room(int(value) * each, f"`{argument}` is {int(value):,}")
    return int(value)


def as_tolerance(value: Any) -> float | None:
    """A positive error in ln Z, or None for the default."""
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
        raise ValueError(f"`tolerance` must be a positive error in ln Z, got {value!r}.")
    return None if value is None else float(value)


def as_seconds(value: Any) -> float | None:
    """A positive time, or None for no limit."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if value is not None and not (is_number and float(value) > 0):
        raise ValueError(f"`max_seconds` must be a positive number of seconds, got {value!r}.")
    return None if value is None else float(value)


def as_key(key: Any) -> Array:
    """One JAX random key, of either kind, or that of a whole number."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < 2**32:
        return jax.random.key(np.uint32(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(
        f"`key` must be one JAX random key, such as jax.random.key(0), or a whole number "
        f"from 0 to 2^32 - 1; got {key!r}."
    )


def named(entries: Mapping[str, Any], name: str) -> Any:
    if name not in entries:
        raise KeyError(f"No model {name!r}; the models are {list(entries)}.")
    return entries[name]


def takes_covariates(function: Any, usual: int = 1) -> bool:
    """Whether it needs one more argument than usual. One with a default is the user's own."""
    if isinstance(function, Partial):  # whose own signature is lost if it wraps a `partial`
        inner = getattr(function.func, "fun", function.func)
        inner = inner if isinstance(inner, functools.partial) else function.func
        function = functools.partial(inner, *function.args, **function.keywords)
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = [a for a in arguments if a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD]
    return len(needed) == usual + 1


def as_pytree(function: Callable[..., Array], argument: str) -> Callable[..., Array]:
    """Let a plain function pass through ``jit``. One that holds arrays as a pytree keeps them."""
    if not callable(function):
        raise TypeError(f"`{argument}` must be a function, got {type(function).__name__}.")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function
