"""A normal distribution between two ends, drawn accurately however far out they lie."""

from typing import Any

from moped_jax.engine.arrays import namespace, ndtr, ndtri

_FURTHEST = 10.0
"""In sigma. A centre that is further beyond an end is taken to be there, as float32 must."""


def cut_normal(quantile: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """A standard normal at this quantile of its part, a shift to add to it, and ln of that part."""
    xp = namespace(quantile, low)
    sign = xp.where(low + high > 0, -1, 1).astype(low.dtype)  # into the tail that has the digits
    low, high = xp.minimum(sign * low, sign * high), xp.maximum(sign * low, sign * high)
    shift = xp.minimum(high + _FURTHEST, 0)
    below, above = ndtr(low - shift), ndtr(high - shift)
    drawn = ndtri(below + xp.where(sign > 0, quantile, 1 - quantile) * (above - below))
    return sign * xp.clip(drawn, low - shift, high - shift), sign * shift, xp.log(above - below)
