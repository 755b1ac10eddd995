"""Count all the copies of a mode under a symmetry as one, so that 720 modes cost as much as one.

For a group G, let u(z) be any function whose values at the copies of z sum to one. Then the
integral of p(z) is that of |G| u(z) p(g z), with g drawn at random from G. This holds whether or
not p is symmetric, and the points g z cover every mode. Here u is the chance that a random
relabelling, which favours the labels and signs of one reference peak, leaves z as it is.
"""

from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import (
    inverse_lower,
    largest,
    log_sum_exp,
    namespace,
    put,
    repeat,
    when,
)
from moped_jax.engine.climbing import Peaks, precision_root
from moped_jax.engine.dice import Dice
from moped_jax.engine.symmetry import Symmetry

_APART = 3.0
"""A copy that lies fewer sigmas from the peak than this is part of the same mode."""


class Relabelling(NamedTuple):
    symmetry: Symmetry
    centre: Any
    width: Any
    log_mass: Any
    """Those three are of the reference."""
    flips: Any
    """Independent flips. Row i is empty, or the only one to change coordinate i, its pivot."""
    is_used: Any
    """None in a stage that never uses one, so that nothing of this is compiled there."""

    @staticmethod
    def none(xp: Any, dimension: int, is_used: Any = None) -> "Relabelling":
        flips, ones = xp.zeros((dimension, dimension), bool), xp.ones(dimension)
        return Relabelling(Symmetry.none(xp, dimension), ones, ones, xp.zeros(()), flips, is_used)

    @staticmethod
    def towards(symmetry: Symmetry, reference: Peaks) -> "Relabelling":
        xp, dimension = namespace(reference.root), len(reference.root)
        width = xp.sqrt((inverse_lower(reference.root) ** 2).sum(0))
        distance = 2 * xp.abs(reference.position) / width
        pivots = largest(distance, dimension)

        def eliminate(index: Any, state: tuple) -> tuple:
            pivot = pivots[index]
            row = state[0][state[0][:, pivot].argmax()]
            row = row & row[pivot] & (distance[pivot] > _APART)
            left, basis = (rows ^ (rows[:, pivot, None] & row) for rows in state)
            return left, put(basis, pivot, row)

        none = xp.zeros((dimension, dimension), bool)
        flips = repeat(dimension, eliminate, (symmetry.flips, none))[1]
        is_used = flips.any() | (symmetry.components > 0)
        return Relabelling(symmetry, reference.position, width, reference.log_mass, flips, is_used)

    def is_outdone(self, peak: Peaks) -> Any:
        """Whether this is a clearly better reference for the symmetry, if there is one."""
        is_symmetric = self.symmetry.flips.any() | (self.symmetry.components > 0)
        return is_symmetric & (peak.log_mass > self.log_mass + 0.5)

    def log_copies(self, positions: Any) -> Any:
        """ln(|G| u) at each position."""
        xp = namespace(positions)

        def measure(_: Any) -> Any:
            of_signs = np.log(2) - xp.logaddexp(0, -positions * self.centre / self.width**2)
            return of_signs @ xp.diagonal(self.flips) + self._matched(positions, None)[1]

        return when(self.is_used, measure, xp.zeros(len(positions)))

    def aligned(self, positions: Any, dice: Dice) -> Any:
        """A copy of each. One with a small u gets more than its share, lest it go unseen."""
        return when(self.is_used, lambda z: self._relabelled(z, z[..., None], dice)[0], positions)

    def aligned_peaks(self, peaks: Peaks, dice: Dice) -> Peaks:
        def align(peaks: Peaks) -> Peaks:
            position, root = self._relabelled(peaks.position, peaks.root, dice)
            return Peaks(position, peaks.log_density, precision_root(root @ root.mT))

        return when(self.is_used, align, peaks)

    def scattered(self, positions: Any, dice: Dice) -> Any:
        """A random copy of each position."""
        xp, (count, dimension) = namespace(positions), positions.shape

        def scatter(positions: Any) -> Any:
            chance = dice.uniform(2 * dimension + 1, count)
            # As many flips as can be are dealt out evenly, so that chance leaves no mode undrawn.
            bit, even = xp.diagonal(self.flips).cumsum() - 1, (count & -count).bit_length() - 1
            dealt = xp.argsort(chance[-1])[:, None] >> xp.clip(bit, 0, even) & 1
            signs = self._signs(xp.where(bit < even, dealt > 0, chance[:dimension].T < 0.5))
            is_spare = xp.arange(dimension) >= self.symmetry.components
            sources = self.symmetry.sources(xp.argsort(chance[dimension:-1].T + is_spare, axis=1))
            return xp.take_along_axis(signs * positions, sources, 1)

        return when(self.is_used, scatter, positions)

    def _relabelled(self, positions: Any, roots: Any, dice: Dice) -> tuple[Any, Any]:
        xp = namespace(positions)
        noise = -2 * xp.log(-xp.log(dice.uniform(len(self.width) + 2, *positions.shape)))
        sources = self.symmetry.sources(self._matched(positions, noise)[0])
        positions = xp.take_along_axis(positions, sources, 1)
        signs = self._signs(positions * self.centre / self.width**2 < noise[-1] - noise[-2])
        return signs * positions, signs[..., None] * xp.take_along_axis(
            roots, sources[..., None], 1
        )

    def _signs(self, chosen: Any) -> Any:
        return 1 - 2 * (1.0 * chosen @ self.flips % 2)

    def _matched(self, positions: Any, noise: Any) -> tuple[Any, Any]:
        """Each component of the reference picks one of those left, the best measured first.

        With Gumbel ``noise`` the picks are random. With none each picks its own number. Returns
        the picks, and ln of their chance times the number of orders.
        """
        xp, (_, component, mates) = namespace(positions), self.symmetry
        places, count = xp.arange(len(component)), self.symmetry.components
        members = 1.0 * (component[:, None] == places)
        # Components are told apart by what no change of sign alters.
        is_unsigned = (self.flips.any(0)[mates] & (places < count)).any(1)
        own, centre = (xp.where(is_unsigned, xp.abs(x), x) for x in (positions, self.centre))
        turns = largest(
            xp.where(places < count, -xp.log(self.width) @ members, -np.inf), len(mates)
        )

        def pick(index: Any, state: tuple) -> tuple:
            is_free, picks, total = state
            turn = turns[index]
            offsets = (own - centre[mates[:, turn]]) / self.width[mates[:, turn]]
            # Heavy tails let a component that the data do not need roam, and still keep its place.
            scores = xp.where(is_free, -2.5 * xp.log1p(offsets**2 / 16) @ members, -np.inf)
            chosen = picks[:, turn] if noise is None else (scores + noise[index]).argmax(1)
            is_chosen = places == chosen[:, None]
            total += xp.where(is_chosen, scores, 0).sum(1) - log_sum_exp(scores)
            picks = xp.where(places == turn, chosen[:, None], picks)
            return is_free & ~is_chosen, picks, total + xp.log(index + 1.0)

        picks = xp.tile(places, (len(positions), 1))
        return repeat(count, pick, (picks < count, picks, xp.zeros(len(positions))))[1:]
