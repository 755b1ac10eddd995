"""Apply a function to many rows in pieces, so that memory stays bounded."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from moped_jax.backend.compiling import compiled

WORKING_SIZE = 2**21
"""How many numbers a batched evaluation may hold in one array."""


def bounded_map(function: Callable[[Array], Any], positions: Array, footprint: int) -> Any:
    """``vmap`` a function that holds ``footprint`` numbers, in pieces that bound the memory."""
    fitting = max(1, WORKING_SIZE // footprint)
    if fitting >= len(positions):
        return jax.vmap(function)(positions)
    # A power of two divides the usual counts, so no remainder is compiled.
    return jax.lax.map(function, positions, batch_size=2 ** (fitting.bit_length() - 1))


@compiled
def over_rows(method: Callable[[Array], Array], data: Array) -> Array:
    """Apply a function of one data set to ``(..., n)``, in pieces that bound the memory."""
    rows = data.reshape(-1, data.shape[-1])
    piece = max(1, 2**20 // data.shape[-1])
    if len(rows) <= piece:
        result = jax.vmap(method)(rows)
    else:
        # The last piece overlaps the one before: slicing off a remainder would copy the batch.
        def fill(index: Array, result: Array) -> Array:
            part = jax.vmap(method)(jax.lax.dynamic_slice_in_dim(rows, index * piece, piece))
            return jax.lax.dynamic_update_slice_in_dim(result, part, index * piece, 0)

        one = jax.eval_shape(method, rows[0])
        result = jnp.zeros((len(rows), *one.shape), one.dtype)
        result = jax.lax.fori_loop(0, -(-len(rows) // piece), fill, result)
    return result.reshape(data.shape[:-1] + result.shape[1:])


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
