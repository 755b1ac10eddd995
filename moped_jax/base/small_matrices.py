"""Small matrices, for use at thousands of points at once.

JAX would call a library for each, which is slow, and with LAPACK can hang: see
``backend.deferred.after``.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic

SMALL = 32
"""The most rows of a matrix that is factored here."""
_FEW_VECTORS = {"float64": 24, "float32": 8}
"""In float32, XLA keeps all the terms of a long sum in memory."""


def small_gram(vectors: Array) -> Array:
    """From ``[i, ..., n]`` to the products ``[i, j, ...]``. For a few, sums are far the quicker."""
    if len(vectors) > _FEW_VECTORS.get(vectors.dtype.name, 0):
        return jnp.einsum("i...n,j...n->ij...", vectors, vectors)
    return jnp.sum(vectors[:, None] * vectors, -1)


def small_root(matrices: Array) -> tuple[Array, Array]:
    """Lower Cholesky factors and their inverses, which hold a NaN where a matrix has none."""
    size = matrices.shape[-1]
    places = np.arange(size)[:, None]

    def eliminate(index: Array, held: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(held, index, 1, -2)
        row = row * jax.lax.rsqrt(jax.lax.dynamic_slice_in_dim(row, index, 1, -1))
        rest = held - row[..., :size].mT * row
        return jnp.where(places > index, rest, jnp.where(places == index, row, held))

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), matrices.shape)
    held = jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, identity], -1))
    return jnp.where(places >= places.T, held[..., :size].mT, 0), held[..., size:]


def small_inverse_lower(roots: Array) -> Array:
    """The inverses of lower triangular matrices."""
    size = roots.shape[-1]
    places = np.arange(size)[:, None]

    def substitute(index: Array, held: Array) -> Array:
        column = jax.lax.dynamic_slice_in_dim(roots, index, 1, -1)
        row = jax.lax.dynamic_slice_in_dim(held, index, 1, -2)
        row = row / jax.lax.dynamic_slice_in_dim(column, index, 1, -2)
        return jnp.where(places > index, held - column * row, jnp.where(places == index, row, held))

    identity = jnp.broadcast_to(jnp.eye(size, dtype=roots.dtype), roots.shape)
    return jax.lax.fori_loop(0, size, substitute, identity)


@jax.custom_jvp
def inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """By elimination with no pivoting, so the leading minors must be positive."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def eliminate(held: Array, axis: Array) -> tuple[Array, Array]:
        row, column = jnp.sum(held * axis[:, None], 0), jnp.sum(held * axis, 1)
        pivot = jnp.sum(row * axis)
        row = jnp.where(axis > 0, 1, row) / pivot
        rest = held * (1 - axis) - column[:, None] * row
        return jnp.where(axis[:, None] > 0, row, rest), jnp.log(pivot)

    inverse, logs = jax.lax.scan(eliminate, matrix, identity)
    return inverse, logs.sum()


@inverse_and_log_determinant.defjvp
@own_arithmetic()
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (inverse, _), (change,) = (both := inverse_and_log_determinant(*primals)), tangents
    return both, (-inverse @ change @ inverse, jnp.sum(inverse.T * change))


def inverse_of(matrix: Array) -> Array:
    """Of a matrix with positive leading minors, which rounding must not make singular."""
    margin = 8 * len(matrix) * jnp.finfo(matrix.dtype).eps
    return inverse_and_log_determinant(matrix * (1 + margin * jnp.eye(len(matrix))))[0]
