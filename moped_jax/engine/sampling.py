"""Draw from a proposal, and weigh the draws, until the error is met."""

from typing import Any, NamedTuple

import numpy as np

from moped_jax.base.qmc import unit_points
from moped_jax.engine.arrays import log_sum_exp, namespace, select, when
from moped_jax.engine.dice import Dice
from moped_jax.engine.proposal import Fit, Proposal, Weigh, weights_to_fit
from moped_jax.engine.relabelling import Relabelling
from moped_jax.engine.stages import MOST_BLOCKS, SAMPLING
from moped_jax.engine.symmetry import rounding
from moped_jax.engine.tally import REPLICATES, Tally
from moped_jax.engine.task import Task
from moped_jax.priors.normal import normal_log_density

_MOST_MISFIT = 0.1
"""In ln L, from the parabola in the linear parameters. The weights use the likelihood itself, but a
Gaussian could miss wider tails."""


class Samples(NamedTuple):
    positions: Any
    log_weights: Any

    def thinned(self, count: int, dice: Dice) -> "Samples":
        """Along a line, each stands for a run of its neighbours, which loses next to nothing."""
        xp = namespace(self.log_weights)
        if self.positions.shape[1] > 1:
            return Samples(self.positions[dice.by_weight(self.log_weights, count)], xp.zeros(count))
        runs = xp.argsort(self.positions[:, 0]).reshape(count, -1)
        luck = -xp.log(-xp.log(dice.uniform(*runs.shape)))
        chosen = runs[np.arange(count), (self.log_weights[runs] + luck).argmax(1)]
        return Samples(self.positions[chosen], log_sum_exp(self.log_weights[runs]))


class Block(NamedTuple):
    positions: Any
    """With the labels of the reference, where the proposal is."""
    components: Any
    copies: Any
    """Where the likelihood was evaluated: spread over all the modes."""
    log_likelihood: Any
    """Averaged over the linear parameters."""
    log_proposal: Any
    log_ratio: Any
    """ln(prior / proposal), for all the copies."""
    is_misfit: Any


class Sampled(NamedTuple):
    tally: Tally
    posterior: Samples
    unreached: Any
    """The share of the posterior that was seen to lie beyond the draws."""
    is_misfit: Any
    """Whether ln L was no parabola in the linear parameters at a draw that matters."""


def weighed(
    task: Task, relabelling: Relabelling, proposal: Proposal, cube: Any, dice: Dice
) -> Block:
    xp, others = task.model.xp, task.linear.others
    positions, components = proposal.draw(task, cube, dice.child(0))
    positions, log_factor, due = task.linear.drawn(
        task.model, positions, cube[:, len(others) + 1 :]
    )
    copies = relabelling.scattered(positions, dice.child(1))
    coming = task.model.coming_log_likelihood(copies)
    log_proposal = proposal.log_density(task, positions)
    log_ratio = (
        normal_log_density(positions[:, others]) + relabelling.log_copies(positions) - log_proposal
    )
    values, is_misfit = coming(), np.False_
    if due is not None:
        log_weights = values + log_factor + log_ratio
        matters = log_weights > log_weights.max() - 10
        is_misfit = (matters & ~xp.isclose(values, due, rounding(), _MOST_MISFIT)).any()
    return Block(
        positions, components, copies, values + log_factor, log_proposal, log_ratio, is_misfit
    )


def for_fitting(task: Task, relabelling: Relabelling) -> Weigh:
    def weigh(proposal: Proposal, dice: Dice) -> tuple[Any, Any, Any, Any]:
        first, second = dice.split(2)
        cube = first.cube(task.tile, task.model.dimension + 1)
        block = weighed(task, relabelling, proposal, cube, second)
        weights = weights_to_fit(len(task.linear.others), block.log_likelihood, block.log_ratio)
        log_evidence = log_sum_exp(block.log_likelihood + block.log_ratio) - np.log(task.tile)
        return block.positions, block.log_proposal, weights, log_evidence

    return weigh


