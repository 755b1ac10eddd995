"""Run a compiled function over many rows: in chunks of one shape, spread over local devices."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def map_chunks(
    function: Callable[..., Any],
    arrays: tuple[np.ndarray, ...],
    size: int,
    track: Callable[[Sequence[int]], Iterable[int]] = iter,
) -> Any:
    """Apply ``function`` to ``size`` rows for each device at a time, and join its results.

    The last chunk is filled up with copies of its last row, so one compilation serves any count.
    """
    devices = jax.local_devices()
    count, size = len(arrays[0]), size * len(devices)
    sharding = NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"))
    results: list[Any] = []
    for start in track(range(0, count, size)):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        chunk = [array[rows] for array in arrays]
        results.append(function(*(chunk if len(devices) == 1 else jax.device_put(chunk, sharding))))
        if len(results) > 1:  # fetching the one before keeps the device busy and its memory free
            results[-2] = jax.tree.map(np.asarray, results[-2])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
