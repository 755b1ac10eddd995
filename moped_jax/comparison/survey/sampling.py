"""Draw from a survey's proposal until the error is met."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import softmax

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.comparison.survey.proposal import BLOCK, MOST_BLOCKS, Proposal
from moped_jax.integrators.importance.tally import Samples, Tally

LEAST_BLOCKS = 4
_EVEN = 0.2
"""A proposal with a higher effective share of its draws has learnt the posterior's shape."""
_WALKERS, _STEPS = 1024, 300


class Sampled(NamedTuple):
    log_evidence: float
    error: float
    effective: float
    points: float
    """The number of points drawn."""
    posterior: Samples

    def heaviest(self, count: int) -> Samples:
        chosen = np.argsort(-self.posterior.log_weights)[:count]
        return Samples(*(np.asarray(field, float)[chosen] for field in self.posterior))


def sample(proposal: Proposal, tolerance: float) -> Sampled:
    """Each attempt stands alone. One that falls short only teaches the proposal."""
    for most in (16, 32, MOST_BLOCKS):
        sampled, met = _draw_blocks(proposal, tolerance, most)
        if met or most == MOST_BLOCKS or not np.isfinite(sampled.log_evidence):
            break
        weights = np.sort(softmax(sampled.posterior.log_weights))[::-1][:16]
        proposal.grow(proposal.fold.align(sampled.heaviest(16).positions), weights)
    if sampled.effective < _EVEN * sampled.points and proposal.is_plain:
        return sampled._replace(error=np.hypot(sampled.error, _beyond_the_draws(proposal, sampled)))
    return sampled


def _beyond_the_draws(proposal: Proposal, sampled: Sampled) -> float:
    """The share of the posterior where a weight would be above any that was drawn.

    The ends of a thin, bent ridge can hold some percent and leave no trace in the weights. Markov
    chains from the samples walk into them, as they know nothing of the proposal.
    """
    landscape, fold, rng = proposal.landscape, proposal.fold, proposal.rng
    positions, log_weights = (np.asarray(x, float) for x in sampled.posterior)
    walkers = fold.align(positions[rng.choice(len(positions), _WALKERS, p=softmax(log_weights))])
    heights = landscape.log_posterior(walkers) + fold.log_factor(walkers)
    roots = np.linalg.inv(landscape.gaussians(walkers).root)
    for _ in range(_STEPS):
        size = rng.uniform(0, 2 / landscape.dimension**0.5, (_WALKERS, 1))
        trials = walkers + size * (rng.normal(size=walkers.shape)[:, None] @ roots)[:, 0]
        tried = landscape.log_posterior(trials) + fold.log_factor(trials)
        moves = np.log(rng.random(_WALKERS)) < tried - heights
        walkers[moves], heights[moves] = trials[moves], tried[moves]
    log_shares = heights - proposal.log_density(walkers) - sampled.log_evidence
    return float(np.mean(log_shares > np.log(sampled.points * softmax(log_weights).max())))


def _draw_blocks(proposal: Proposal, tolerance: float, most: int) -> tuple[Sampled, bool]:
    # A shape that took long to learn has rare heavy weights, which only more points reveal.
    least = np.clip(proposal.adapt(24), LEAST_BLOCKS, 16)
    tally, shifts = Tally.empty(BLOCK, proposal.landscape.dimension), proposal.shifts()
    for index in range(most):
        block = proposal.draw(shifts, index)
        arrays = block.images, block.log_weights, proposal.rng.random(BLOCK), np.array(tolerance)
        tally, sampled, met = _add(tally, *(array.astype(float_type()) for array in arrays))
        if index + 1 >= least and met:
            break
    figures, posterior = jax.device_get(sampled)
    return Sampled._make([*np.array(figures, float), posterior]), bool(met)


@compiled
def _add(
    tally: Tally, positions: Any, log_weights: Any, chance: Any, tolerance: Any
) -> tuple[Tally, tuple, Array]:
    tally = tally.add(Samples(positions, log_weights), chance)
    return tally, ((*tally.summary(), tally.points), tally.posterior()), tally.meets(tolerance)
