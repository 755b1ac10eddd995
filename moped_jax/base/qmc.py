"""Randomised quasi-Monte Carlo points: a Sobol sequence under random digital shifts."""

import functools
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def named_key(key: Array, label: str) -> Array:
    """A key by name, so that a model's figures do not depend on its place among the others."""
    return jax.random.fold_in(key, np.uint32(zlib.crc32(label.encode())))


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
    from scipy.stats import qmc  # slow to import, and closed-form evidences never need it

    sequence = qmc.Sobol(dimension, bits=32, rng=0).random_base2((size * blocks - 1).bit_length())
    bits = (sequence * 2.0**32).astype(np.uint32)
    return bits[:size], bits[::size][:blocks] ^ bits[0]
