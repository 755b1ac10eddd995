"""Sixteen NUTS chains side by side, driven from the host one draw at a time.

They follow a density between a frame's standard normal and the posterior: the first times the
*excess* of the second over it, to a power from 0 to 1.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.blackjax import nuts_step, tuned
from moped_jax.backend.compiling import Prepared, compile_ahead
from moped_jax.backend.floats import float_type
from moped_jax.base.chunks import bounded_map
from moped_jax.base.derivatives import value_and_gradient
from moped_jax.engine.chains.fitting import fit_frame
from moped_jax.engine.chains.frame import Frame
from moped_jax.engine.evaluator import HostEvaluator, in_working_precision
from moped_jax.engine.stages import ChainStage
from moped_jax.engine.tally import REPLICATES
from moped_jax.engine.target import Target
from moped_jax.priors.normal import normal_log_density

CHAINS = REPLICATES


class Draws(NamedTuple):
    """Each has the axes ``(chains, draws)`` in front."""

    u: np.ndarray
    log_density: np.ndarray
    slopes: np.ndarray
    is_divergent: np.ndarray

    def excess(self, power: float) -> np.ndarray:
        """As a logarithm."""
        return np.fmin(np.fmax(self.log_density - normal_log_density(self.u), -1e30), 1e30) / power


@dataclasses.dataclass
class Sampler:
    """The chains of one stage, with what they have spent."""

    model: HostEvaluator
    stage: ChainStage
    rng: np.random.Generator
    spent: int = 0
    """Leapfrog steps, in which all the chains wait for the slowest."""

    def __post_init__(self) -> None:
        plain = self._fixed(Frame.plain(self.model.dimension), 1.0)
        u = np.zeros((CHAINS, self.model.dimension), float_type())
        state, numbers = (u, u[:, 0], u), np.zeros((CHAINS, 2), np.uint32)
        compile_ahead(_moved, (*plain, self.stage.depth), state, u[:, 0], numbers)

    @property
    def must_stop(self) -> bool:
        self.model.was_cut_short |= self.model.clock.is_late
        return self.model.was_cut_short or self.spent >= self.stage.steps

    def fitted(self, z: np.ndarray, is_together: bool) -> Frame:
        """A frame for these positions, of shape ``(chains, draws, dimension)``."""
        program = Prepared(_states, *self._fixed(Frame.plain(z.shape[-1]), 1.0))
        parts = [program(in_working_precision(own))[2] for own in z.swapaxes(0, 1)]
        slopes = np.stack(jax.device_get(parts), 1).astype(float).clip(-1e30, 1e30)
        try:
            return fit_frame(z, slopes, self.model.is_bounded, is_together)
        except np.linalg.LinAlgError:  # any frame is valid, and the next window may give a better
            return Frame.plain(z.shape[-1])

    def run(
        self, frame: Frame, power: float, u: np.ndarray, step: Any, count: int, tunes: bool = False
    ) -> tuple[Draws, Any]:
        """So many draws of each chain, or fewer if it must stop, and the step that was tuned.

        A ``step`` that is one number is tuned for all the chains together.
        """
        fixed, parts = self._fixed(frame, power), list[tuple]()
        move = Prepared(_moved, *fixed, self.stage.depth)
        state = Prepared(_states, *fixed)(in_working_precision(u))
        tuner = tuned(np.broadcast_to(step, CHAINS), self.stage.acceptance) if tunes else None
        steps, final = next(tuner) if tuner else (np.full(CHAINS, step),) * 2
        while len(parts) < count and not (len(parts) >= 4 and self.must_stop):
            # A short step now and then lets a chain into a narrow part, and out again.
            jitter = 1 if tunes else self.rng.choice([0.5, 0.9, 1, 1.1])
            numbers = self.rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
            state, figures = move(state, in_working_precision(steps * jitter), numbers)
            acceptance, is_divergent, taken = np.asarray(figures)
            self.spent += int(taken.max())
            parts.append((*map(np.asarray, state), is_divergent))
            if tuner:
                steps, final = tuner.send(acceptance if np.ndim(step) else acceptance.mean())
        draws = Draws(*(np.stack(own, 1).astype(float) for own in zip(*parts, strict=True)))
        return draws, final if np.ndim(step) else final[0]

    def _fixed(self, frame: Frame, power: float) -> tuple[Any, ...]:
        return self.model.target, *jax.tree.map(in_working_precision, (frame, np.array(power)))


def _log_density(target: Target, frame: Frame, power: Array, u: Array) -> tuple[Array, Array]:
    """With its gradient, which is zero where there is none. That still leaves a valid move."""
    (z, log_volume), pull_back = jax.vjp(frame.__call__, u)
    value, slopes = value_and_gradient(target.log_posterior, z, True)
    (slopes,) = pull_back((jnp.where(jnp.isfinite(slopes), slopes, 0), jnp.ones_like(log_volume)))
    value = power * (value + log_volume) + (1 - power) * normal_log_density(u)
    return value, power * slopes - (1 - power) * u


def _states(target: Target, frame: Frame, power: Array, u: Array) -> tuple[Array, ...]:
    return u, *target.map(lambda own: _log_density(target, frame, power, own), u, 2)


def _moved(target: Target, frame: Frame, power: Array, depth: int, *chains: Any) -> Any:
    def one(chain: Any) -> Any:
        return nuts_step(lambda u: _log_density(target, frame, power, u), depth, *chain)

    states, figures = bounded_map(one, chains, 2 * target.footprint)
    return states, figures.T
