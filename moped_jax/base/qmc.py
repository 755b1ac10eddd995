"""Randomised quasi-Monte Carlo points: a Sobol sequence under random digital shifts."""

import functools
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from moped_jax.backend.floats import float_type

REPLICATES = 16
"""Independently shifted copies in each draw. Their spread is the error of an estimate."""
MAX_ROUNDS = 32
"""The most rounds of a search or an adaptation, and the most blocks of samples."""


def shifts_for(key: Array, stages: int, dimension: int) -> Array:
    """For each stage of an integrator, a row of shifts for each of its rounds.

    They are drawn at once, as each call of the generator is slow to compile.
    """
    return random_shifts(key, stages, MAX_ROUNDS, dimension + 2)


def named_key(key: Array, label: str) -> Array:
    """A key by name, so that a model's figures do not depend on its place among the others."""
    return jax.random.fold_in(key, np.uint32(zlib.crc32(label.encode())))


def random_shifts(key: Array, *shape: int) -> Array:
    return jax.random.bits(key, shape, jnp.uint32)


def unit_points(shift: Array, size: int, block: ArrayLike = 0, blocks: int = 1) -> Array:
    """``size`` points in the open unit cube for each shift: ``(..., d)`` to ``(..., size, d)``.

    Later blocks, up to ``blocks``, continue the sequence and so fill the gaps of earlier ones.
    """
    first, offsets = _sobol(shift.shape[-1], size, blocks)
    bits = first ^ (shift ^ jnp.asarray(offsets)[block])[..., None, :]
    return ((bits >> 9).astype(float_type()) + 0.5) * 2.0**-23  # never 0 or 1, even in float32


@functools.cache
def _sobol(dimension: int, size: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.stats import qmc  # slow to import, and closed-form evidences never need it

    sequence = qmc.Sobol(dimension, bits=32, rng=0).random_base2((size * blocks - 1).bit_length())
    bits = (sequence * 2.0**32).astype(np.uint32)
    return bits[:size], bits[::size][:blocks] ^ bits[0]


def pool_replicates(log_estimates: Any) -> tuple[Any, Any]:
    """ln of the mean of independent estimates along the last axis, and its standard error.

    NumPy arrays stay on the host, where a new number of rows compiles nothing.
    """
    xp, count = log_estimates.__array_namespace__(), log_estimates.shape[-1]
    peak = xp.nan_to_num(log_estimates.max(-1), neginf=0)
    ratios = xp.exp(log_estimates - peak[..., None])
    mean = ratios.mean(-1)
    # Not count - 1: misses divided by this error then have unit variance, as Student's t does not.
    return peak + xp.log(mean), ratios.std(-1, ddof=3) / mean / count**0.5
