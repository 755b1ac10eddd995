"""Apply a function to many rows in pieces, so that memory stays bounded."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from moped_jax.backend.compiling import compiled
from moped_jax.backend.devices import on_cpu, present_devices
from moped_jax.backend.programs.probing import probe
from moped_jax.base.cores import run_each
from moped_jax.base.memory import room_for, working_size


def bounded_map(function: Callable[[Any], Any], rows: Any, footprint: int) -> Any:
    """``vmap`` a function that holds ``footprint`` numbers, in pieces that bound the memory."""
    if len(jax.tree.leaves(rows)[0]) * footprint <= working_size():
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=room_for(footprint))


def in_turn(function: Callable[[Any], Any], rows: Any) -> Any:
    """``vmap`` over one of the ``chunks_of``, but each CPU takes its rows one after another.

    Batches of LAPACK calls that run at once can hang: see ``backend.deferred.after``.
    """
    if not on_cpu():
        return jax.vmap(function)(rows)
    if (devices := len(present_devices())) == 1:
        return jax.lax.map(function, rows)
    shares = jax.tree.map(lambda x: x.reshape(devices, len(x) // devices, *x.shape[1:]), rows)
    results = jax.vmap(lambda own: jax.lax.map(function, own))(shares)
    return jax.tree.map(lambda x: x.reshape(devices * x.shape[1], *x.shape[2:]), results)


def in_tiles(function: Callable[[Array], Any], rows: Array, later: Array, size: int) -> Any:
    """A function of rows, on one of the ``chunks_of``. One CPU passes over the padding.

    Args:
        later: For each row, how many others follow it in all the chunks.
        size: The rows that it takes at a time, which is a power of two.
    """
    if len(rows) <= size or len(present_devices()) > 1 or not on_cpu():
        return function(rows)
    function, tiles = jax.jit(function), rows.reshape(-1, size, *rows.shape[1:])  # traced once

    def fill(index: Array, whole: Any) -> Any:
        return jax.tree.map(lambda x, own: x.at[index].set(own), whole, function(tiles[index]))

    shapes = jax.eval_shape(function, tiles[0])
    whole = jax.tree.map(lambda x: jnp.zeros((len(tiles), *x.shape), x.dtype), shapes)
    whole = jax.lax.fori_loop(0, jnp.minimum(len(tiles), later[0] // size + 1), fill, whole)
    return jax.tree.map(lambda x: x.reshape(len(rows), *x.shape[2:]), whole)


@compiled
def over_rows(method: Callable[[Array], Array], data: Array) -> Array:
    """Apply a function of one data set to ``(..., n)``, in pieces that bound the memory."""
    rows = data.reshape(-1, data.shape[-1])
    one = probe(method, rows[0])
    piece = max(1, working_size() // 2 // max(data.shape[-1], one.footprint))
    if len(rows) <= piece:
        result = jax.vmap(method)(rows)
    else:
        # The last piece overlaps the one before: slicing off a remainder would copy the batch.
        def fill(index: Array, result: Array) -> Array:
            part = jax.vmap(method)(jax.lax.dynamic_slice_in_dim(rows, index * piece, piece))
            return jax.lax.dynamic_update_slice_in_dim(result, part, index * piece, 0)

        result = jnp.zeros((len(rows), *one.value.shape), one.value.dtype)
        result = jax.lax.fori_loop(0, -(-len(rows) // piece), fill, result)
    return result.reshape(data.shape[:-1] + result.shape[1:])


def map_chunks(
    function: Callable[..., Any],
    arrays: tuple[Any, ...],
    size: int,
    track: Callable[[Sequence[int]], Iterable[int]] = iter,
    least: int = 1024,
    waits: bool = False,
) -> Any:
    """Apply ``function`` to the ``chunks_of`` these arrays, and join its results.

    If it ``waits`` for each chunk, ``track`` knows the time before the next.
    """
    chunks, count = chunks_of(arrays, size, track, least), len(jax.tree.leaves(arrays)[0])
    if waits:
        results = [run_each(function, [chunk])[0] for chunk in chunks]
    else:
        results = run_each(function, chunks)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def chunks_of(
    arrays: tuple[Any, ...],
    size: int,
    track: Callable[[Sequence[int]], Iterable[int]] = iter,
    least: int = 1024,
) -> Iterator[tuple[Any, ...]]:
    """``size`` rows for each device at a time, spread over them.

    The last chunk is filled up with copies of its last row, so one compilation serves any count.
    For few rows it shrinks to the next power of two, but not below ``least``.
    """
    devices, count = present_devices(), len(jax.tree.leaves(arrays)[0])
    enough = 2 ** ((count - 1) // len(devices)).bit_length()
    size = min(size, max(least, enough)) * len(devices)
    sharding = NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"))
    for start in track(range(0, count, size)):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        chunk = jax.tree.map(operator.itemgetter(rows), arrays)
        yield chunk if len(devices) == 1 else jax.device_put(chunk, sharding)
