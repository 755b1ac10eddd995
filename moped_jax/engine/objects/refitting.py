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
from moped_jax.engine.climbing import Peaks, precision_root
from moped_jax.engine.dice import Dice
from moped_jax.engine.mixture import PRIOR_SHARE, stretch, stretched_log_density, tempering
from moped_jax.engine.objects.settings import SIDE_BY_SIDE
from moped_jax.engine.objects.stack import StackEvaluator
from moped_jax.engine.sampling import Samples
from moped_jax.engine.tally import FEWEST_EFFECTIVE, REPLICATES, Tally
from moped_jax.priors.normal import normal_log_density

_GUARDS = np.array([PRIOR_SHARE, 1 / 8])
"""The shares of a component as wide as the prior, and of a halo around the fitted ones."""
_UNEVEN = 6.0
"""A weight this many times the mean marks a place that needs a component."""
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


class Weighed(NamedTuple):
    log_evidence: np.ndarray
    error: np.ndarray
    samples: Samples
    is_done: np.ndarray


def sample_rows(
    model: StackEvaluator, rows: np.ndarray, peaks: Peaks, dice: Dice, tolerance: float, kept: int
) -> Weighed:
    """Each row refits until its weights are even, and then draws until its error is met."""
    count, dimension = len(rows), model.dimension
    share = normalised(peaks.log_mass)
    share = (share * (share > 1e-4))[:, : (share > 1e-4).sum(1).max()]
    mixtures = Mixtures.on(take(peaks, np.s_[:, : share.shape[1]]), share, share / 8).with_guards()
    samples = Samples(np.zeros((count, kept, dimension)), np.full((count, kept), -np.inf))
    found = Weighed(*np.full((2, count), np.nan), samples, np.zeros(count, bool))
    empty = Tally(*(np.stack([x] * count) for x in Tally.empty(np)))
    active, tally, owed, slope = np.arange(count), empty, np.zeros(count), np.ones(count)
    for number, size in enumerate(SIDE_BY_SIDE.draws):
        columns = mixtures.draw(Dice(dice.seed[active]).child(number), size)
        positions = np.ascontiguousarray(columns.mT)
        values = model.log_likelihood(rows[active], positions)
        log_density, parts, whitened, control = mixtures.densities(columns)
        log_ratio = normal_log_density(positions) - log_density
        level = log_sum_exp(values + log_ratio) - math.log(size)
        weights = np.nan_to_num(np.exp(values + log_ratio - level[:, None]))
        is_even = ((weights**2).mean(1) < 2.5) & (weights.max(1) < _UNEVEN) & np.isfinite(level)
        # A tail shows only now and then, so an uneven round asks for more even draws after it.
        owed = np.where(is_even, owed, owed + size)
        new = _tally(weights, control, slope, level)
        tally = select(is_even, tally.plus(new), take(empty, active))
        centred = control - control.mean(1)[:, None]
        slope = np.clip(np.nan_to_num((weights * centred).sum(1) / (centred**2).sum(1)), 0, 1)
        _keep(samples, active, positions, np.log(weights), tally.points.astype(int))

        bend = np.sqrt(
            ((weights * control.mean(1)[:, None] - control) ** 2 / np.maximum(control, 0.3)).mean(1)
        )
        is_bent = ~(bend < SIDE_BY_SIDE.bend)
        log_evidence, error, effective = tally.figures()
        error = np.hypot(error, _IN_THE_TAILS * is_bent)
        least = np.where(is_bent, *SIDE_BY_SIDE.least[::-1]) + np.minimum(owed, 2048)
        is_done = (error <= SIDE_BY_SIDE.aim * tolerance) & (effective >= FEWEST_EFFECTIVE)
        is_done &= tally.points >= np.maximum(least, kept)
        found.log_evidence[active], found.error[active] = log_evidence, error
        found.is_done[active] = is_done
        if is_done.all() or model.clock.is_late:
            break
        state = active, tally, owed, slope, mixtures, is_bent, is_even, positions, weights
        active, tally, owed, slope, mixtures, is_bent, is_even, positions, weights = take(
            state, ~is_done
        )
        values, log_ratio, parts, whitened = take((values, log_ratio, parts, whitened), ~is_done)
        fitted = take(mixtures, np.s_[:, 2:])
        if is_bent.any():
            tempered = normalised(tempering(dimension) * values + log_ratio)
            wanted = 0.75 * tempered + 0.25 * weights / size
            fitted = select(is_bent, mixtures.refitted(parts * wanted[:, None], whitened), fitted)
            new = _newcomers(model, rows[active], fitted, positions, wanted, parts, is_even)
            mixtures = _packed(fitted.joined(new)).with_guards()
    return found


def _tally(weights: np.ndarray, control: np.ndarray, slope: np.ndarray, level: np.ndarray) -> Tally:
    """The control has a mean of one, so taking it off leaves only the scatter about it."""
    scale = 1 / (1 + slope * (control.mean(1) - 1))
    steady = (weights - (slope * scale)[:, None] * (control - 1)).clip(0)
    sums = steady.reshape(len(steady), REPLICATES, -1).sum(2)
    return Tally(
        np.full(len(sums), float(steady.shape[1])),
        np.log(sums) + level[:, None],
        np.log((weights**2).sum(1)) + 2 * level,
        np.log(steady.max(1)) + level,
    )


def _keep(
    samples: Samples,
    rows: np.ndarray,
    positions: np.ndarray,
    log_weights: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Write over the oldest. ``seen`` counts the draws since the last uneven round."""
    kept, size = samples.log_weights.shape[1], positions.shape[1]
    size = min(size, kept)
    places = rows[:, None], (seen[:, None] - size + np.arange(size)) % kept
    samples.positions[places], samples.log_weights[places] = (
        positions[:, :size],
        log_weights[:, :size],
    )


def _newcomers(
    model: StackEvaluator,
    rows: np.ndarray,
    fitted: Mixtures,
    positions: np.ndarray,
    wanted: np.ndarray,
    parts: np.ndarray,
    is_even: np.ndarray,
) -> Mixtures:
    """Components at the heaviest point of each half, shaped by the curvature there."""
    (count, size, dimension), each = positions.shape, np.arange(len(rows))[:, None]
    heaviest = wanted.reshape(count, 2, -1).argmax(2) + np.array([0, size // 2])
    own, places = wanted[each, heaviest], positions[each, heaviest]
    claims = np.minimum(10 * own, 0.15) * (size * own > np.where(is_even, _UNEVEN, 4)[:, None])
    precision = np.zeros((count, 2, dimension, dimension)) + np.eye(dimension)
    if claims.any():
        precision[claims > 0] += model.expansion(rows[np.nonzero(claims)[0]], places[claims > 0])[2]
    # The curvature at a point says nothing of a ridge that bends away from it.
    parents = fitted.factor[each, parts[each, 2:, heaviest].argmax(2)]
    stiffness = 2 / (parents**2).sum((2, 3), keepdims=True) * np.eye(dimension)
    peaks = Peaks(places, own, precision_root(precision + finite_or(stiffness, 0)))
    return Mixtures.on(peaks, claims, 0 * claims)


def _packed(mixtures: Mixtures) -> Mixtures:
    """Without the slots that no row uses."""
    weight = mixtures.weight * ((mixtures.weight > 1e-3) | (mixtures.floor > 0))
    order = np.argsort(-weight, 1, kind="stable")[:, : (weight > 0).sum(1).max()]
    return take(mixtures._replace(weight=weight), (np.arange(len(order))[:, None], order))