def block_cube(dice: Dice, samples: int, dimension: int, block: Any) -> Any:
    """Laid out by replicate. Each block continues the quasi-random sequences of those before."""
    shifts = dice.bits(REPLICATES, dimension + 1)
    return unit_points(shifts, samples // REPLICATES, block, MOST_BLOCKS).reshape(samples, -1)


def sample(task: Task, relabelling: Relabelling, fit: Fit, dice: Dice) -> Sampled:
    """Stopping at half the tolerance keeps a lucky small error from passing for it."""
    model, stage, xp, size = task.model, task.stage, task.model.xp, task.samples
    for_cubes, for_chains = dice.split(2)
    # A shape that took long to learn has rare heavy weights, which only more points reveal.
    least = xp.where(stage.is_thorough, 4, 1)
    least = xp.maximum(xp.minimum((fit.refits - 6) // stage.memory, stage.blocks // 4), least)
    # And light modes, which have no component, need more draws the more modes there are.
    least = xp.maximum(xp.minimum(fit.proposal.mixture.size // 48, stage.blocks), least)

    def add_block(state: tuple) -> tuple:
        index, tally, first, merged, _, is_misfit = state
        own, for_merging = dice.child(index).split(2)
        cube = block_cube(for_cubes, size, model.dimension, index)
        block = weighed(task, relabelling, fit.proposal, cube, own)
        new = Samples(block.copies, block.log_likelihood + block.log_ratio)
        # Each slot sums its weights over the blocks and keeps one point, chosen by weight.
        summed = xp.logaddexp(merged.log_weights, new.log_weights)
        is_taken = (index == 0) | (for_merging.uniform(size) < xp.exp(new.log_weights - summed))
        merged = Samples(select(is_taken, new.positions, merged.positions), summed)
        last = block.positions, block.components, new.log_weights
        tally, first = tally.plus(Tally.of(new.log_weights)), select(index == 0, new, first)
        return index + 1, tally, first, merged, last, is_misfit | block.is_misfit

    def unfinished(state: tuple) -> Any:
        is_met, is_ample = state[1].meets(task.tolerance / np.array([2, SAMPLING.ample]))
        spare = xp.where(is_ample, 1, 3 if model.target.footprint <= SAMPLING.cheap else 1)
        return state[0] < xp.where(is_met, xp.maximum(least, spare), stage.blocks)

    none = Samples(xp.zeros((size, model.dimension)), xp.zeros(size) - np.inf)
    last = none.positions, xp.zeros(size, int), none.log_weights
    state = 0, Tally.empty(xp), none, none, last, np.False_
    _, tally, first, merged, last, is_misfit = model.loop(unfinished, add_block, state)

    def unreached(_: Any) -> Any:
        return _beyond_the_draws(task, relabelling, fit.proposal, tally, last, for_chains)

    even = tally.figures()[2] / tally.points
    beyond = when(task.is_plain and task.if_thorough(even < SAMPLING.even), unreached, xp.zeros(()))
    # The first block's even spread makes the best samples, if it stands for them all.
    return Sampled(tally, select(even > 1 / 8, first, merged), beyond, is_misfit)


def _beyond_the_draws(
    task: Task, relabelling: Relabelling, proposal: Proposal, tally: Tally, block: tuple, dice: Dice
) -> Any:
    """The share of the posterior where a weight would be above any that was drawn.

    The ends of a thin, bent ridge can hold some percent and leave no trace in the weights. Markov
    chains from the samples walk into them, as they know nothing of the proposal.
    """
    model, xp, dimension = task.model, task.model.xp, task.model.dimension
    starts = dice.by_weight(block[2], task.tile)
    factors = proposal.mixture.factor[block[1][starts]]

    def step(state: tuple) -> tuple:
        index, positions, heights = state
        first, second = dice.child(index).split(2)
        size, chance = first.uniform(2, task.tile)
        moves = xp.einsum("nij,nj->ni", factors, second.uniform(task.tile, dimension) - 0.5)
        trials = positions + (index > 0) * 6 / dimension**0.5 * size[:, None] ** 2 * moves
        tried = (
            model.log_likelihood(trials)
            + normal_log_density(trials)
            + relabelling.log_copies(trials)
        )
        return index + 1, *select(xp.log(chance) < tried - heights, (trials, tried), state[1:])

    state = 0, block[0][starts], xp.zeros(task.tile) - np.inf
    _, positions, heights = model.loop(lambda s: s[0] < SAMPLING.chain_steps, step, state)
    is_beyond = heights - proposal.log_density(task, positions) > tally.log_largest
    return is_beyond.mean(dtype=heights.dtype)
