"""A short search for the modes of many rows at once. It gives up on any that is rugged."""

from typing import NamedTuple

import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.engine.arrays import finite_or, inverse_lower, log_sum_exp, ndtri, normalised, take
from moped_jax.engine.climbing import Expansion, Peaks, moved
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import is_least_squares
from moped_jax.engine.missing_mass import missing_mass
from moped_jax.engine.modes import typical_height
from moped_jax.engine.objects.stack import TILE, StackEvaluator
from moped_jax.engine.stages import SIDE_BY_SIDE
from moped_jax.priors.normal import normal_log_density

_SAME_MODE = 2.0
"""A climb has met a peak once it lies within so many sigma of it, for each parameter."""
_HIGHER = 0.5
"""A point that is higher than a peak by this in ln density belongs to another."""
_UNDRAWN, _SPILLED = 1e-4, 2e-3
"""The share of a mode that needs no draws, and that of all the modes that may lack a slot."""


class Found(NamedTuple):
    """For each row, with its modes along the second axis, heaviest first."""

    peaks: Peaks
    sightings: np.ndarray
    is_settled: np.ndarray
    """Whether the modes that were never met are unlikely to matter."""
    invalid_share: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Each mode's share, or zero if it is too light to need draws."""
        shares = normalised(self.peaks.log_mass)
        return shares * (shares > _UNDRAWN)


class Searcher:
    def __init__(
        self,
        model: StackEvaluator,
        has_edge: np.ndarray,
        guess: np.ndarray,
        dice: Dice,
        tolerance: float,
    ):
        self._model, self._has_edge, self._dice = model, has_edge, dice
        self._guess, self._tolerance = guess, tolerance

    def __call__(self, rows: np.ndarray, poor: np.ndarray) -> Found:
        """A row has fitted poorly if its best ln L is below ``poor``. It is then searched for
        longer, as it is if it has shown a second peak, for a rival may be harder to find."""
        count, dimension = len(rows), self._model.dimension
        peaks = _no_peaks(count, SIDE_BY_SIDE.modes, dimension)
        found = Found(peaks, np.zeros(peaks.log_density.shape), np.zeros(count, bool), 0 * poor)
        active, is_rugged = np.arange(count), np.zeros(count, bool)
        for number in range(SIDE_BY_SIDE.rounds):
            old = take(peaks, active), found.sightings[active]
            new, invalid = self._round(rows[active], old[0], number)
            own, sightings, spilled = _merged(*old, new)
            for whole, part in zip((*peaks, found.sightings), (*own, sightings), strict=True):
                whole[active] = part
            found.invalid_share[active] += (invalid - found.invalid_share[active]) / (number + 1)

            is_rugged[active] |= own.log_density[:, 1] > -np.inf
            best = (own.log_density - normal_log_density(own.position)).max(1)
            caution = (1 + is_rugged[active]) * (1 + ~(best >= poor[active]))
            total = log_sum_exp(own.log_mass)[:, None]
            missing = missing_mass(own, sightings / caution[:, None], total, -np.inf)
            is_lost = (spilled > total[:, 0] + np.log(_SPILLED)) | (total[:, 0] == -np.inf)
            found.is_settled[active] = missing.is_within(self._tolerance) & ~is_lost
            if (
                not len(active := active[~found.is_settled[active] & ~is_lost])
                or self._model.clock.is_late
            ):
                break
        best = (peaks.log_density - normal_log_density(peaks.position)).max(1)
        doubtful = np.flatnonzero(found.is_settled & ~(best >= poor))
        for some in np.split(doubtful, range(SIDE_BY_SIDE.rows, len(doubtful), SIDE_BY_SIDE.rows)):
            if len(some):
                found.is_settled[some] = ~self._has_spike(rows[some], take(peaks, (some, 0)))
        return found

    def _has_spike(self, rows: np.ndarray, peaks: Peaks) -> np.ndarray:
        """Whether a point within the best mode lies above its peak. That would take a narrower one,
        which fills less of the mode with each dimension."""
        model = self._model
        affordable = SIDE_BY_SIDE.local_cost // (TILE * model.first.footprint)
        size = TILE * 2 ** min(model.dimension, 7, affordable.bit_length())
        normals = ndtri(self._dice.split(1)[0].cube(size, model.dimension))
        normals *= np.where(np.arange(size) % 4, 0.6, 1)[:, None]
        points = peaks.position[:, None] + normals @ inverse_lower(peaks.root)
        heights = model.log_likelihood(rows, points) + normal_log_density(points)
        return heights.max(1) > peaks.log_density + _HIGHER

    def _round(
        self, rows: np.ndarray, known: Peaks, number: int
    ) -> tuple[tuple[Peaks, np.ndarray], np.ndarray]:
        """The ends of its climbs with the sighting that each is, and the invalid share."""
        model, each = self._model, np.arange(len(rows))[:, None]
        climbs, group, dimension = SIDE_BY_SIDE.climbs, SIDE_BY_SIDE.group, model.dimension
        for_scan, for_hops = self._dice.child(number).split(2)
        points = np.concatenate([for_scan.child(i).cube(group, dimension) for i in range(climbs)])
        points = np.broadcast_to(ndtri(points), (len(rows), *points.shape))
        values = model.log_likelihood(rows, points)
        chosen = values.reshape(-1, climbs, group).argmax(2) + group * np.arange(climbs)
        chosen = chosen[each, np.argsort(-values[each, chosen], 1)]
        # The best start goes first, so that the others can stop as soon as they meet its peak.
        first = climbed(
            model, rows, points[each, chosen[:, :1]], self._has_edge, take(known, np.s_[:, :1])
        )
        leaders = Peaks(
            *(np.concatenate([a[:, :2], b], 1) for a, b in zip(known, first, strict=True))
        )
        best = take(leaders, (each, leaders.log_density.argmax(1)[:, None]))

        # Redrawing one or two parameters of the best fit finds a second feature of the same shape.
        axes = for_hops.below(dimension, 2, TILE, 1)
        axes[1, ::2] = axes[0, ::2]
        is_redrawn = (axes == np.arange(dimension)).any(0)
        hops = np.where(is_redrawn, ndtri(for_hops.cube(TILE, dimension)), best.position)
        tried = np.concatenate([points, hops], 1)
        heights = np.concatenate([values, model.log_likelihood(rows, hops)], 1)
        drops = np.maximum(best.log_density - heights - normal_log_density(tried), 0)
        surprise = np.nan_to_num(_squares(best, tried)[:, 0] / (drops + 2.5))
        surprise[each, chosen] = 0
        leaps = np.argpartition(-surprise, SIDE_BY_SIDE.leaps, 1)[:, : SIDE_BY_SIDE.leaps]
        starts = tried[each, np.concatenate([chosen[:, 1:], leaps], 1)]
        if not number:
            starts[:, -1] = finite_or(self._guess, starts[:, -1])
        rest = climbed(model, rows, starts, self._has_edge, leaders)
        ends = Peaks(*(np.concatenate(pair, 1) for pair in zip(first, rest, strict=True)))
        is_sighting = np.arange(climbs + SIDE_BY_SIDE.leaps) < climbs
        return (ends, is_sighting + 0 * each), (values == -np.inf).mean(1)


