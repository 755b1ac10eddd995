"""The maximum of a likelihood within the support of its prior.

The posterior's peaks are followed while ln L is multiplied by ever more. The prior then counts for
ever less, but still keeps each point off its bounds, as in an interior-point method.
"""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.inputs import Parameters
from moped_jax.integrators.base import Target
from moped_jax.integrators.modes.climbing import Peaks, climb
from moped_jax.models.likelihood import Likelihood

_FOLLOWED = 8
_POWERS = [10.0**order for order in range(1, 11)]
"""At a bound, ln L is short of its maximum by about one over the power."""
_CLOSE = 1e-5
"""After a gain in ln L as small as this, a point goes no nearer to a bound."""


class _Sharpened(Likelihood):
    """It is not ``is_whitened``, as only the whole Hessian shows the curvature near a bound."""

    likelihood: Likelihood
    power: Array

    def predict(self, parameters: Parameters) -> Any:
        return self.likelihood.predict(parameters)

    def log_density(self, prediction: Any, observed: Array) -> Array:
        return self.power * self.likelihood.log_density(prediction, observed)

    @property
    def footprint(self) -> int:
        return self.likelihood.footprint


def best_fit(target: Target, peaks: Peaks) -> Parameters:
    """From the highest of these peaks of the posterior."""
    positions, heights = np.asarray(peaks.position), np.asarray(peaks.log_density)
    highest = [i for i in np.argsort(-heights)[:_FOLLOWED] if np.isfinite(heights[i])]
    return max((_followed(target, positions[i]) for i in highest), key=lambda end: end[0])[1]


def _followed(target: Target, position: Any) -> tuple[float, Parameters]:
    """The highest ln L on the way from one peak, with its parameters."""
    best: tuple[float, Parameters] = -np.inf, {}
    gain = np.inf
    for power in _POWERS:
        position, value, parameters = _climbed(target, position, np.array(power, position.dtype))
        before, gain = gain, float(value) - best[0]
        best = (float(value), parameters) if gain >= 0 else best
        # Under a prior that is far narrower than the likelihood, the gains start small and grow.
        if gain < _CLOSE and gain <= before < np.inf:
            break
    return best


@compiled
def _climbed(target: Target, start: Array, power: Any) -> tuple[Array, Array, Parameters]:
    sharp = dataclasses.replace(target, likelihood=_Sharpened(target.likelihood, power))
    position = climb(sharp, start[None], -np.inf)[0].position[0]
    parameters = target.prior(position)
    return position, target.likelihood(parameters, target.observed), parameters
