"""Sequential Monte Carlo: BlackJAX's adaptive tempering, with Hamiltonian moves that self-tune."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.blackjax import Particles, Tempering
from moped_jax.base.derivatives import value_and_gradient
from moped_jax.base.inputs import as_count
from moped_jax.engine.target import Evidence, Target
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.cross_check import cross_check
from moped_jax.priors.normal import normal_log_density
from moped_jax.status import Status

_TARGET_ACCEPTANCE = 0.7
_COLD = 1 - 1e-6
"""The last step's power of the likelihood is one only to rounding."""
_FEWEST_FAMILIES = 20
"""With fewer first ancestors left, the family tree is no guide to the error."""


class SMC(Integrator):
    """Tempers particles from the prior to the posterior.

    The moves take their mass matrix from the particles and their step from the last acceptance
    rate. The error comes from the particles' family tree (Lee & Whiteley 2018), so it grows
    where the moves do not mix, as between separate modes.

    Args:
        particles: The default is 2,048, or 128 for each parameter if that is more.
        moves: Hamiltonian moves at each temperature. The default grows from 3 with the dimension.
        max_steps: The most temperatures. The default is 100 plus 10 for each parameter.
    """

    particles: int | None
    moves: int | None
    max_steps: int | None
    gradient: ClassVar[str] = "posterior"

    def __init__(
        self, particles: int | None = None, moves: int | None = None, max_steps: int | None = None
    ):
        self.particles = None if particles is None else as_count(particles, "particles", 16, 16)
        self.moves = None if moves is None else as_count(moves, "moves", each=256)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")

    def _count(self, dimension: int) -> int:
        return self.particles or max(2048, 128 * dimension)

    def footprint(self, target: Target) -> int:
        return 8 * self._count(target.dimension) * (target.dimension + target.footprint)

    def __call__(self, target: Target, key: Array) -> Evidence:
        dimension = target.dimension
        count = self._count(dimension)
        max_steps = self.max_steps or 100 + 10 * dimension
        tempering = Tempering(
            normal_log_density,
            _with_gradient(target, count),
            leapfrog_steps=4,
            moves=self.moves or 3 + dimension // 16,
            effective_share=0.7,
        )

        def step(carry: tuple) -> tuple:
            index, state, log_evidence, family, step_size, floor = carry
            centred = state.positions - state.weights @ state.positions
            covariance = (state.weights * centred.T) @ centred
            state, gain, parents, acceptance = tempering.step(
                jax.random.fold_in(key, index), state, step_size, covariance
            )
            step_size = jnp.minimum(step_size * jnp.exp(2 * (acceptance - _TARGET_ACCEPTANCE)), 0.8)
            floor = floor + jnp.sum(state.weights**2) - 1 / count
            return index + 1, state, log_evidence + gain, family[parents], step_size, floor

        # The first weighting is to where the likelihood is not zero, which no temperature is.
        start_key, check_key, key = jax.random.split(key, 3)
        particles = jax.random.normal(start_key, (count, dimension))
        values = target.map(target.log_likelihood, particles)
        possible = values > -jnp.inf
        share = possible.mean(dtype=values.dtype)
        family = jnp.argsort(~possible)[jnp.arange(count) % jnp.maximum(possible.sum(), 1)]
        state = Particles(particles[family], jnp.ones(count) / count, jnp.zeros(()))

        carry = (0, state, jnp.log(share), family, jnp.asarray(0.5), (1 / share - 1) / count)
        steps, state, log_evidence, family, _, floor = jax.lax.while_loop(
            lambda c: (c[0] < max_steps) & (c[1].power < _COLD), step, carry
        )

        concentration = jnp.sum(jnp.zeros(count).at[family].add(state.weights) ** 2)
        variance = 1 - jnp.exp(-(steps + 1) * math.log1p(-1 / count)) * (1 - concentration)
        status = Status.OUT_OF_STEPS.where(~(state.power >= _COLD))
        status |= Status.POOR_MIXING.where(concentration > 1 / _FEWEST_FAMILIES)
        error = jnp.sqrt(jnp.maximum(variance, floor).clip(0))
        result = target.evidence(
            log_evidence, error, state.positions, jnp.log(state.weights), status
        )
        return cross_check(target, check_key, result)


def _with_gradient(target: Target, count: int) -> Any:
    """The log-likelihood, with a reverse-mode gradient even if the model has none."""
    value_at = target.for_sampler(Target.log_likelihood, count)
    both_at = target.for_sampler(
        lambda target, z: value_and_gradient(target.raw_log_likelihood, z, standard=True), count
    )

    @jax.custom_jvp
    def log_likelihood(z: Array) -> Array:
        return value_at(z)

    @log_likelihood.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = both_at(*primals)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        return jnp.where(jnp.isnan(value), -jnp.inf, value), gradient @ tangents[0]

    return log_likelihood
