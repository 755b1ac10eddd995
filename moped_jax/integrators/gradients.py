"""The derivatives of ln Z, of any order, by reweighting an integrator's samples."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from moped_jax.backend.compiling import compiled
from moped_jax.backend.deferred import refusing_derivative, with_derivative
from moped_jax.base.chunks import bounded_map
from moped_jax.base.derivatives import has_reverse_mode, value_and_jacobian
from moped_jax.engine.target import Evidence, Target
from moped_jax.integrators import transport
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.integrate import integrate
from moped_jax.models.likelihood import Likelihood
from moped_jax.priors.joint import Prior
from moped_jax.priors.normal import normal_log_density

_WEIGHTLESS = -40.0
"""A sample with a lower ln weight cannot move a derivative."""
_LIGHT = -16.0
"""Nor is one below this worth the risk of a slope from beyond the reach of the prior's map."""


@compiled
def integrate_with_gradient(method: Integrator, target: Target, key: Array) -> Evidence:
    """As ``integrate``, and differentiable in every array of the target.

    No sampler is differentiated, and none of this costs anything until a derivative is taken.
    """
    if target.dimension == 0 or method.gradient == "direct":
        return integrate(method, target, key)
    arrays, rest = eqx.partition(target, eqx.is_inexact_array)
    still = eqx.combine(stop_gradient(arrays), rest)
    result = integrate(method, still, key)
    log_weights = result.posterior.log_weights

    values, change = _changes(target, still, result)
    if method.gradient is None:
        change = refusing_derivative(
            change,
            f"{type(method).__name__}() gives no gradient of ln Z. Use Importance(), SMC(), "
            "Nested(), Laplace() or Linear() under jax.grad.",
        )
    # Normalised weights sum to one only to rounding, so subtract their sum without the change.
    gain = jax.nn.logsumexp(log_weights + change) - jax.nn.logsumexp(log_weights)
    gain = jnp.where(jnp.isfinite(result.log_evidence), gain, change[0])
    prior = target.prior
    footprint = max([1, *(one.footprint for one in prior.derived)])
    samples = bounded_map(lambda x: prior.derive(prior.unflatten(x)), values, footprint)
    posterior = dataclasses.replace(
        result.posterior, samples=samples, log_weights=log_weights + change - gain
    )
    return dataclasses.replace(result, log_evidence=result.log_evidence + gain, posterior=posterior)


def _changes(target: Target, still: Target, result: Evidence) -> tuple[Array, Array]:
    """Each sample's parameters as a vector, and zeros with the derivatives of its ln weight."""
    positions, log_weights = result.posterior.positions, result.posterior.log_weights
    prior = still.prior
    # A point of zero weight may have a NaN slope, and zero times NaN would spread.
    matters = log_weights > jnp.where(prior.is_beyond_reach(positions), _LIGHT, _WEIGHTLESS)
    stand_in = jnp.where(matters, jnp.arange(len(matters)), jnp.argmax(log_weights))
    values = jax.vmap(prior.flatten)({name: result.posterior[name] for name in prior.names})

    moves = jnp.zeros((len(values), values.shape[1] + 1), values.dtype)
    if prior.constraint is None:  # which refuses any derivative in the prior
        weights = jnp.where(matters, jnp.exp(log_weights), 0)
        has_gaps = jnp.asarray(result.invalid_share) > 0
        moves = _moves(moves, target.prior, still, positions[stand_in], weights, has_gaps)

    shared, moved = (target.likelihood, target.observed), values[stand_in] + moves[:, :-1]
    change = _deferred(_evaluator, jnp.zeros_like(log_weights), shared, moved, (still,))
    return values + moves[:, :-1], change + moves[:, -1]


def _evaluator(still: Target) -> tuple[Callable[..., Array], int, None]:
    def at(shared: tuple[Likelihood, Array], vector: Array) -> Array:
        return shared[0](still.prior.unflatten(vector), shared[1])

    return at, still.footprint, None


