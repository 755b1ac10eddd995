"""The distribution that importance sampling draws from, and its fit to the modes and the weights.

It covers the coordinates that are not linear. The linear ones are then drawn given those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import (
    inverse_lower,
    joined,
    log_sum_exp,
    ndtri,
    normalised,
    select,
    take,
    when,
)
from moped_jax.engine.climbing import Peaks, expand, precision_root
from moped_jax.engine.comb import Comb
from moped_jax.engine.dice import Dice
from moped_jax.engine.missing_mass import shares
from moped_jax.engine.mixture import Mixture, tempering
from moped_jax.engine.stages import CLIMBS
from moped_jax.engine.task import Task
from moped_jax.priors.normal import normal_log_density

_UNEVEN = 6.0
"""A weight this many times the mean marks a place that needs a component. A thorough stage, whose
weights cannot be as even, allows twice that."""
_UNDRAWN = 3e-4
"""The lightest modes, up to this share in all, need no component."""
_LACKING = 30
"""A peak whose importance weight is this many times the usual one lacks draws."""
_COMB_SHARES = 1 / 16, 3 / 4
"""The least and the most of the draws that follow a comb, and not the mixture."""
_COMB_EFFECTIVE = 1 / 16
"""A comb's weights are never even. It will do once this share of its draws is effective."""


class Proposal(NamedTuple):
    mixture: Mixture
    comb: Comb | None = None
    comb_share: Any = 0.0

    def draw(self, task: Task, cube: Any, dice: Dice) -> tuple[Any, Any]:
        """Positions, whose linear coordinates are still zero, and the component of each."""
        xp, own = task.model.xp, cube[:, : len(task.linear.others) + 1]
        if self.comb is None:
            positions, components = self.mixture.draw(own)
            return task.linear.embedded(positions), components
        choice = own[:, :1] / (1 - self.comb_share)
        positions, components = self.mixture.draw(xp.concatenate([choice, own[:, 1:]], 1))
        # A cell of the comb can be finer than the digits of the quasi-random points.
        fine = own[:, 1:] + (dice.uniform(*positions.shape) - 0.5) * 2.0**-23
        combed = self.comb.placed(
            task.linear.embedded(ndtri(own[:, 1:])), task.linear.embedded(fine)
        )
        return select(choice[:, 0] > 1, combed, task.linear.embedded(positions)), components

    def log_density(self, task: Task, positions: Any) -> Any:
        """Of the coordinates of these positions that are not linear."""
        own = self.mixture.log_density(positions[:, task.linear.others])
        if self.comb is None:
            return own
        xp = task.model.xp
        return xp.logaddexp(xp.log1p(-self.comb_share) + own, self._log_combed(task, positions))

    def refitted(self, task: Task, positions: Any, log_proposal: Any, weights: Any) -> "Proposal":
        xp, share = task.model.xp, self.comb_share
        log_credit, draws = xp.log(weights * (1 - share)) - log_proposal, len(weights) * (1 - share)
        if self.comb is not None:
            combed = weights @ xp.exp(self._log_combed(task, positions) - log_proposal)
            log_credit, share = log_credit - xp.log1p(-combed), xp.clip(combed, *_COMB_SHARES)
        own = positions[:, task.linear.others]
        return Proposal(
            self.mixture.refitted(own, log_credit, draws, task.stage.memory), self.comb, share
        )

    def _log_combed(self, task: Task, positions: Any) -> Any:
        assert self.comb is not None
        plain = normal_log_density(positions[:, task.linear.others])
        return task.model.xp.log(self.comb_share) + self.comb.log_gain(positions) + plain


class Fit(NamedTuple):
    proposal: Proposal
    log_evidence: Any
    """A rough estimate, from the last refit."""
    refits: Any
    """How many it took, which measures how far from Gaussian the posterior is."""
    owed: Any
    is_seeded: Any
    """Which modes were given a component."""
    next_seeding: Any
    """The refit before which more modes are looked at, or infinity."""

    def is_lacking(self, peaks: Peaks, log_density: Any) -> Any:
        """Even a well-drawn peak has a high weight, as the proposal is wider than the posterior."""
        dimension = peaks.position.shape[1]
        limit = np.log(_LACKING / tempering(dimension) ** (dimension / 2))
        return ~(peaks.log_density - log_density - self.log_evidence < limit)


Weigh = Callable[[Proposal, Dice], tuple[Any, Any, Any, Any]]
"""Draws: their positions, ln density, weights to be fitted that sum to one, and ln Z."""


