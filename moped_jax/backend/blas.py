"""The threads of NumPy's linear algebra library, BLAS, whose number is one for the whole process.

The library's own products are too small to gain by them. And after each one they spin for a while,
on the cores that XLA needs next, which can double the time of a comparison.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_open: collections.Counter[str] = collections.Counter()
_users_numbers: dict[Any, int] = {}
"""While they are limited: how many threads each library had."""


def one_blas_thread() -> Any:
    """A block, or a decorator. Blocks may overlap, in any threads."""
    return _block("ours")


def users_blas_threads() -> Any:
    """Undo that, for as long as a user's code runs."""
    return _block("user's")


@contextlib.contextmanager
def _block(kind: str) -> Iterator[None]:
    _count(kind, 1)
    try:
        yield
    finally:
        _count(kind, -1)


def _count(kind: str, change: int) -> None:
    with _lock:
        _open[kind] += change
        if not _open["ours"] or _open["user's"]:
            while _users_numbers:
                library, number = _users_numbers.popitem()
                library.set_num_threads(number)
        elif not _users_numbers:
            for library in _libraries():
                _users_numbers[library] = library.num_threads
                library.set_num_threads(1)


@functools.cache
def _libraries() -> list[Any]:
    """Where NumPy has one of its own. One that it shares may serve a model in JAX too."""
    return [own for own in ThreadpoolController().lib_controllers if "numpy" in own.filepath]
