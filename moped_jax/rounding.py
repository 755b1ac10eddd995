"""How far rounding in the data and the means can move ln Z."""

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.compiling import compiled
from moped_jax.compression.basis import with_mixed_signs
from moped_jax.compression.views import View
from moped_jax.noise import Noise


@compiled
def rounding_error(noise: Noise | None, data: Array | None, view: View) -> Array:
    """Rounding a mean moves chi-squared by its product with the residual, in units of sigma.

    That matters where the data are many orders of magnitude above their noise, or lie that far from
    the origin of the view.
    """
    if noise is None or data is None:
        return jnp.zeros(())
    row = data.reshape(-1, data.shape[-1])[0]
    row = jnp.maximum(jnp.abs(row), jnp.abs(getattr(view, "origin", 0.0)))
    size = jnp.linalg.norm(noise.whiten(with_mixed_signs(row)))
    return jax.lax.stop_gradient(0.5 * jnp.finfo(row.dtype).eps * size)
