"""The settings of JAX that change values, and how to take them to another thread or process."""

import contextlib
from collections.abc import Mapping
from typing import Any

from moped_jax.backend.internals import internal

NAMES = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "random_seed_offset",
    "use_high_dynamic_range_gumbel",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)
_STATES = {name: internal(name, "jax._src.config", "jax") for name in NAMES}


def present_settings() -> dict[str, Any]:
    """As this thread sees them. One that JAX has dropped no longer changes anything."""
    return {name: state.value for name, state in _STATES.items() if hasattr(state, "value")}


def entered(settings: Mapping[str, Any]) -> contextlib.ExitStack:
    """They hold in this thread alone, from now until the stack is closed."""
    stack = contextlib.ExitStack()
    for name, value in settings.items():
        if (state := _STATES[name]).value != value:
            stack.enter_context(state(value))
    return stack
