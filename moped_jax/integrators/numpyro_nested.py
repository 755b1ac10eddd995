"""NumPyro's nested sampler, which is built on JAXNS."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.floats import TURN_ON_FLOAT64
from moped_jax.backend.jaxns import import_jaxns, run_jaxns
from moped_jax.base.inputs import as_count
from moped_jax.engine.arrays import evenly_by_weight
from moped_jax.engine.target import Evidence, Target
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.cross_check import cross_check
from moped_jax.status import Status

_TIED = 0.01
"""A plateau that holds this share of the points moves ln Z by about as much."""


class NumPyroNested(Integrator):
    """``numpyro.contrib.nested_sampling``. It needs the ``jaxns`` extra, and float64.

    Its slices do not adapt to the posterior's shape. With more than 16 parameters they mix too
    slowly, ln Z tends to come out high, and the result is flagged.

    Args:
        live_points: The default is 256.
        max_steps: The most halvings of the volume. The default is 60 plus 10 for each parameter.
    """

    live_points: int | None
    max_steps: int | None
    gradient: ClassVar[str] = "posterior"

    def __init__(self, live_points: int | None = None, max_steps: int | None = None):
        self.live_points = (
            None if live_points is None else as_count(live_points, "live_points", 16, 128)
        )
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps", each=128)
        if not jax.config.read("jax_enable_x64"):
            raise RuntimeError(f"NumPyroNested() works only in float64. {TURN_ON_FLOAT64}")
        import_jaxns()

    def __call__(self, target: Target, key: Array) -> Evidence:
        dimension = target.dimension
        live = self.live_points or 256
        steps = self.max_steps or 60 + 10 * dimension
        check_key, key = jax.random.split(key)
        run = run_jaxns(
            target.for_sampler(Target.log_likelihood, live), dimension, live, steps, key
        )
        chosen = evenly_by_weight(run.log_weights, 4096)
        prior_draws = jax.random.normal(check_key, (2048, dimension))
        flat = _has_ties(target.map(target.log_likelihood, prior_draws))
        flat |= jnp.mean(run.log_likelihoods[chosen] == run.log_likelihoods[chosen[-1]]) > 2 * _TIED
        status = Status.OUT_OF_STEPS.where(run.ran_out) | Status.PLATEAU.where(flat)
        status |= Status.POOR_MIXING.where(dimension > 16)
        weights = jnp.zeros(len(chosen))
        result = target.evidence(
            run.log_evidence, run.error, run.positions[chosen], weights, status
        )
        return cross_check(target, check_key, result)


def _has_ties(values: Array) -> Array:
    ordered = jnp.sort(values)
    return jnp.mean(ordered[1:] == ordered[:-1]) > _TIED
