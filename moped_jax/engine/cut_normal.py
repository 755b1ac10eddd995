"""A normal distribution between two ends, drawn accurately however far out they lie."""

from typing import Any

import numpy as np

from moped_jax.engine.arrays import computed_once, namespace, ndtri
from moped_jax.priors.normal import normal_cdf

_FURTHEST = 10.0
"""In sigma. A centre that is further beyond an end is taken to be there, as float32 must."""


def cut_normal(quantile: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """A standard normal at this quantile of its part, a shift to add to it, and ln of that part.

    The draw is made in float32, which is ample and many times quicker.
    """
    xp, (sign, shift, *ends) = namespace(quantile, low), _in_the_lower_tail(low, high)
    quantile = xp.where(sign > 0, quantile, 1 - quantile).astype(np.float32)
    below, above = _shares_below(*ends)
    quantile = computed_once(below + quantile * (above - below))
    drawn, log_mass = computed_once((ndtri(quantile), xp.log(above - below)))
    # Rounding may give a quantile of one, whose draw is infinite.
    drawn = xp.clip(drawn.astype(shift.dtype), xp.maximum(ends[0], -12), xp.minimum(ends[1], 5.5))
    return computed_once(sign * drawn), sign * shift, log_mass.astype(shift.dtype)


def log_normal_mass(low: Any, high: Any) -> Any:
    """ln of the part between the ends, to float32's accuracy. Beyond 10 sigma it is an estimate."""
    xp, (_, shift, low, high) = namespace(low), _in_the_lower_tail(low, high)
    below, above = _shares_below(low, high)
    far = (1 - shift / _FURTHEST).astype(np.float32)
    return xp.log((above - below) / far) + shift * (_FURTHEST - shift / 2)


def _shares_below(*ends: Any) -> list[Any]:
    clipped = computed_once([namespace(end).clip(end, -12, 12).astype(np.float32) for end in ends])
    return computed_once(list(map(normal_cdf, clipped)))


def _in_the_lower_tail(low: Any, high: Any) -> tuple[Any, Any, Any, Any]:
    """That tail has the digits. The sign and the shift that take the ends there, and the ends."""
    xp = namespace(low)
    sign = xp.where(low + high > 0, -1, 1).astype(low.dtype)
    low, high = xp.minimum(sign * low, sign * high), xp.maximum(sign * low, sign * high)
    shift = xp.minimum(high + _FURTHEST, 0)
    return sign, shift, low - shift, high - shift
