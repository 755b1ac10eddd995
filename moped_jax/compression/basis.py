"""An orthonormal basis that reveals rank, and has a finite gradient where rank is lacking."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def orthonormalise(rows: Any, floors: Any) -> tuple[Any, Any]:
    """Gram-Schmidt in the order given. Returns the basis, and which rows added to it.

    A row that adds nothing leaves zeros. That is so when what remains of it is at the level of
    rounding: relative to the row itself, whatever its units, or below its entry of ``floors``.
    """
    xp, relative = rows.__array_namespace__(), float(np.finfo(rows.dtype).eps) ** 0.7
    scale = xp.abs(rows if xp is np else jax.lax.stop_gradient(rows)).max(1)
    scale = xp.where(scale > 0, scale, 1)
    rows, floors = rows / scale[:, None], floors / scale

    def add(basis: Any, index: Any) -> tuple[Any, Any]:
        row = remainder = rows[index]
        for _ in range(2):  # once leaves errors as large as the cancellation was
            remainder = remainder - (basis @ remainder) @ basis
        square = remainder @ remainder
        adds = square > relative**2 * (row @ row) + floors[index] ** 2
        unit = xp.where(adds, remainder / xp.sqrt(xp.where(adds, square, 1)), 0)
        if xp is not np:
            return basis.at[index].set(unit), adds
        basis[index] = unit
        return basis, adds

    if xp is not np:
        return jax.lax.scan(add, jnp.zeros_like(rows), jnp.arange(len(rows)))
    basis = np.zeros_like(rows)
    return basis, np.array([add(basis, index)[1] for index in range(len(rows))], bool)


def with_mixed_signs(vector: Array) -> Array:
    """The vector with haphazard signs: times eps, it stands for its own rounding errors."""
    index = jnp.arange(vector.shape[-1], dtype=jnp.uint32)
    return jnp.where((index * index * jnp.uint32(2654435761)) >> 31, vector, -vector)
