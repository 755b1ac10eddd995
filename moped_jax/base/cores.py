"""Run one program many times. On a CPU, each core takes whole calls.

XLA shares each kernel among the cores instead, and ours are too short to gain by that.
"""

import collections
import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from moped_jax.backend.compiling import Prepared, without_waiting
from moped_jax.backend.devices import present_devices
from moped_jax.backend.settings import entered, present_settings
from moped_jax.base.memory import calls_at_once


def run_each(step: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
    """``step(*arrays)`` for each, in NumPy. All the calls must have arrays of the same shapes."""
    calls, cores = iter(calls), calls_at_once()
    ready = Prepared.of(step) if len(present_devices()) == 1 else None
    if ready is not None and cores > 1:
        first = list(itertools.islice(calls, 2))
        calls = itertools.chain(first, calls)
        if len(first) > 1 and ready.suits_threads(*first[0]):
            return _in_threads(ready, calls, cores)
    results: list[Any] = []
    with without_waiting():  # the host prepares each call while the device works on the one before
        for arrays in calls:
            results.append((ready or step)(*arrays))
            if len(results) > 1:  # which keeps the device's memory free
                results[-2] = _fetched(results[-2])
        return _fetched(results)


def _fetched(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _in_threads(step: Prepared, calls: Iterable[tuple[Any, ...]], cores: int) -> list[Any]:
    settings, device = present_settings(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def work(arrays: tuple[Any, ...]) -> Any:
        with entered(settings), jax.default_device(device):
            return _fetched(step(*arrays))

    results, begun = [], collections.deque[Future]()
    with ThreadPoolExecutor(cores) as pool:
        for arrays in calls:  # few wait in line, so progress is true and an interrupt is prompt
            begun.append(pool.submit(work, arrays))
            if len(begun) > 2 * cores:
                results.append(begun.popleft().result())
    return results + [own.result() for own in begun]
