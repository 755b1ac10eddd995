"""An orthonormal basis that reveals rank, and has a finite gradient where rank is lacking."""

import jax
import jax.numpy as jnp
from jax import Array


def orthonormalise(rows: Array, floors: Array) -> tuple[Array, Array]:
    """Gram-Schmidt in the order given. Returns the basis, and which rows added to it.

    A row that adds nothing leaves zeros. That is so when what remains of it is at the level of
    rounding: relative to the row itself, whatever its units, or below its entry of ``floors``.
    """
    relative = float(jnp.finfo(rows.dtype).eps) ** 0.7
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1))
    scale = jnp.where(scale > 0, scale, 1)
    rows, floors = rows / scale[:, None], floors / scale

    def add(basis: Array, index: Array) -> tuple[Array, Array]:
        row = remainder = rows[index]
        for _ in range(2):  # once leaves errors as large as the cancellation was
            remainder = remainder - (basis @ remainder) @ basis
        square = remainder @ remainder
        adds = square > relative**2 * (row @ row) + floors[index] ** 2
        unit = jnp.where(adds, remainder * jax.lax.rsqrt(jnp.where(adds, square, 1)), 0)
        return basis.at[index].set(unit), adds

    return jax.lax.scan(add, jnp.zeros_like(rows), jnp.arange(len(rows)))


def with_mixed_signs(vector: Array) -> Array:
    """The vector with haphazard signs: times eps, it stands for its own rounding errors."""
    index = jnp.arange(vector.shape[-1], dtype=jnp.uint32)
    return jnp.where((index * index * jnp.uint32(2654435761)) >> 31, vector, -vector)
