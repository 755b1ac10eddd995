"""Angles whose posterior wraps around the bounds of their prior."""

import math
from typing import Any

_TURNS = 2 * math.pi, 360.0


def is_a_turn(width: Any, xp: Any) -> Any:
    return sum(xp.abs(width / turn - 1) < 1e-3 for turn in _TURNS) > 0


def unwrapped_angles(values: Any, weights: Any, low: Any, high: Any, axis: int, xp: Any) -> Any:
    """Samples along ``axis``, with those of a wrapped angle moved by a turn to lie together.

    The bounds and the weights broadcast against the values. A parameter is taken for an angle if
    its bounds are a turn apart, and cutting the circle elsewhere at least halves its variance.
    """
    is_angle = is_a_turn(high - low, xp)
    low, turn = xp.where(is_angle, low, 0), xp.where(is_angle, high - low, 1)

    def mean(x: Any) -> Any:
        return xp.sum(xp.where(weights > 0, weights * x, 0), axis, keepdims=True)

    phases = 2 * math.pi * (values - low) / turn
    centre = xp.arctan2(mean(xp.sin(phases)), mean(xp.cos(phases)))
    moved = values - turn * xp.round((phases - centre) / (2 * math.pi))
    moved = moved - turn * xp.floor((mean(moved) - low) / turn)
    is_wrapped = mean((moved - mean(moved)) ** 2) < mean((values - mean(values)) ** 2) / 2
    return xp.where(is_angle & is_wrapped, moved, values)
