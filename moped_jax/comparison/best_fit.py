"""The maximum of a likelihood within the support of its prior.

The posterior's peaks are followed while ln L is multiplied by ever more. The prior then counts for
ever less, but still keeps each point off its bounds, as in an interior-point method.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.inputs import Parameters
from moped_jax.integrators.base import Target
from moped_jax.integrators.modes.climbing import Peaks, climb
from moped_jax.models.likelihood import Likelihood, zero_where_invalid

_FOLLOWED = 8
_POWERS = [10.0**order for order in range(1, 11)]
"""At a bound, ln L is short of its maximum by about one over the power."""
_CLOSE = 1e-5
"""A point with so little left to gain in ln L goes no nearer to a bound."""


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


@compiled
def best_fit(target: Target, peaks: Peaks) -> Parameters:
    """From the highest of these peaks of the posterior."""
    order = jnp.argsort(-peaks.log_density)[:_FOLLOWED]
    starts = peaks.position[jnp.where(jnp.isfinite(peaks.log_density[order]), order, order[0])]

    def stage(positions: Array, power: Array) -> tuple[Array, Array]:
        sharp = dataclasses.replace(target, likelihood=_Sharpened(target.likelihood, power))
        # Each climbs alone, or those that are lower for now would stop early.
        positions = target.map(
            lambda z: climb(sharp, z[None], -jnp.inf)[0].position[0], positions, len(starts[0]) + 1
        )
        return positions, positions

    path = jax.lax.scan(stage, starts, jnp.asarray(_POWERS))[1].reshape(-1, target.dimension)
    values = target.map(lambda z: target.likelihood(target.prior(z), target.observed), path)
    top = jnp.max(values := zero_where_invalid(values))
    is_close = values >= top - _CLOSE - 2 * jnp.finfo(top.dtype).eps * jnp.abs(top)
    return target.prior(path[jnp.argmax(is_close)])
