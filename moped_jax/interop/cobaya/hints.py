"""Further inputs for a code's emulator, along which the code is smoother than along its own.

The code never reads them. So a poor hint costs calls, and cannot change a result.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

_HINT = "(early dark energy)"
_EQUATIONS_OF_STATE = ("w", "wa"), ("w0_fld", "wa_fld")
"""As CAMB and CLASS name them."""
_LOG_DRAG, _DENSITY_RATIO = 7.0, 2.3
"""ln(1 + z) at the drag epoch, and a typical density of dark energy over that of matter today."""


def hints_for(point: Mapping[str, Any]) -> dict[str, Any]:
    """As w + wa nears zero, dark energy starts to count at the drag epoch, and the sound horizon
    falls off a cliff. The hint follows that cliff, on a slope that gives it a width elsewhere."""
    for now, change in _EQUATIONS_OF_STATE:
        if now in point and change in point:
            early = point[now] + point[change]
            log_ratio = 3 * (_LOG_DRAG * early - point[change]) + jnp.log(_DENSITY_RATIO)
            return {_HINT: early + 4 * jnp.logaddexp(0, log_ratio)}
    return {}
