"""The floating-point type in which JAX is working."""

import jax
import numpy as np

TURN_ON_FLOAT64 = 'Call jax.config.update("jax_enable_x64", True) at the start of the program.'


def float_type() -> np.dtype:
    """The working precision: float64 where JAX has it turned on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
