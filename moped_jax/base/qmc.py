"""Randomised quasi-Monte Carlo points: a Sobol sequence under random digital shifts."""

import functools
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.sobol import BITS, direction_numbers
from moped_jax.backend.tracers import is_traced


def named_key(key: Array, label: str) -> Array:
    """A key by name, so that a model's figures do not depend on its place among the others."""
    return numbered_key(key, zlib.crc32(label.encode()))


def numbered_key(key: Array, number: Any) -> Array:
    """As ``fold_in``, for the host. For the usual kind of key, nothing is compiled."""
    if is_traced(key) or (kind := jax.random.key_impl(key)) != "threefry2x32":
        return jax.random.fold_in(key, np.uint32(number))
    first, second = np.asarray(jax.random.key_data(key)).tolist()
    words = _threefry(first, second, int(number))
    return jax.random.wrap_key_data(jax.device_put(np.array(words, np.uint32)), impl=kind)


def _threefry(first: int, second: int, count: int) -> tuple[int, int]:
    """Threefry-2x32 of 20 rounds (Salmon et al. 2011), on the words 0 and ``count``."""
    keys, size = (first, second, first ^ second ^ 0x1BD11BDA), 2**32
    x, y = first, (count + second) % size
    for step in range(1, 6):
        for turn in (13, 15, 26, 6) if step % 2 else (17, 29, 16, 24):
            x = (x + y) % size
            y = (y << turn | y >> 32 - turn) % size ^ x
        x, y = (x + keys[step % 3]) % size, (y + keys[(step + 1) % 3] + step) % size
    return x, y


def random_shifts(key: Array, *shape: int) -> Array:
    return jax.random.bits(key, shape, jnp.uint32)


def unit_points(shift: Any, size: int, block: Any = 0, blocks: int = 1) -> Any:
    """``size`` points in the open unit cube for each shift: ``(..., d)`` to ``(..., size, d)``.

    Later blocks, up to ``blocks``, continue the sequence and so fill the gaps of earlier ones.
    """
    first, offsets = _sobol(shift.shape[-1], size, blocks)
    offset = jnp.asarray(offsets)[block] if isinstance(block, Array) else offsets[block]
    bits = first ^ (shift ^ offset)[..., None, :]
    return ((bits >> 9).astype(float) + 0.5) * 2.0**-23  # never 0 or 1, even in float32


@functools.cache
def _sobol(dimension: int, size: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The first block, and what turns it into each of the others."""
    count, rng = (size * blocks - 1).bit_length(), np.random.default_rng(0).spawn(1)[0]
    places = np.arange(BITS, dtype=np.uint32)
    shift = rng.integers(2, size=(dimension, BITS), dtype=np.uint32) @ (1 << places)
    # Each digit is flipped by a random choice of those before it (Matousek 1998).
    mixing = np.tril(rng.integers(2, size=(dimension, BITS, BITS), dtype=np.uint32), -1)
    digits = direction_numbers(dimension, count)[..., None] >> places[::-1] & 1
    directions = (digits + np.einsum("dij,cdj->cdi", mixing, digits)) % 2 @ (1 << places[::-1])

    def points(indices: np.ndarray) -> np.ndarray:
        found, codes = np.zeros((len(indices), dimension), np.uint32), indices ^ indices >> 1
        for bit, direction in enumerate(directions):
            found[codes >> bit & 1 == 1] ^= direction
        return found

    return points(np.arange(size)) ^ shift, points(size * np.arange(blocks))
