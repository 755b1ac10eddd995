"""A mixture with as many components as the modes need, fitted to the folded posterior.

It covers the coordinates that are not linear. The linear ones are then drawn given those.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp, ndtri, softmax

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.qmc import REPLICATES, unit_points
from moped_jax.comparison.survey.fold import Fold
from moped_jax.comparison.survey.landscape import joined, log_prior
from moped_jax.comparison.survey.linear import LinearPart
from moped_jax.comparison.survey.sweep import Sweep
from moped_jax.integrators.importance.mixture import (
    UNEVEN,
    Mixture,
    fit_components,
    stretch,
    tempering,
)
from moped_jax.integrators.modes.climbing import Peaks
from moped_jax.priors.normal import normal_quantile

BLOCK = 8192
MOST_BLOCKS = 128
_PIECE = 32
"""How many components the device takes at once."""
_BIRTHS = 8
_COMB_SHARES = 1 / 16, 3 / 4
"""The least and the most of the draws that follow a sweep's comb, and not the mixture."""
_COMB_EFFECTIVE = 512
"""A comb's weights are never even. It will do once a block has this effective size."""


class Block(NamedTuple):
    positions: np.ndarray
    """In the folded space, where the mixture is."""
    images: np.ndarray
    """Where the likelihood was evaluated: spread over all the modes."""
    log_likelihood: np.ndarray
    """Averaged over the linear parameters."""
    log_proposal: np.ndarray
    log_ratio: np.ndarray
    """ln(folded prior / proposal)."""

    @property
    def log_weights(self) -> np.ndarray:
        return self.log_likelihood + self.log_ratio


