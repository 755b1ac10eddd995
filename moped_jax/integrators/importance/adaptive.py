"""Adaptive importance sampling on quasi-random points."""

import copy
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.base.inputs import as_count, as_tolerance
from moped_jax.base.qmc import MAX_ROUNDS, REPLICATES, shifts_for, unit_points
from moped_jax.integrators.base import Evidence, Integrator, Target, default_tolerance, strictest
from moped_jax.integrators.importance.mixture import (
    PRIOR_SHARE,
    Mixture,
    adapt,
    from_peaks,
    log_total,
    tempering,
)
from moped_jax.integrators.importance.tally import FEWEST_EFFECTIVE, Samples, Tally
from moped_jax.integrators.modes.search import find_modes
from moped_jax.priors.normal import normal_log_density
from moped_jax.status import Status

COMPONENTS = 24
SEEDED = 16
"""The modes that get a component of their own. If others hold mass, the result is flagged."""
MAX_BLOCKS = MAX_ROUNDS
_UNEVEN = 1 / 64
"""An effective share of the draws that is too small for an error to be believed."""
_CHEAP = 2048
"""A model with no larger footprint costs about as much as the proposal, so it gets spare blocks."""


class Importance(Integrator):
    """Finds the modes, fits a heavy-tailed mixture to them, and samples until the error is met.

    Args:
        samples: Points in each block, rounded up to a power of two. The search for modes and
            the adaptation take a quarter of this in each round.
        tolerance: Blocks are added, up to 32, while the error of ln Z is above half of this. The
            default is 0.02 for up to four parameters, and grows as the root of their number.
    """

    samples: int
    tolerance: float | None
    gradient: ClassVar[str] = "posterior"

    def __init__(self, samples: int = 8192, tolerance: float | None = None):
        self.samples = 2 ** (as_count(samples, "samples", 256, each=64) - 1).bit_length()
        self.tolerance = as_tolerance(tolerance)

    @property
    def own_tolerance(self) -> float | None:
        return self.tolerance

    def with_tolerance(self, tolerance: float | None) -> Integrator:
        other = copy.copy(self)  # a subclass may have other fields, and another ``__init__``
        object.__setattr__(other, "tolerance", strictest(self.tolerance, tolerance))
        return other

    @property
    def bank_size(self) -> int | None:
        # Banks never call an integrator, so would pass by whatever a subclass changes.
        return self.samples if type(self) is Importance else None

    def footprint(self, target: Target) -> int:
        return self.samples * COMPONENTS * target.dimension

    def __call__(self, target: Target, key: Array) -> Evidence:
        for_search, for_adapting, for_sampling = shifts_for(key, 3, target.dimension)
        tolerance = self.tolerance or default_tolerance(target.dimension)
        search = find_modes(target, for_search, self.samples // 4, tolerance)

        def weigh(positions: Array, log_proposal: Array) -> Array:
            tempered = tempering(target.dimension) * target.map(target.log_likelihood, positions)
            return jax.nn.softmax(tempered + normal_log_density(positions) - log_proposal)

        start = from_peaks(search.peaks.take(slice(SEEDED)), COMPONENTS)
        mixture, rounds = adapt(start, weigh, for_adapting, self.samples // 4)
        # A shape that took long to learn has rare heavy weights, which only more points reveal.
        cheap = target.footprint <= _CHEAP
        least_blocks = jnp.clip(rounds - 6, 3 if cheap else 1, 8)
        tally = self._sample(target, mixture, least_blocks, tolerance, for_sampling)
        log_evidence, error, effective = tally.summary()

        log_proposal = jax.nn.logsumexp(mixture.log_parts(search.peaks.position), 0)
        missing = search.missing_mass(
            log_evidence, PRIOR_SHARE * tally.points, jnp.log(tally.points) + log_proposal
        )
        # Such weights have a tail beyond the heaviest that was drawn, which the error leaves out.
        is_heavy = ~tally.meets(tolerance) & (effective < _UNEVEN * tally.points)
        status = Status.FEW_SAMPLES.where(~(effective >= FEWEST_EFFECTIVE) | is_heavy)
        status |= Status.MODES_UNCERTAIN.where(~missing.is_within(tolerance))
        error = jnp.hypot(error, missing.error)
        return target.evidence(
            log_evidence, error, *tally.posterior(), status, search.invalid_share
        )

    def _sample(
        self, target: Target, mixture: Mixture, least_blocks: Array, tolerance: float, shifts: Array
    ) -> Tally:
        dimension, size = target.dimension, self.samples // REPLICATES

        def add_block(old: Tally) -> Tally:
            cube = unit_points(shifts[:REPLICATES, 1:], size, old.blocks, MAX_BLOCKS)
            positions, parts = mixture.draw(cube.reshape(self.samples, -1))
            log_weights = target.map(target.log_posterior, positions) - log_total(parts)
            chance = unit_points(shifts[old.blocks, :1], self.samples)[:, 0]
            return old.add(Samples(positions, log_weights), chance)

        def unfinished(tally: Tally) -> Array:
            wanted = jnp.where(tally.meets(tolerance), least_blocks, MAX_BLOCKS)
            return tally.blocks < wanted

        return jax.lax.while_loop(unfinished, add_block, Tally.empty(self.samples, dimension))