def _moves(zeros: Array, prior: Prior, still: Target, positions: Array, *sample: Array) -> Array:
    """Zeros with the derivatives of each sample's parameters, and of ln of its prior mass.

    The arguments of the other priors carry it first, and then those of the Gaussians. The first
    step is the dear one, and is never traced unless those arguments move.
    """
    prior, stretch = prior.for_derivatives(), zeros[:, -1]
    still = dataclasses.replace(still, prior=still.prior.for_derivatives())
    if (last := transport.gaussian_names(prior)) != prior.names:
        held = [prior.names.index(name) for name in last]
        others = eqx.tree_at(
            lambda own: [own.maps[i] for i in held], prior, [still.prior.maps[i] for i in held]
        )
        none = jnp.zeros((len(positions), prior.dimension + 1), zeros.dtype)
        first = _deferred(_shifter, none, others, positions, (still, positions, *sample))
        positions, stretch = positions + first[:, :-1], first[:, -1]
    fixed = still, last, stop_gradient(positions), *sample
    carried = _deferred(_carrier, zeros, prior, positions, fixed)
    # Not by ``at``, whose sum of constants XLA would work out for seconds as it compiles.
    return jnp.column_stack([carried[:, :-1], carried[:, -1] + stretch])


def _shifter(still: Target, *sample: Array) -> tuple[Callable[..., Array], int, Array]:
    fitted = transport.Transport.of(still, still.prior.names, *sample)

    def at(prior: Prior, start: Array) -> Array:
        return jnp.append(*fitted(prior, start))

    return at, transport.footprint(still.prior), fitted.stiffness


def _carrier(
    still: Target, names: tuple[str, ...], *sample: Array
) -> tuple[Callable[..., Array], int, Array]:
    fitted = transport.Transport.of(still, names, *sample)

    def at(prior: Prior, start: Array) -> Array:
        z, stretch = fitted(prior, start)
        log_mass = normal_log_density(z) + prior.log_weight(z) + stretch
        return jnp.append(prior.flatten(prior(z)), log_mass)

    footprint = max(transport.footprint(still.prior.only(names)), still.prior.footprint)
    return at, footprint, fitted.stiffness


def _deferred(make: Callable, zeros: Array, shared: Any, rows: Array, fixed: tuple) -> Array:
    """Zeros with the derivatives of ``function(shared, row)`` for each row.

    ``make(*fixed)`` is called only for a derivative. It gives the function, its footprint, and any
    array for which it evaluated the model.
    """
    arrays, rest = eqx.partition((shared, fixed), eqx.is_array)
    (leaves, structure), is_vector = jax.tree.flatten(arrays), zeros.ndim > 1

    def rule(arguments: list[Array], moves: dict[int, Array]) -> tuple[Array, Any]:
        *leaves, rows = arguments
        function, footprint, prepared = make(
            *eqx.combine(jax.tree.unflatten(structure, leaves), rest)[1]
        )

        # Only the arrays that move, as a solver may refuse a derivative in its settings.
        def at(moving: dict[int, Array], row: Array) -> Array:
            own = jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])
            return function(eqx.combine(own, rest)[0], row)

        def at_all(moving: dict[int, Array], moved: Array | None) -> Array:
            one = jax.checkpoint(functools.partial(at, moving))
            return bounded_map(one, rows if moved is None else moved, footprint)

        tangents = {i: t for i, t in moves.items() if i < len(leaves)}, moves.get(len(leaves))
        moving, moved = {i: leaves[i] for i in tangents[0]}, None if tangents[1] is None else rows

        def at_row(row: Array, own: tuple[dict[int, Array], Array | None]) -> Array:
            return at(own[0], row if own[1] is None else own[1])

        first = moving, None if moved is None else rows[0]
        if is_vector or has_reverse_mode(functools.partial(at_row, rows[0]), first):
            return jax.jvp(at_all, (moving, moved), tangents)[1], prepared

        def slope(own: tuple[Array, Array | None, Array | None]) -> Array:
            vector, unravel = ravel_pytree((moving, own[1]))
            slopes = value_and_jacobian(lambda v: at_row(own[0], unravel(v)), vector)[1]
            return slopes @ ravel_pytree((tangents[0], own[2]))[0]

        size = sum(x.size for x in jax.tree.leaves(first))
        return bounded_map(slope, (rows, moved, tangents[1]), footprint * size), prepared

    return with_derivative(rule, zeros, [*leaves, rows])