def climbed(
    model: StackEvaluator,
    rows: np.ndarray,
    origins: np.ndarray,
    has_edge: np.ndarray,
    known: Peaks | None = None,
    arrived: float = SIDE_BY_SIDE.arrived,
) -> Peaks:
    """Levenberg-Marquardt. A climb that meets a known peak ends as a copy of it."""
    count, climbs, dimension = origins.shape
    known = known or _no_peaks(count, 1, dimension)
    owner, identity = np.arange(count).repeat(climbs), np.eye(dimension)
    nothing = Peaks.empty(np, len(owner), dimension)
    trial = origins.reshape(-1, dimension)
    held = Expansion(trial.copy(), nothing.log_density, nothing.position, nothing.root)
    damping, met, active = np.zeros(len(owner)), np.full(len(owner), -1), np.arange(len(owner))
    presses = is_least_squares(model.first) * has_edge
    for _ in range(SIDE_BY_SIDE.steps):
        value, gradient, curvature = model.expansion(rows[owner[active]], trial)
        tried = trial, value + normal_log_density(trial), gradient - trial, curvature + identity
        better = tried[1] > held.value[active]
        for whole, own in zip(held, tried, strict=True):
            whole[active[better]] = own[better]
        z, value, gradient, precision = take(held, active)
        own = np.where(better, damping[active] / 5, damping[active] * 8 + 0.1 * arrived**0.5)
        damping[active], pressing = own, presses * np.maximum(z * (gradient + z), 0)
        precision = precision * (1 + (own[:, None, None] + 1e-12) * identity)
        precision = precision + pressing[..., None] * identity
        move = finite_or(np.linalg.solve(precision, gradient[..., None])[..., 0], 0)
        gain = np.einsum("ci,ci->c", move, gradient)
        limit = np.maximum(1.0, 0.5 * np.abs(z).max(1))
        move = move * np.minimum(1, limit / (np.abs(move).max(1) + 1e-30))[:, None]

        near = take(known, owner[active])
        is_met = _is_within(near, z[:, None], value[:, None])[..., 0]
        is_met &= value[:, None] < near.log_density + _HIGHER
        met[active] = np.where(is_met.any(1), is_met.argmax(1), -1)
        creep = 2e-3 * np.maximum(near.log_density.max(1) - value - 10 - dimension, 0)
        resolution = arrived + np.nan_to_num(creep) + 4 * np.finfo(float_type()).eps * abs(value)
        goes_on = (gain > resolution) & (met[active] < 0)
        trial, active = moved(z[goes_on], move[goes_on], has_edge), active[goes_on]
        if not len(active):
            break
    pressing = presses * np.maximum(held.position * (held.gradient + held.position), 0)
    held = held._replace(precision=held.precision + pressing[..., None] * identity)
    ends = take(known, (owner, met))
    for whole, own in zip(ends, take(held, met < 0).peaks(), strict=True):
        whole[met < 0] = own
    return Peaks(*(x.reshape(count, climbs, *x.shape[1:]) for x in ends))