class Proposal:
    def __init__(
        self, linear: LinearPart, sweep: Sweep | None, fold: Fold, rng: np.random.Generator
    ):
        self.landscape, self.linear, self.fold, self.rng = linear.landscape, linear, fold, rng
        self.dimension = len(linear.others)
        self._comb = sweep.comb() if sweep else None
        self._comb_share = 0.5 if sweep else 0.0
        guards = np.tile(np.eye(self.dimension), (2, 1, 1))
        self.mixture = Mixture(np.zeros(2), np.zeros(guards.shape[:2]), guards, guards)
        self.log_evidence = -np.inf
        """A rough estimate, from the last round of adaptation."""
        self._floors: dict[int, float] = {}

    @property
    def is_plain(self) -> bool:
        """Whether the mixture alone draws every coordinate."""
        return self._comb is None and not self.linear.size

    def seed(self, peaks: Peaks, weights: np.ndarray) -> None:
        """Add a component on each mode. It keeps some draws, even while others learn faster."""
        start = len(self.mixture.weight)
        self._add(peaks, weights)
        self._floors |= dict(enumerate(self.mixture.weight[start:] / 8, start))

    def _add(self, peaks: Peaks, weights: np.ndarray) -> None:
        peaks = self.linear.averaged(self.landscape.narrowed(peaks, self.rng))
        factor = np.linalg.inv(peaks.root.mT) / tempering(self.dimension) ** 0.5
        self._set(*joined(self.mixture[:3], (weights, peaks.position, np.triu(factor))))

    def shifts(self) -> np.ndarray:
        """What makes one sequence of blocks independent of any other."""
        return self.rng.integers(2**32, size=(REPLICATES, self.dimension + 1), dtype=np.uint32)

    def draw(self, shifts: np.ndarray, index: int = 0) -> Block:
        mixture, others, share = self.mixture, self.linear.others, self._comb_share
        cube, offsets = jax.device_get(_offsets(shifts, np.array(index)))
        chosen = np.searchsorted((1 - share) * np.cumsum(mixture.shares())[:-1], cube[:, 0])
        own = mixture.centre[chosen] + (mixture.factor[chosen] @ offsets[..., None])[..., 0]
        positions = self.linear.embedded(own)
        if self._comb:
            combed = cube[:, 0] > 1 - share
            even = self.linear.embedded(ndtri(cube[combed, 1:].astype(float)))
            positions[combed] = self._comb.moved(even)
        positions = positions.astype(float_type()).astype(float)
        positions, log_factor, expected = self.linear.drawn(positions, self.rng)
        images, log_proposal = self.fold.scatter(positions, self.rng), self.log_density(positions)
        log_ratio = log_prior(positions[:, others]) + self.fold.log_factor(positions) - log_proposal
        values = self.landscape.log_likelihood(images)
        self.linear.check(values, expected, values + log_factor + log_ratio)
        return Block(positions, images, values + log_factor, log_proposal, log_ratio)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """Of the coordinates of these positions that are not linear."""
        totals, own = [], positions[:, self.linear.others]
        for start in range(0, len(own), BLOCK):
            rows = np.resize(own[start : start + BLOCK], (BLOCK, self.dimension))
            rows = jax.device_put(rows.astype(float_type()))
            parts = jax.device_get([_log_density(*piece, rows) for piece in self._pieces()])
            totals.append(np.logaddexp.reduce(np.array(parts, float), 0))
        total = np.concatenate(totals)[: len(own)]
        return np.logaddexp(total, self._log_comb(positions)) if self._comb else total

    def _log_comb(self, positions: np.ndarray) -> np.ndarray:
        assert self._comb is not None
        plain = log_prior(positions[:, self.linear.others])
        return np.log(self._comb_share) + self._comb.log_gain(positions) + plain

    def adapt(self, most: int) -> int:
        """Refit to its own draws until their weights are even. Returns the rounds that it took."""
        # With many components, each gets too few draws to learn much from.
        most = max(1, most * 128 // max(128, len(self.mixture.weight)))
        rounds, owed = 0, 1
        while owed and rounds < most:
            rounds += 1
            block = self.draw(self.shifts())
            self.log_evidence = logsumexp(block.log_weights) - np.log(BLOCK)
            if not np.isfinite(self.log_evidence):
                break
            # Tempering draws components along the tails, but on its own would starve a spike.
            power = tempering(self.dimension)
            tempered = softmax(power * block.log_likelihood + block.log_ratio)
            weights = (tempered + softmax(block.log_weights)) / 2
            self._refit(block, weights)
            heaviest = np.argsort(-weights)[:_BIRTHS]
            heaviest = heaviest[BLOCK * weights[heaviest] > 2 * UNEVEN]
            self.grow(block.positions[heaviest], weights[heaviest])
            even = BLOCK * np.sum(weights**2) < 3 and BLOCK * weights.max() < 4 * UNEVEN
            even |= bool(self._comb) and np.sum(weights**2) < 1 / _COMB_EFFECTIVE
            owed = owed - 1 if even else min(owed + 1, 3)
        return rounds

    def grow(self, positions: np.ndarray, weights: np.ndarray) -> None:
        """Add components at points of too much weight.

        Half take the posterior's curvature there, and half the shape of the nearest component.
        """
        if not len(positions):
            return
        old, claims = self.mixture, np.minimum(5 * weights, 0.1)
        own = positions[:, self.linear.others]
        whitened = (own - old.centre[2:, None]) @ old.inverse[2:].mT
        nearest = 2 + np.sum(whitened**2, 2).argmin(0)
        self._set(*joined(old[:3], (claims[1::2], own[1::2], old.factor[nearest[1::2]])))
        self._add(self.landscape.gaussians(positions[::2]), claims[::2])

    def _refit(self, block: Block, weights: np.ndarray) -> None:
        old, own = self.mixture, block.positions[:, self.linear.others]
        arrays = [x.astype(float_type()) for x in (own, block.log_proposal, weights)]
        arrays = jax.device_put(arrays)
        fits = joined(*jax.device_get([_fit_piece(*piece, *arrays) for piece in self._pieces()]))
        mass, centre, factor = (x[: len(old.weight)].astype(float) for x in fits)
        # A component that got few draws keeps its weight, or chance would kill the light modes.
        draws = BLOCK * old.shares() * (1 - self._comb_share)
        if self._comb:
            combed = weights @ np.exp(self._log_comb(block.positions) - block.log_proposal)
            mass, self._comb_share = mass / (1 - combed), np.clip(combed, *_COMB_SHARES)
        weight = old.weight + 0.75 * draws / (draws + 16) * (mass - old.weight)
        modes = list(self._floors)
        weight[modes] = np.maximum(weight[modes], list(self._floors.values()))
        centre[0], factor[0] = old.centre[0], old.factor[0]
        self._set(weight, centre, factor)

    def _set(self, weight: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> None:
        """Take these components, and put the halo around them."""
        weight = np.r_[0, 0, weight[2:] / weight[2:].sum()]
        centre[1] = weight @ centre
        parts = np.concatenate([factor, (centre - centre[1])[..., None]], 2)
        stacked = (np.sqrt(weight)[:, None, None] * parts).mT.reshape(-1, centre.shape[1])
        upper = np.linalg.qr(stacked[:, ::-1]).R.T[::-1, ::-1]
        factor[1] = upper * (1 + 2 / centre.shape[1])
        self.mixture = Mixture(weight, centre, factor, np.triu(np.linalg.inv(factor)))

    def _pieces(self) -> Iterator[tuple[Mixture, np.ndarray]]:
        """The components and their shares, filled up to one shape with copies that have none."""
        shares = self.mixture.shares() * (1 - self._comb_share)
        for start in range(0, len(shares), _PIECE):
            slots = np.arange(start, start + _PIECE)
            rows = np.minimum(slots, len(shares) - 1)
            piece = Mixture(*(field[rows].astype(float_type()) for field in self.mixture))
            yield piece, (shares[rows] * (slots == rows)).astype(float_type())


@compiled
def _offsets(shifts: Any, index: Any) -> tuple[Array, Array]:
    cube = unit_points(shifts, BLOCK // REPLICATES, index, MOST_BLOCKS).reshape(BLOCK, -1)
    return cube, stretch(normal_quantile(cube[:, 1:]))


@compiled
def _log_density(piece: Mixture, shares: Any, positions: Array) -> Array:
    return jax.nn.logsumexp(piece.log_parts(positions, shares), 0)


@compiled
def _fit_piece(
    piece: Mixture, shares: Any, positions: Array, log_proposal: Array, weights: Array
) -> tuple[Array, Array, Array]:
    duty = jnp.exp(piece.log_parts(positions, shares) - log_proposal)
    return fit_components(piece, positions, duty * weights)
