"""Refuse what a user's function hands to JAX, where JAX would change its meaning in silence.

JAX drops units and masks, and wraps integers that do not fit. No trace of that is left in the
program, so the calls from the user's code into JAX are watched while the function is traced.
"""

import contextlib
import inspect
import sys
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

import jax
import numpy as np

from moped_jax.backend.floats import TURN_ON_FLOAT64, float_type
from moped_jax.backend.programs.interpreting import JAX_FOLDER
from moped_jax.backend.tracers import CACHE_KEY

_WIDE = (np.float64, np.int64, np.uint64)
_ON_THE_SPOT = inspect.unwrap(jax.ensure_compile_time_eval)
"""A generator, which is called once as its block begins and once as it ends. See ``CACHE_KEY``.

If JAX makes it something else, such blocks are only compiled more often."""
_BIG_ENDIAN = (
    "uses a big-endian array, as FITS files hold, which JAX cannot. Add `.astype(float)` to it."
)


class Reinterpreted(ValueError):
    """Its text completes a sentence whose subject is the function."""


class OldCopy(Reinterpreted):
    """JAX gave out a 32-bit copy that it made before float64 was turned on."""


@contextlib.contextmanager
def checking_operands(wide: dict[int, np.ndarray]) -> Iterator[None]:
    """Also collects, in ``wide``, the 64-bit arrays, which JAX may cut to 32 bits."""
    found: list[str] = []
    if_it_fails: list[str] = []
    blocks: dict[FrameType, Any] = {}
    on_the_spot = _ON_THE_SPOT.__code__ if inspect.isgeneratorfunction(_ON_THE_SPOT) else None

    def watch(frame: FrameType, event: str, _: Any) -> None:
        if event != "call" or not frame.f_code.co_filename.startswith(JAX_FOLDER):
            return
        if frame.f_code is on_the_spot and frame in blocks:
            blocks.pop(frame).__exit__(None, None, None)
        elif frame.f_code is on_the_spot:
            blocks.setdefault(frame, CACHE_KEY(None)).__enter__()
        caller = frame.f_back
        if caller is None or caller.f_code.co_filename.startswith(JAX_FOLDER):
            return
        # Pytrees leave an array as it is, and a seed may wrap.
        place, name = frame.f_code.co_filename[len(JAX_FOLDER) :], frame.f_code.co_name
        if "tree" not in place and "random" not in place:
            operands = frame.f_locals
            name = str(operands.get("name")) if name == "op" else name  # as in a * b
            for operand in _numbers(list(operands.values())):
                found.extend(_faults(operand, scales="mul" in name or "div" in name))
                if_it_fails.extend([] if operand.dtype.isnative else [_BIG_ENDIAN])
                if operand.ndim and operand.dtype in _WIDE and type(operand) is np.ndarray:
                    wide[id(operand)] = operand

    # A profiler or a debugger may be using one of the two hooks.
    free = [put for get, put in _HOOKS if get() is None]
    for put in free[:1]:
        put(watch)
    try:
        yield
    except Exception as error:
        if not (causes := found + if_it_fails * isinstance(error, TypeError)):
            raise
        raise Reinterpreted(causes[0]) from error
    finally:
        for put in free[:1]:
            put(None)
    if found:
        raise Reinterpreted(found[0])


_HOOKS: Any = ((sys.getprofile, sys.setprofile), (sys.gettrace, sys.settrace))


def checked(result: Any) -> Any:
    """What a function returned, which it may have made with no call to JAX."""
    for part in _numbers(result):
        for fault in _faults(part, scales=False):
            raise Reinterpreted(fault)
    return result


def renewed(arrays: Sequence[Any], wide: dict[int, np.ndarray]) -> list[Any]:
    """A program's arrays, with each 32-bit copy made again from its original.

    JAX hands out the same copy for as long as any cache holds it, even after a change in place.
    """
    if not wide:
        return list(arrays)
    originals = list(wide.values())
    cut: Any = jax.make_jaxpr(lambda: originals)()
    copies = dict(zip(cut.jaxpr.constvars, cut.consts, strict=True))
    sources = {id(copies[v]): x for v, x in zip(cut.jaxpr.outvars, originals, strict=True)}
    if float_type() == np.float64:  # where the copies should be views
        if any(copy.dtype.itemsize < 8 for copy in cut.consts):
            raise OldCopy(
                "uses an array of which JAX keeps a 32-bit copy from before float64 was turned "
                "on. Call jax.clear_caches(), make the array again, or restart with float64 on."
            )
        return list(arrays)
    return [np.array(sources[id(x)], x.dtype) if id(x) in sources else x for x in arrays]


def _numbers(value: Any, depth: int = 4) -> Iterator[np.ndarray]:
    if isinstance(value, tuple | list | dict):
        for item in (value.values() if isinstance(value, dict) else value) if depth else ():
            yield from _numbers(item, depth - 1)
    elif isinstance(value, np.ndarray | np.generic | float):
        yield np.asanyarray(value)


def _faults(array: np.ndarray, scales: bool) -> Iterator[str]:
    # An astropy Column's unit is only a label, which its own arithmetic ignores too.
    unit = str(getattr(array, "unit", "")) if hasattr(array, "to_value") else ""
    if unit not in ("", "rad"):
        yield (
            f"uses a quantity in {unit}, and JAX would drop the unit. Convert it first, with "
            "`.to_value(unit)`, so that the result is in the units of the data."
        )
    elif np.any(getattr(array, "mask", False)):
        yield (
            "uses an array with masked entries, and JAX would use the numbers under the mask. "
            "Remove those points from it and from the data, or call `.filled(value)`."
        )
    elif size := _out_of_range(np.asarray(array), scales):
        yield f"uses the number {size:.3g}, which does not fit in 32 bits. {TURN_ON_FLOAT64}"


def _out_of_range(array: np.ndarray, scales: bool) -> float:
    """The largest magnitude, if an integer would wrap, or a float become infinite or all zero."""
    if array.dtype not in _WIDE or float_type() == np.float64:
        return 0
    size = float(np.max(np.abs(array), where=np.isfinite(array), initial=0))
    if array.dtype.kind != "f":
        return size * (size > np.iinfo(f"{array.dtype.kind}4").max)
    tiny, huge = float(np.finfo("f4").tiny), float(np.finfo("f4").max)
    if scales:
        return size * (not tiny <= size <= huge)
    # Elsewhere 1e-300 is a harmless floor, and -1e300 stands for minus infinity.
    return size * bool(array.size > 1 and np.all(np.abs(array) > huge))
