"""Importance sampling of many rows at once, each from a small mixture that learns as it goes."""

import math
from typing import NamedTuple

import numpy as np

from moped_jax.base.qmc import unit_points
from moped_jax.engine.arrays import (
    cholesky,
    finite_or,
    inverse_lower,
    log_sum_exp,
    ndtri,
    normalised,
    select,
    take,
)
from moped_jax.engine.attempt import Figures
from moped_jax.engine.climbing import Peaks, precision_root
from moped_jax.engine.dice import Dice
from moped_jax.engine.mixture import PRIOR_SHARE, stretch, stretched_log_density, tempering
from moped_jax.engine.objects.searching import Found
from moped_jax.engine.objects.stack import StackEvaluator
from moped_jax.engine.sampling import Samples
from moped_jax.engine.stages import SIDE_BY_SIDE
from moped_jax.engine.tally import FEWEST_EFFECTIVE, REPLICATES, Tally
from moped_jax.priors.normal import normal_log_density
from moped_jax.status import Status

_GUARDS = np.array([PRIOR_SHARE, 1 / 8])
"""The shares of a component as wide as the prior, and of a halo around the fitted ones."""
_UNEVEN, _SPREAD = 6.0, 2.5
"""The largest weight and the mean square of even draws, with up to four parameters."""
_LEAST_CONTROL = 0.3
"""A point in the far tail counts as one that is less far, or it alone would set the bend."""
_IN_THE_TAILS = 0.004
"""About the share of a bent posterior that lies beyond even draws, which the error must hold."""