def _no_peaks(rows: int, slots: int, dimension: int) -> Peaks:
    empty = Peaks.empty(np, rows * slots, dimension)
    return Peaks(*(x.reshape(rows, slots, *x.shape[1:]) for x in empty))


def _squares(peaks: Peaks, positions: np.ndarray) -> np.ndarray:
    """``[row, i, j]``: from peak i to position j, in the sigmas of that peak."""
    whitened = peaks.root.mT @ (positions.mT[:, None] - peaks.position[..., None])
    return np.einsum("rkij,rkij->rkj", whitened, whitened)


def _is_within(peaks: Peaks, positions: np.ndarray, heights: np.ndarray) -> np.ndarray:
    dimension = positions.shape[-1]
    is_near = _squares(peaks, positions) < _SAME_MODE**2 * dimension
    is_level = heights[:, None] > typical_height(peaks.log_density, dimension)[..., None]
    return is_near & is_level & (peaks.log_density > -np.inf)[..., None]


def _merged(
    old: Peaks, sightings: np.ndarray, new: tuple[Peaks, np.ndarray]
) -> tuple[Peaks, np.ndarray, np.ndarray]:
    """The heaviest distinct modes, their sightings, and ln of the mass that found no slot."""
    both = Peaks(*(np.concatenate(pair, 1) for pair in zip(old, new[0], strict=True)))
    hits, each = np.concatenate([sightings, new[1]], 1), np.arange(len(sightings))
    leaders: list[np.ndarray] = []
    log_mass, counts = both.log_mass, []
    is_open = log_mass > -np.inf
    while len(leaders) < sightings.shape[1] or (is_open.any() and len(leaders) < len(hits.T)):
        leader = np.where(is_open, both.log_density, -np.inf).argmax(1)
        own = take(both, (each[:, None], leader[:, None]))
        is_same = is_open & _is_within(own, both.position, both.log_density)[:, 0]
        leaders.append(np.where(is_open.any(1), leader, -1))
        is_same[each, leader] = is_open[each, leader]
        counts.append((hits * is_same).sum(1))
        is_open &= ~is_same
    chosen, counted = np.stack(leaders, 1), np.stack(counts, 1)
    masses = np.where(chosen >= 0, log_mass[each[:, None], chosen], -np.inf)
    order = np.argsort(-masses, 1, kind="stable")
    chosen, counted, masses = (x[each[:, None], order] for x in (chosen, counted, masses))
    kept = np.s_[:, : sightings.shape[1]]
    peaks = take(both, (each[:, None], chosen[kept]))
    heights = np.where(chosen[kept] >= 0, peaks.log_density, -np.inf)
    spilled = log_sum_exp(np.c_[masses[:, sightings.shape[1] :], np.full(len(each), -np.inf)])
    return peaks._replace(log_density=heights), counted[kept], spilled