def fit_proposal(task: Task, modes: Peaks, comb: Comb | None, weigh: Weigh, dice: Dice) -> Fit:
    """Start from the heaviest modes, add those that still lack draws, and refit until the weights
    are even."""
    model, stage, xp = task.model, task.stage, task.model.xp
    heaviest, rest = take(modes, slice(CLIMBS)), take(modes, slice(CLIMBS, None))
    heaviest = when(
        task.if_thorough(True), lambda own: _narrowed(task, own, dice.split(1)[0]), heaviest
    )
    peaks, shapes = map(task.linear.averaged, (modes, joined(heaviest, rest)))
    uneven = _UNEVEN * xp.where(stage.is_thorough, 2, 1)

    def seeded(fit: Fit, again: bool = False) -> Fit:
        is_first, share = fit.refits == 0, shares(peaks, fit.log_evidence)
        share = share * (again | ~fit.is_seeded)
        share = share * (
            is_first | fit.is_lacking(peaks, fit.proposal.log_density(task, modes.position))
        )
        is_wanted, count = (
            (share > 0) & (share[::-1].cumsum()[::-1] > _UNDRAWN),
            fit.is_seeded.sum(),
        )
        room = stage.components * (3 if again else 2) // 4 - count
        is_chosen = is_wanted & (is_wanted.cumsum() <= xp.minimum(xp.maximum(16, 3 * count), room))
        new = Mixture.on(shapes, share * is_chosen, share * is_chosen / 8)
        proposal = fit.proposal._replace(mixture=fit.proposal.mixture.added(new, stage.components))
        has_more = (is_wanted & ~is_chosen).any() & (is_chosen.sum() < room)
        wait = xp.where(has_more, xp.where(is_first, 4, 1) * stage.memory, np.inf)
        return fit._replace(
            proposal=proposal, is_seeded=fit.is_seeded | is_chosen, next_seeding=fit.refits + wait
        )

    def refitted(fit: Fit) -> Fit:
        fit = when(fit.refits >= fit.next_seeding, seeded, fit)
        for_draws, for_shapes = dice.child(fit.refits).split(2)
        positions, log_proposal, weights, log_evidence = weigh(fit.proposal, for_draws)
        proposal, size = fit.proposal.refitted(task, positions, log_proposal, weights), len(weights)
        # The heaviest point of each half may take over a spare slot.
        heaviest = weights.reshape(2, -1).argmax(1) + np.array([0, size // 2])
        claims = xp.minimum(10 * weights[heaviest], 0.2) * (size * weights[heaviest] > uneven)
        new = _newcomers(
            task, proposal.mixture, positions[heaviest], claims / stage.memory, for_shapes
        )
        proposal = proposal._replace(mixture=proposal.mixture.added(new, stage.components))

        spread = size * (weights @ weights)
        is_even = (spread < 2.5) & (size * weights.max() < uneven)
        is_even = is_even | (comb is not None and spread < 1 / _COMB_EFFECTIVE)
        # A tail shows only now and then, so each uneven round asks for more even ones after it.
        owed = xp.where(
            is_even, xp.maximum(fit.owed - 1, 0), xp.minimum(fit.owed + 1, 4 * stage.memory)
        )
        log_evidence = xp.where(xp.isfinite(log_evidence), log_evidence, fit.log_evidence)
        return Fit(proposal, log_evidence, fit.refits + 1, owed, *fit[4:])

    def unfinished(fit: Fit) -> Any:
        # With many components, each gets too few draws to learn much from.
        most = stage.refits * 256 / xp.maximum(fit.proposal.mixture.size, 256)
        return (fit.next_seeding < np.inf) | ((fit.owed > 0) & (fit.refits < most))

    mixture = Mixture.broad(xp, task.room.components, len(task.linear.others))
    start = Proposal(mixture, comb, xp.zeros(()) + (0 if comb is None else 0.5))
    none, zero = xp.zeros(len(peaks.root), bool), xp.zeros((), int)
    fit = Fit(start, log_sum_exp(peaks.log_mass), zero, zero + stage.memory, none, xp.zeros(()))
    fit = model.loop(unfinished, refitted, fit)
    # Among many modes, refits can draw components away from some that they covered.
    return when(task.if_thorough(fit.is_seeded.sum() > CLIMBS), lambda own: seeded(own, True), fit)


def weights_to_fit(dimension: int, log_likelihood: Any, log_ratio: Any) -> Any:
    """Tempering draws components along the tails, but on its own would starve a spike."""
    tempered = normalised(tempering(dimension) * log_likelihood + log_ratio)
    return 0.75 * tempered + 0.25 * normalised(log_likelihood + log_ratio)


def _newcomers(task: Task, mixture: Mixture, positions: Any, claims: Any, dice: Dice) -> Mixture:
    """Components at two points of too much weight. A thorough stage adds two more there, in the
    shape of the posterior's own curvature."""
    copies = mixture.like_those_near(positions[:, task.linear.others], claims)

    def curved(_: Mixture) -> Mixture:
        local = take(expand(task.model, positions[np.arange(CLIMBS) % 2]), slice(2)).peaks()
        return Mixture.on(task.linear.averaged(_narrowed(task, local, dice)), claims, 0 * claims)

    if not task.room.is_thorough:
        return copies
    none = copies._replace(weight=0 * claims)
    return joined(copies, when(task.if_thorough(claims.any()), curved, none))


def _narrowed(task: Task, peaks: Peaks, dice: Dice) -> Peaks:
    """With their longest axes shortened until most draws land where the Gaussian expects.

    The curvature at a point says nothing of a ridge that bends away from it.
    """
    xp, (count, dimension) = task.model.xp, peaks.position.shape
    least = 1 / (inverse_lower(peaks.root) ** 2).sum((1, 2), keepdims=True) * xp.eye(dimension)
    stiffness = (4.0 ** np.arange(8) - 1)[:, None, None, None]
    roots = precision_root(peaks.root @ peaks.root.mT + stiffness * least)
    normals = dice.normal(16, dimension) * (np.arange(16) > 0)[:, None]  # the first is the peak
    draws = peaks.position[:, None] + normals @ inverse_lower(roots)
    values = task.model.log_likelihood(draws.reshape(-1, dimension)).reshape(draws.shape[:-1])
    values = values + normal_log_density(draws) + (normals**2).sum(1) / 2
    # A draw beyond an edge, where the likelihood is zero, says nothing of the shape.
    is_short = xp.isfinite(values) & (values[..., :1] - values > 2 + dimension / 2)
    return peaks._replace(root=roots[(is_short.sum(2) < 8).argmax(0), np.arange(count)])
