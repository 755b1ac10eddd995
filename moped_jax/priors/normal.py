"""The standard normal distribution, in forms that compile quickly."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

_SHORT_AXIS = 6


def normal_cdf(z: Any) -> Any:
    if isinstance(z, np.ndarray | np.generic):
        return ndtr(z)
    # XLA copies the series of erfc into every kernel that uses it, to run again for each data
    # point. It does not copy erf, which is a call, nor a division by what is not a constant.
    if z.dtype == jnp.float64:
        return 0.5 + 0.5 * jax.lax.erf(z * math.sqrt(0.5))
    return jax.lax.erfc(-z * math.sqrt(0.5)) / (2 + jnp.isnan(z).astype(z.dtype))


def normal_quantile(u: Array) -> Array:
    """To float32 accuracy, which is ample for placing points and compiles far faster."""
    return math.sqrt(2) * jax.lax.erf_inv((2 * u - 1).astype(jnp.float32)).astype(u.dtype)


def normal_log_density(z: Any) -> Any:
    return -0.5 * squared_length(z) - 0.5 * z.shape[-1] * math.log(2 * math.pi)


def squared_length(z: Any, axis: int = -1) -> Any:
    """Where the axis is short, a plain sum over it is slow in NumPy and in XLA alike."""
    if isinstance(z, np.ndarray):
        return np.einsum("...i,...i", *[z if axis == -1 else np.moveaxis(z, axis, -1)] * 2)
    if 0 < z.shape[axis] <= _SHORT_AXIS:
        return functools.reduce(operator.add, [x * x for x in jnp.unstack(z, axis=axis)])
    return (z * z).sum(axis)
