"""Run an integrator on a target, and give the result its gradient."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import bounded_map
from moped_jax.base.derivatives import has_reverse_mode, value_and_jacobian
from moped_jax.base.qmc import random_shifts, unit_points
from moped_jax.integrators.base import Evidence, Integrator, Target
from moped_jax.posterior import thin
from moped_jax.priors.normal import normal_quantile
from moped_jax.status import Status

_WEIGHTLESS = -30.0
"""A sample with a lower ln weight cannot move a gradient."""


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


@compiled
def integrate_with_gradient(method: Integrator, target: Target, key: Array) -> Evidence:
    """As ``integrate``, and differentiable in every array of the target.

    d ln Z is the posterior mean of d ln L at fixed z, so no sampler is differentiated.
    """
    if target.dimension == 0 or method.gradient == "direct":
        return integrate(method, target, key)
    arrays, rest = eqx.partition(target, eqx.is_inexact_array)
    result = integrate(method, eqx.combine(jax.lax.stop_gradient(arrays), rest), key)
    positions, log_weights = result.posterior.positions, result.posterior.log_weights

    # A point of zero weight may have a NaN slope, and zero times NaN would spread.
    matters = log_weights > _WEIGHTLESS
    safe = jnp.where(matters[:, None], positions, positions[jnp.argmax(log_weights)])
    change = _log_likelihood_change(target, positions=safe, method=method)
    # Normalised weights sum to one only to rounding, so subtract their sum without the change.
    gain = jax.nn.logsumexp(log_weights + change) - jax.nn.logsumexp(log_weights)
    gain = jnp.where(jnp.isfinite(result.log_evidence), gain, change[0])
    posterior = dataclasses.replace(
        result.posterior,
        samples=target.samples(positions),
        log_weights=log_weights + change - gain,
    )
    return dataclasses.replace(result, log_evidence=result.log_evidence + gain, posterior=posterior)


def _log_likelihood_change(target: Target, positions: Array, method: Integrator) -> Array:
    """Zeros, at no cost, whose derivatives are those of ln L at the positions."""
    arrays, rest = eqx.partition(target, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    @jax.custom_jvp
    def change(leaves: list[Array], positions: Array) -> Array:
        return 0 * positions[:, 0]  # from the positions, so that under vmap it has their batch

    @own_arithmetic()
    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if method.gradient is None:
            raise TypeError(
                f"{type(method).__name__}() gives no gradient of ln Z. Use Importance(), SMC(), "
                "Nested(), Laplace() or Linear() under jax.grad."
            )
        leaves, positions = primals
        # Only those that move, as a solver may refuse a derivative in its settings.
        moves = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
        moving = {i: leaves[i] for i in moves}

        def at(moving: dict[int, Array], z: Array) -> Array:
            arrays = jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])
            return eqx.combine(arrays, rest).raw_log_likelihood(z)

        def at_all(moving: dict[int, Array]) -> Array:
            return bounded_map(jax.checkpoint(functools.partial(at, moving)), positions, footprint)

        if has_reverse_mode(lambda moving: at(moving, positions[0]), moving):
            return change(*primals), jax.jvp(at_all, (moving,), (moves,))[1]
        vector, unravel = ravel_pytree(moving)

        def slopes(z: Array) -> Array:
            return value_and_jacobian(lambda v: at(unravel(v), z), vector)[1]

        table = bounded_map(slopes, positions, footprint * len(vector))
        return change(*primals), table @ ravel_pytree(moves)[0]

    footprint = target.footprint
    change.defjvp(rule, symbolic_zeros=True)
    return change(leaves, positions)
