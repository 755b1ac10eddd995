"""The standard normal distribution, in forms that compile quickly."""

import math

import jax
import jax.numpy as jnp
from jax import Array


def normal_cdf(z: Array) -> Array:
    # XLA copies the long float64 series of erfc into every kernel that uses it; erf is a call.
    if z.dtype == jnp.float64:
        return 0.5 + 0.5 * jax.lax.erf(z * math.sqrt(0.5))
    return 0.5 * jax.lax.erfc(-z * math.sqrt(0.5))


def normal_quantile(u: Array) -> Array:
    """To float32 accuracy, which is ample for placing points and compiles far faster."""
    return math.sqrt(2) * jax.lax.erf_inv((2 * u - 1).astype(jnp.float32)).astype(u.dtype)


def normal_log_density(z: Array) -> Array:
    return -0.5 * jnp.sum(z**2, -1) - 0.5 * z.shape[-1] * math.log(2 * math.pi)
