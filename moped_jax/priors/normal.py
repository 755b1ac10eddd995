"""The standard normal distribution, in forms that compile quickly."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr


def normal_cdf(z: Any) -> Any:
    if isinstance(z, np.ndarray | np.generic):
        return ndtr(z)
    # XLA copies the long float64 series of erfc into every kernel that uses it; erf is a call.
    if z.dtype == jnp.float64:
        return 0.5 + 0.5 * jax.lax.erf(z * math.sqrt(0.5))
    return 0.5 * jax.lax.erfc(-z * math.sqrt(0.5))


def normal_quantile(u: Array) -> Array:
    """To float32 accuracy, which is ample for placing points and compiles far faster."""
    return math.sqrt(2) * jax.lax.erf_inv((2 * u - 1).astype(jnp.float32)).astype(u.dtype)


def normal_log_density(z: Any) -> Any:
    # NumPy is slow to sum along a short axis.
    squares = np.einsum("...i,...i", z, z) if isinstance(z, np.ndarray) else (z**2).sum(-1)
    return -0.5 * squares - 0.5 * z.shape[-1] * math.log(2 * math.pi)
