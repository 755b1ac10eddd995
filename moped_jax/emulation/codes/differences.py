"""The derivative of a function of one number, by central differences with a searched step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FIRST_STEP = 1e-3  # of the parameter's value
_GOOD_ENOUGH = 1e-4  # the search for a step stops at this relative error, before extrapolation


class Difference(NamedTuple):
    """A derivative at one step, with its errors relative to the function's change over the step."""

    slope: np.ndarray
    step: float
    roughness: float
    rounding: float  # infinite if the function did not change

    @property
    def cost(self) -> float:
        # Extrapolation removes most of the roughness of a smooth function, but no rounding.
        return self.roughness + 1e3 * self.rounding

    @property
    def too_short(self) -> bool:
        return self.cost > 2 * self.roughness


def central_difference(
    along: Callable[[float], np.ndarray], centre: np.ndarray, value: float, step: float
) -> Difference:
    """Central differences at ``step`` and a shorter one, extrapolated to a step of zero."""
    # Shifts that the parameter can represent, in a ratio that no period of the function divides.
    far, near = ((value + shift) - value for shift in (step, 0.5**0.5 * step))
    changes = np.stack([along(shift) - centre for shift in (far, -far, near, -near)])
    if not (far > near > 0 and np.isfinite(changes).all()):
        return Difference(np.full_like(centre, np.nan), step, math.inf, 0)
    ratio = near / far
    odd, even = changes[::2] - changes[1::2], changes[::2] + changes[1::2]
    slope = (odd[1] / ratio - ratio**2 * odd[0]) / (2 * far * (1 - ratio**2))
    spread = np.abs(changes).max(axis=0)
    if not spread.any():
        return Difference(slope, step, 0, math.inf)
    # What a parabola cannot explain. The even part catches a step that jumps a whole feature.
    roughness = np.abs([odd[0] - odd[1] / ratio, even[0] - even[1] / ratio**2]).max()
    # After a tiny step, an entry that stood still may have lost its change to rounding.
    suspect = (spread > 0) | (step < _FIRST_STEP / 100)
    rounding = np.finfo(float).eps * np.abs(centre[suspect]).max()
    return Difference(slope, step, roughness / spread.max(), rounding / spread.max())


def best_difference(probe: Callable[[float], Difference], value: float) -> Difference:
    """The best difference found by moving the step away from whichever error is the larger."""
    last = probe(_FIRST_STEP * (abs(value) or 1))
    tried = [last]
    # A parameter can be small by accident, so its step may grow to suit a value of 1.
    natural = _FIRST_STEP * max(abs(value), 1)
    ceiling = 100 * natural if value else 1e30
    while last.cost > _GOOD_ENOUGH and last.too_short:
        limit, growth = (natural, 1e6) if last.rounding == math.inf else (ceiling, 100)
        if last.step >= limit:
            break
        tried.append(last := probe(min(limit, growth * last.step)))
    longest = last
    while last.cost > _GOOD_ENOUGH and not last.too_short and last.step > 1e-30 * longest.step:
        previous, last = last, probe(last.step / 10)
        tried.append(last)
        if previous.cost < min(0.01, last.cost):
            if previous is longest:  # a shorter step was worse at once: the code is noisy
                tried.append(probe(10 * longest.step))
            break
    return min(tried, key=lambda trial: trial.cost)