class Mixtures(NamedTuple):
    """As ``Mixture``, with an axis of rows in front. The first two components are the guards."""

    weight: np.ndarray
    floor: np.ndarray
    centre: np.ndarray
    factor: np.ndarray
    """A triangular square root of each component's covariance."""
    inverse: np.ndarray

    @staticmethod
    def on(peaks: Peaks, weight: np.ndarray, floor: np.ndarray) -> "Mixtures":
        inverse = peaks.root.mT * tempering(peaks.position.shape[-1]) ** 0.5
        return Mixtures(weight, floor, peaks.position, inverse_lower(inverse.mT).mT, inverse)

    def with_guards(self) -> "Mixtures":
        weight, dimension = self.weight / self.weight.sum(1)[:, None], self.centre.shape[-1]
        # Cubed, so that broad components which are dying out do not set the halo's size.
        share = weight * np.minimum(weight / weight.max(1)[:, None] * 30, 1) ** 2
        share = share / share.sum(1)[:, None]
        middle = share[:, None] @ self.centre
        parts = np.concatenate([self.factor, (self.centre - middle)[..., None]], 3)
        root = precision_root((share[..., None, None] * parts @ parts.mT).sum(1))
        root = root * (1 + 4 / dimension)
        factor = np.stack([np.eye(dimension) + 0 * root, root], 1)
        none, centres = np.zeros((len(root), 2)), np.concatenate([0 * middle, middle], 1)
        guards = Mixtures(none, none, centres, factor, inverse_lower(factor))
        return guards.joined(self._replace(weight=weight))

    def joined(self, other: "Mixtures") -> "Mixtures":
        return Mixtures(*(np.concatenate(pair, 1) for pair in zip(self, other, strict=True)))

    @property
    def shares(self) -> np.ndarray:
        flattened = self.weight**0.75
        shares = (1 - _GUARDS.sum()) * flattened / flattened.sum(1)[:, None]
        shares[:, :2] = _GUARDS
        return shares

    def draw(self, dice: Dice, size: int) -> np.ndarray:
        """``(rows, dimension, size)``, by replicate, in pairs on either side of a centre."""
        count, _, dimension = self.centre.shape
        places = np.arange(REPLICATES * (dimension + 1)).reshape(REPLICATES, -1)
        shifts = Dice(dice.seed[:, None, None]).child(places).seed
        cube = unit_points(shifts, size // REPLICATES // 2).reshape(count, size // 2, -1)
        edges = self.shares.cumsum(1)
        chosen = (edges[..., None] < cube[:, None, :, 0] * edges[:, -1:, None]).sum(1)
        own = np.arange(count)[:, None], chosen
        moves = np.einsum("rmij,rmj->rim", self.factor[own], stretch(ndtri(cube[..., 1:])))
        centres, moves = (
            x.reshape(count, dimension, REPLICATES, -1) for x in (self.centre[own].mT, moves)
        )
        return np.concatenate([centres + moves, centres - moves], 3).reshape(count, dimension, size)

    def densities(self, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """ln of the density; each component's part in it; the offsets in its sigmas; and the ratio
        to it of Gaussians that are as narrow as the posterior is expected to be."""
        dimension = columns.shape[1]
        whitened = self.inverse @ columns[:, None]
        whitened -= self.inverse @ self.centre[..., None]
        squares = np.einsum("rkim,rkim->rkm", whitened, whitened).astype(np.float32)
        log_scale = np.log(np.abs(np.diagonal(self.inverse, 0, 2, 3))).sum(2)
        parts = stretched_log_density(squares, dimension)
        parts += (np.log(self.shares) + log_scale)[..., None]
        top = parts.max(1, keepdims=True)
        parts = np.exp(np.maximum(parts - top, -60))
        total, power = parts.sum(1, keepdims=True), tempering(dimension)
        level = np.log(self.weight) + log_scale - dimension / 2 * math.log(2 * math.pi * power)
        narrow = level[:, 2:, None].astype(np.float32) - 0.5 / power * squares[:, 2:] - top
        control = np.exp(np.maximum(narrow, -60)).sum(1) / total[:, 0]
        return (top + np.log(total))[:, 0].astype(float), parts / total, whitened, control

    def refitted(self, credit: np.ndarray, whitened: np.ndarray) -> "Mixtures":
        """The fitted components after a step of expectation-maximisation, as in ``Mixture``."""
        old, (dimension, size) = take(self, np.s_[:, 2:]), whitened.shape[2:]
        credit, whitened = credit[:, 2:], whitened[:, 2:]
        mass = credit.sum(2)
        credit = credit / mass[..., None]
        effective = np.where(mass > 1e-18, 1 / np.einsum("rkm,rkm->rk", credit, credit), 0)
        trust = (effective / (effective + 2 + dimension * (dimension + 3) / 2))[..., None, None]
        move = trust * (whitened @ credit[..., None])
        spread = trust * (credit[:, :, None] * whitened @ whitened.mT)
        spread += (1 - trust) * np.eye(dimension) - move * move.mT
        root = cholesky(spread[..., ::-1, ::-1])[..., ::-1, ::-1]  # upper, as the factors are
        own, factor = size * self.shares[:, 2:], old.factor @ root
        weight = np.maximum(old.weight + 0.75 * own / (own + 16) * (mass - old.weight), old.floor)
        centre, inverse = old.centre + (old.factor @ move)[..., 0], inverse_lower(factor.mT).mT
        is_sound = np.isfinite(inverse.sum((2, 3)) + weight) & (old.weight > 0)
        return select(is_sound, Mixtures(weight, old.floor, centre, factor, inverse), old)


class _State(NamedTuple):
    """Of the rows that are still being sampled."""

    places: np.ndarray
    mixtures: Mixtures
    tally: Tally
    """Of the draws since the last round that was uneven."""
    owed: np.ndarray
    slope: np.ndarray
    """How the weights went with their control in the last round."""


class _Round(NamedTuple):
    positions: np.ndarray
    log_posterior: np.ndarray
    log_proposal: np.ndarray
    parts: np.ndarray
    whitened: np.ndarray
    control: np.ndarray
    level: np.ndarray
    """ln of the mean weight."""
    weights: np.ndarray
    """Over that mean."""

    @staticmethod
    def of(
        model: StackEvaluator, rows: np.ndarray, mixtures: Mixtures, dice: Dice, size: int
    ) -> "_Round":
        columns = mixtures.draw(dice, size)
        positions = np.ascontiguousarray(columns.mT)
        coming = model.coming_log_likelihood(rows, positions)
        log_proposal, *rest = mixtures.densities(columns)
        log_posterior = normal_log_density(positions) + coming()
        level = log_sum_exp(log_posterior - log_proposal) - math.log(size)
        weights = finite_or(np.exp(log_posterior - log_proposal - level[:, None]), 0)
        return _Round(positions, log_posterior, log_proposal, *rest, level, weights)  # type: ignore[call-arg]

    def is_even(self, slack: float) -> np.ndarray:
        is_spread = (self.weights**2).mean(1) < _SPREAD * slack**0.5
        return is_spread & (self.weights.max(1) < _UNEVEN * slack) & np.isfinite(self.level)

    def bend(self) -> np.ndarray:
        """The scatter of the posterior's ratio to the narrow Gaussians."""
        gaps = self.weights * self.control.mean(1)[:, None] - self.control
        return np.sqrt((gaps**2 / np.maximum(self.control, _LEAST_CONTROL)).mean(1))

    def slope(self) -> np.ndarray:
        centred = self.control - self.control.mean(1)[:, None]
        return finite_or((self.weights * centred).sum(1) / (centred**2).sum(1), 0).clip(0, 1)

    def tally(self, slope: np.ndarray) -> Tally:
        """The control has a mean of one, so taking it off leaves only the scatter about it."""
        scaled = slope / (1 + slope * (self.control.mean(1) - 1))
        steady = self.weights - scaled[:, None] * (self.control - 1)
        sums = steady.reshape(len(steady), REPLICATES, -1).sum(2).clip(0)
        return Tally(
            np.full(len(sums), float(steady.shape[1])),
            np.log(sums) + self.level[:, None],
            np.log((self.weights**2).sum(1)) + 2 * self.level,
            np.log(steady.max(1)) + self.level,
        )


def sample_rows(
    model: StackEvaluator, rows: np.ndarray, modes: Found, dice: Dice, tolerance: float, kept: int
) -> tuple[Figures, Samples]:
    """Each row refits until its weights are even, and then draws until its error is met."""
    count, dimension, slack = len(rows), model.dimension, max(1, model.dimension / 4)
    first = _packed(Mixtures.on(modes.peaks, modes.weights, modes.weights / 8)).with_guards()
    status = np.full(count, Status.FEW_SAMPLES, np.int32)
    figures = Figures(np.full(count, np.nan), np.full(count, np.nan), status)
    samples = Samples(np.zeros((count, kept, dimension)), np.full((count, kept), -np.inf))
    empty = Tally(*(np.stack([x] * count) for x in Tally.empty(np)))
    state = _State(np.arange(count), first, empty, np.zeros(count), np.ones(count))
    for number, size in enumerate(SIDE_BY_SIDE.draws_for(dimension)):
        places, mixtures = state.places, state.mixtures
        drawn = _Round.of(
            model, rows[places], mixtures, Dice(dice.seed[places]).child(number), size
        )
        is_even, bend = drawn.is_even(slack), np.searchsorted(SIDE_BY_SIDE.bends, drawn.bend())
        tally = select(is_even, state.tally.plus(drawn.tally(state.slope)), take(empty, places))
        # A tail shows only now and then, so an uneven round asks for more even draws after it.
        owed = np.minimum(state.owed + size * (number > 0) * ~is_even, SIDE_BY_SIDE.most_owed)
        # The newest draws are written over the oldest.
        slots = (
            places[:, None],
            (tally.points.astype(int)[:, None] - 1 - np.arange(min(size, kept))) % kept,
        )
        samples.positions[slots] = drawn.positions[:, :kept]
        samples.log_weights[slots] = np.log(drawn.weights[:, :kept])

        log_evidence, error, effective = tally.figures()
        error = np.hypot(error, _IN_THE_TAILS * slack * (bend > 0))
        least = np.take(SIDE_BY_SIDE.least, bend) * slack**bend + owed
        is_done = (error <= SIDE_BY_SIDE.aim * tolerance) & (effective >= FEWEST_EFFECTIVE)
        is_done &= tally.points >= np.maximum(least, kept)
        figures.log_evidence[places], figures.error[places] = log_evidence, error
        figures.status[places[is_done]] = 0
        if is_done.all() or model.clock.is_late:
            break
        state = _State(places, mixtures, tally, owed, drawn.slope())
        state, drawn, is_bent, is_even = take((state, drawn, bend > 0, is_even), ~is_done)
        new = _improved(model, rows[state.places], state.mixtures, drawn, is_bent, is_even)
        state = state._replace(mixtures=_packed(new).with_guards())
    return figures, samples


def _improved(
    model: StackEvaluator,
    rows: np.ndarray,
    mixtures: Mixtures,
    drawn: _Round,
    is_bent: np.ndarray,
    is_even: np.ndarray,
) -> Mixtures:
    """Refitted, and with components at the heaviest point of each half of an uneven round."""
    (count, size, dimension), each = drawn.positions.shape, np.arange(len(rows))[:, None]
    # Tempering draws components along the tails, but on its own would starve a spike.
    tempered = normalised(tempering(dimension) * drawn.log_posterior - drawn.log_proposal)
    wanted = 0.75 * tempered + 0.25 * drawn.weights / size
    refitted = mixtures.refitted(drawn.parts * wanted[:, None], drawn.whitened)
    fitted = select(is_bent, refitted, take(mixtures, np.s_[:, 2:]))

    heaviest = wanted.reshape(count, 2, -1).argmax(2) + np.array([0, size // 2])
    weights, places = wanted[each, heaviest], drawn.positions[each, heaviest]
    claims = np.minimum(10 * weights, 0.15) * (size * weights > _UNEVEN) * ~is_even[:, None]
    if not claims.any():
        return fitted
    precision = np.zeros((count, 2, dimension, dimension)) + np.eye(dimension)
    precision[claims > 0] += model.expansion(rows[np.nonzero(claims)[0]], places[claims > 0])[2]
    # The curvature at a point says nothing of a ridge that bends away from it.
    parents = fitted.factor[each, drawn.parts[each, 2:, heaviest].argmax(2)]
    stiffness = 2 / (parents**2).sum((2, 3), keepdims=True) * np.eye(dimension)
    peaks = Peaks(places, weights, precision_root(precision + finite_or(stiffness, 0)))
    return fitted.joined(Mixtures.on(peaks, claims, 0 * claims))


def _packed(mixtures: Mixtures) -> Mixtures:
    """Without the slots that no row uses."""
    weight = mixtures.weight * ((mixtures.weight > 1e-3) | (mixtures.floor > 0))
    order = np.argsort(-weight, 1, kind="stable")[:, : (weight > 0).sum(1).max()]
    return take(mixtures._replace(weight=weight), (np.arange(len(order))[:, None], order))
