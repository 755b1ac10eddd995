"""The maximum of a likelihood within the support of its prior.

The posterior's peaks are followed while ln L is multiplied by ever more. The prior then counts for
ever less, but still keeps each point off its bounds, as in an interior-point method.
"""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.inputs import Parameters
from moped_jax.engine.arrays import largest, on_host, select
from moped_jax.engine.climbing import Peaks, climb
from moped_jax.engine.evaluator import HostEvaluator
from moped_jax.engine.stages import CLIMBS
from moped_jax.engine.target import Target
from moped_jax.models.likelihood import Tempered
from moped_jax.priors.joint import Prior

_POWERS = [10.0**order for order in range(1, 11)]
"""At a bound, ln L is short of its maximum by about one over the power."""
_CLOSE = 1e-5
"""After a gain in ln L as small as this, a point goes no nearer to a bound."""


@on_host()
def best_fit(target: Target, peaks: Peaks) -> Parameters:
    """From the highest of these peaks of the posterior."""
    positions = best = peaks.position[largest(peaks.log_density, CLIMBS)]
    values, gains = np.full(len(best), -np.inf), np.full(len(best), np.inf)
    for power in _POWERS:
        # Only the whole Hessian shows the curvature near a bound.
        sharp = Tempered(target.likelihood, np.array(power, float_type()), keeps_form=False)
        model = HostEvaluator(dataclasses.replace(target, likelihood=sharp))
        positions = climb(model, positions).position
        new = model.tiled(_fits, (target,), positions, CLIMBS)
        before, gains = gains, new - values
        best, values = select(gains >= 0, (positions, new), (best, values))
        # Under a prior that is far narrower than the likelihood, the gains start small and grow.
        if not np.any((gains >= _CLOSE) | (gains > before) | (before == np.inf)):
            break
    return parameters_at(model, best[values.argmax()])


def parameters_at(model: HostEvaluator, position: Any) -> Parameters:
    return _parameters(model.target.prior, position.astype(float_type()))


_parameters = compiled(Prior.__call__)


def _fits(target: Target, positions: Array) -> Array:
    return target.map(lambda z: target.likelihood(target.prior(z), target.observed), positions)
