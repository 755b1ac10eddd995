"""BlackJAX's NUTS, tempering and nested slice sampling, behind states of our own.

BlackJAX takes a second to import, which most comparisons can do without, so it is imported on use.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import Prepared
from moped_jax.backend.floats import float_type

LogDensity = Callable[[Array], Array]


def nuts_step(
    with_gradient: Callable[[Array], tuple[Array, Array]],
    depth: int,
    state: tuple[Array, Array, Array],
    step_size: Array,
    seed: Array,
) -> tuple[tuple[Array, ...], Array]:
    """One draw, from a position with its ln density and gradient. The mass matrix is the identity.

    It also gives the rate of acceptance, whether the path diverged, and its number of steps. A path
    that ends where the density is zero has met an edge, which is no fault.
    """
    from blackjax.mcmc import hmc, nuts

    @jax.custom_vjp
    def log_density(position: Array) -> Array:
        return with_gradient(position)[0]

    log_density.defvjp(with_gradient, lambda gradient, weight: (weight * gradient,))
    key, mass = jax.random.wrap_key_data(seed, impl="threefry2x32"), jnp.ones_like(state[0])
    new, info = nuts.build_kernel()(key, hmc.HMCState(*state), log_density, step_size, mass, depth)
    ends = info.trajectory_leftmost_state.logdensity + info.trajectory_rightmost_state.logdensity
    at_edge, steps, rate = ends == -jnp.inf, info.num_integration_steps, info.acceptance_rate
    # Were its last step to count, an edge would shrink the step size without end.
    rate = jnp.where(at_edge, jnp.where(steps > 1, rate * steps / (steps - 1), 0.5), rate)
    figures = rate, info.is_divergent & ~at_edge, steps
    return tuple(new), jnp.nan_to_num(jnp.array(figures, step_size.dtype))


def tuned(step_sizes: np.ndarray, wanted: float) -> Generator[np.ndarray, Any, None]:
    """Dual averaging. Send it rates of acceptance, for the next step sizes and the best so far."""
    logs, update = np.log(step_sizes).astype(float_type()), Prepared(_averaged)
    state = np.stack([logs, logs, 0 * logs + 1, 0 * logs, logs])
    while True:
        acceptance = yield np.exp(state[:2])
        state = np.asarray(update(state, (wanted - acceptance + 0 * logs).astype(logs.dtype)))


def _averaged(state: Array, shortfall: Array) -> Array:
    from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging

    return jnp.stack(dual_averaging(gamma=0.1)[1](DualAveragingState(*state), shortfall))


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
