"""Run an integrator on a target, with the checks that every integral gets."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from moped_jax.base.qmc import random_shifts, unit_points
from moped_jax.integrators.base import Evidence, Integrator, Target
from moped_jax.posterior import thin
from moped_jax.priors.normal import normal_quantile
from moped_jax.status import Status


def integrate(method: Integrator, target: Target, key: Array) -> Evidence:
    """The evidence of a target, for use inside compiled code. It has no gradient of its own."""
    if target.dimension == 0:
        value = target.raw_log_likelihood(jnp.zeros(0))
        invalid = (~(value > -jnp.inf)).astype(value.dtype)
        return target.evidence(value, jnp.zeros(()), jnp.zeros((1, 0)), jnp.zeros(1), 0, invalid)
    result = method(target, key)
    # A scan would count what a constraint cuts, which is no part of the prior.
    if result.invalid_share is None or target.prior.constraint is not None:
        result = dataclasses.replace(result, invalid_share=invalid_share(target, key))
    draws = result.posterior.positions[thin(result.posterior.log_weights, 8)]
    rounding = Status.ROUNDING.where(target.is_unresolved(draws))
    return dataclasses.replace(result, status=result.status | rounding)


def invalid_share(target: Target, key: Array) -> Array:
    positions = normal_quantile(unit_points(random_shifts(key, target.dimension), 2048))

    def weigh(z: Array) -> tuple[Array, Array]:
        value = target.likelihood(target.prior(z), target.observed)
        return jnp.exp(target.prior.log_weight(z)), ~(value > -jnp.inf)

    weights, invalid = target.map(weigh, positions)
    return jnp.nan_to_num(jnp.sum(weights, where=invalid) / weights.sum())
