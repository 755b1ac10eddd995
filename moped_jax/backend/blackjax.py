"""BlackJAX's tempering and nested slice sampling, behind states of our own.

BlackJAX takes a second to import, which most comparisons can do without, so it is imported on use.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

LogDensity = Callable[[Array], Array]


class Particles(NamedTuple):
    positions: Array
    weights: Array
    power: Array
    """Of the likelihood: 0 at the prior, and 1 at the posterior."""


class Tempering(NamedTuple):
    """Adaptive tempering with Hamiltonian moves."""

    log_prior: LogDensity
    log_likelihood: LogDensity
    leapfrog_steps: int
    moves: int
    effective_share: float
    """Each step raises the power as far as keeps this share of the particles effective."""

    def step(
        self, key: Array, old: Particles, step_size: Array, covariance: Array
    ) -> tuple[Particles, Array, Array, Array]:
        """The new particles, the gain in ln Z, their parents, and the rate of acceptance."""
        import blackjax

        hamiltonian = blackjax.hmc.build_kernel()

        def move(key: Array, state: Any, log_density: Any, step: Array, covariance: Array) -> Any:
            # Steps of many lengths serve posteriors with several scales, and break cycles.
            length_key, key = jax.random.split(key)
            step = step * jax.random.uniform(length_key, minval=0.2, maxval=1.5)
            return hamiltonian(key, state, log_density, step, covariance, self.leapfrog_steps)

        temper = blackjax.adaptive_tempered_smc.build_kernel(
            self.log_prior,
            self.log_likelihood,
            move,
            blackjax.hmc.init,
            blackjax.smc.resampling.multinomial,  # which the estimate of the error assumes
            target_ess=self.effective_share,
        )
        state = blackjax.adaptive_tempered_smc.init(old.positions)
        state = state._replace(weights=old.weights, tempering_param=old.power)
        tuning = {"step": step_size[None], "covariance": covariance[None]}
        state, info = temper(key, state, self.moves, tuning)
        new = Particles(state.particles, state.weights, state.tempering_param)
        acceptance = jnp.nan_to_num(info.update_info.acceptance_rate).mean()
        return new, info.log_likelihood_increment, info.ancestors, acceptance


class Points(NamedTuple):
    position: Array
    log_likelihood: Array
    birth: Array
    """The ln L above which each was drawn, or NaN for one from the whole prior."""


class SliceSampling:
    """Nested sampling. ``shape(live, dead)`` gives a root of the covariance of the slices."""

    def __init__(
        self,
        log_prior: LogDensity,
        log_likelihood: LogDensity,
        slices: int,
        deaths: int,
        shape: Callable[[Points, Points | None], Array],
    ):
        import blackjax

        def tuning(key: Array, state: Any, info: Any, *_: Any) -> dict[str, Array]:
            dead = None if info is None else self.points(info)
            return {"covariance_factor": shape(self.points(state), dead)}

        # A wide bracket that only shrinks: under vmap, every point waits for the longest loop.
        self.start, self.step = blackjax.nss(
            log_prior,
            log_likelihood,
            num_inner_steps=slices,
            num_delete=deaths,
            max_steps=1,
            inner_kernel_params=tuning,
        )

    @staticmethod
    def points(holder: Any) -> Points:
        """The live points of a state, or the dead ones in the second result of ``step``."""
        own = holder.particles
        return Points(own.position, own.loglikelihood, own.loglikelihood_birth)

    @staticmethod
    def log_live_share(state: Any) -> Array:
        """ln of the evidence in the live points over that in the dead ones."""
        return state.integrator.logZ_live - state.integrator.logZ
