"""A digest of a Python function: its code, and the values that it can reach.

It is only a hint. Two functions with one digest can differ by a file that they read, and a counter
changes the digest of a function that has not changed.
"""

import contextlib
import dis
import functools
import hashlib
import importlib.metadata
import os
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_DEEPEST = 12
_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
)
"""Code in these folders is known by itself and its version, and is not followed further."""
_IMPORT = "IMPORT_NAME"
_CLASS_PARTS = types.FunctionType | float | str | tuple | list | np.ndarray


def fingerprint(function: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(function, {}, _DEEPEST):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()


def _parts(value: Any, seen: dict[int, Any], depth: int) -> Iterator[Any]:
    if value is None or isinstance(value, int | float | complex | str | bytes | os.PathLike):
        yield value
    elif depth and id(value) not in seen:
        seen[id(value)] = value  # kept alive, so that no other object takes its id
        yield type(value).__qualname__
        for part in _reached(value):
            yield from _parts(part, seen, depth - 1)


def _reached(value: Any) -> list[Any]:
    if isinstance(value, types.ModuleType):
        return [value.__name__, _version(value.__name__)]
    if isinstance(value, types.CodeType):
        imported = [step.argval for step in dis.get_instructions(value) if step.opname == _IMPORT]
        return [value.co_code, *value.co_consts, *value.co_names, *map(_version, imported)]
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, type):
        return [part for part in vars(value).values() if isinstance(part, _CLASS_PARTS)]
    if hasattr(value, "__array__"):
        with contextlib.suppress(Exception):  # whatever another library's conversion raises
            array = np.asarray(value)
            return array.tolist() if array.dtype.hasobject else [array.shape, array.tobytes()]
    return [getattr(value, "__name__", None), *type(value).__mro__, getattr(value, "__dict__", {})]


def _of_function(function: types.FunctionType) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # an empty one
            cells.append(cell.cell_contents)
    if function.__code__.co_filename.startswith(_INSTALLED):
        return [function.__code__, _version(function.__module__ or ""), *cells]
    names = sorted(_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    # A module of the user's own has no version, so what is taken from it counts.
    taken = [
        vars(module).get(name)
        for module in used
        if isinstance(module, types.ModuleType) and not _is_installed(module)
        for name in names
    ]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, *defaults, *cells, *used, *taken]


def _is_installed(module: types.ModuleType) -> bool:
    return (getattr(module, "__file__", None) or _INSTALLED[0]).startswith(_INSTALLED)


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    return set(code.co_names).union(*inner)


@functools.cache
def _version(module: str) -> str:
    try:
        return importlib.metadata.version(module.partition(".")[0])
    except (importlib.metadata.PackageNotFoundError, ValueError):
        return ""
