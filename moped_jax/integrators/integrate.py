"""Run an integrator on a target, with the checks that every integral gets."""

import jax.numpy as jnp
from jax import Array

from moped_jax.engine.estimate import checked
from moped_jax.engine.target import Evidence, Target
from moped_jax.integrators.base import Integrator


def integrate(method: Integrator, target: Target, key: Array) -> Evidence:
    """The evidence of a target, for use inside compiled code. It has no gradient of its own."""
    if target.dimension == 0:
        value = target.raw_log_likelihood(jnp.zeros(0))
        invalid = (~(value > -jnp.inf)).astype(value.dtype)
        return target.evidence(value, jnp.zeros(()), jnp.zeros((1, 0)), jnp.zeros(1), 0, invalid)
    return checked(target, method(target, key), key)
