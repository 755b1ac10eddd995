"""Set an emulator against fresh calls of its code, at draws from its own posterior."""

from typing import Any

import numpy as np
import scipy

from moped_jax.base.qmc import unit_points
from moped_jax.emulation.learning import Learner

_UNSURE_EDGE = 0.25
"""The error in ln Z for each share of the posterior between calls that work and calls that fail."""
_MOST_CREDIT = 0.25
"""However well the checks go, a stated error is not scaled by less."""
_LEAST_ERROR = 1e-3
"""In sigma. Smaller errors hold so much rounding that another machine would pick other draws by
them, and so find none of its checks in a cache."""
_NO_WEIGHT = 1e5


class Check:
    """The ratio of the two likelihoods is an importance weight, which corrects ln Z.

    An emulator is worst in the tails, which a few plain draws would miss. So draws are picked more
    often where it is less sure, and count for less by the same factor.
    """

    def __init__(self, learner: Learner, temperature: float):
        self._learner, self.draws = learner, learner.drawn_at(temperature)
        margins = learner.margins(self.draws)
        self.edge_error = edge_error(margins)
        emulated = learner.target.emulated(learner.function, self.draws)
        with np.errstate(invalid="ignore", over="ignore"):
            # What the summaries of the sampler missed is known at every draw, so costs no call.
            shift = np.median(np.nan_to_num(emulated - self.draws.log_likelihood))
            self._drawn_by = self.draws.log_likelihood + shift
            self._expected = np.where(margins > 0, np.exp(emulated - self._drawn_by), 0)
        errors = np.maximum(np.diagonal(learner.covariance(self.draws)), 0)
        errors = np.maximum(np.sqrt(errors + learner.scatter(self.draws)), _LEAST_ERROR)
        chances = 0.5 + 0.5 * errors / errors.mean()
        self._discounts = 1 / chances
        self._picks = _evenly(self.draws.positions, chances, learner.rng)
        self._made = 0
        self._real, self._misses, self._in_log, self._stated = np.full((4, len(errors)), np.nan)

    @property
    def count(self) -> int:
        """Of the draws at which the codes were called."""
        return len(np.unique(self._picked))

    @property
    def positions(self) -> np.ndarray:
        """Of those draws."""
        return self.draws.positions[np.unique(self._picked)]

    def extend(self, count: int) -> None:
        """With up to so many more calls."""
        learner, firsts = self._learner, np.sort(np.unique(self._picks, return_index=True)[1])
        new = firsts[firsts >= self._made][:count]
        if not len(new):
            return
        draws = self.draws.take(chosen := self._picks[new])
        outputs, inputs = learner.call(draws), learner.target.inputs(draws.positions)
        self._made = new[-1] + 1  # only now, as time may run out among the calls
        self._real[chosen] = learner.target.real(draws, outputs)
        self._misses[chosen] = self._in_log[chosen] = self._stated[chosen] = 0
        for own in learner.surrogates:
            rows, real = inputs[own.reading.part], own.reading.taken(outputs[own.reading.part])
            with np.errstate(invalid="ignore"):
                changes = np.nan_to_num(real - own.predict(rows), posinf=0, neginf=0)
            # A stand-in for minus infinity is the boundary's miss, and not the fit's.
            changes = np.where(own.reading.is_log & (changes < -_NO_WEIGHT), 0, changes)
            misses = np.abs(np.sum(changes * np.nan_to_num(learner.metric(own)(changes)), 1))
            self._misses[chosen] += misses
            self._in_log[chosen] += misses * own.reading.is_log
            self._stated[chosen] += own.expected_errors(rows)

    @property
    def miss(self) -> float:
        """The emulator's typical distance from the code, in sigma and in ln L together."""
        return self._root_mean(self._misses)

    @property
    def miss_in_log(self) -> float | None:
        """The part of that which is in ln L, if a code gives any."""
        has_log = any(own.reading.is_log for own in self._learner.surrogates)
        return self._root_mean(self._in_log) if has_log else None

    @property
    def calibration(self) -> float:
        """That distance over the one which the emulator states for itself."""
        if not self.count:
            return 1.0
        ratio = self.miss / (self._root_mean(self._stated) + 1e-6)
        return float(np.clip(np.nan_to_num(ratio, nan=1e3), _MOST_CREDIT, 1e3))

    @property
    def scatter(self) -> float:
        """The standard deviation of the weights."""
        return float(np.std(self._changes, ddof=3)) if self.count > 7 else np.inf

    @property
    def correction(self) -> float:
        """What to add to the emulator's ln Z."""
        return float(np.log(self._ratio)) if 0 < self._ratio < np.inf else 0.0

    @property
    def error(self) -> float:
        if (
            not self._ratio > 0
        ):  # the calls agree, but only in that the emulator's peak is not there
            return np.inf
        share = np.sum((np.bincount(self._picked) / max(self._made, 1)) ** 2) or 1
        error = np.hypot(self.scatter * np.sqrt(share) / np.exp(self.correction), self.edge_error)
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))

    @property
    def _ratio(self) -> float:
        return 1 + self._changes.mean() if self.count else 1

    @property
    def _picked(self) -> np.ndarray:
        return self._picks[: self._made]

    @property
    def _changes(self) -> np.ndarray:
        """For each pick, an estimate of the ratio of the two evidences, less one."""
        own, discounts = self._picked, self._discounts[self._picked]
        with np.errstate(all="ignore"):
            weights = np.exp(np.minimum(self._real[own] - self._drawn_by[own], 100))
            changes = (weights - self._expected[own]) / self._expected.mean()
            mean = np.average(changes, weights=discounts)
            return mean + (changes - mean) * discounts / discounts.mean()

    def _root_mean(self, squares: np.ndarray) -> float:
        own = self._picked[np.isfinite(self._real[self._picked])]
        mean = np.average(squares[own], weights=self._discounts[own]) if len(own) else np.inf
        return float(np.sqrt(mean))


def edge_error(margins: np.ndarray, weights: Any = None) -> float:
    """What it adds to the error of ln Z that the edge of the code's domain is not known exactly."""
    return _UNSURE_EDGE * float(np.average(np.abs(margins) < 1, weights=weights))


def _evenly(positions: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Picks with these chances, of which every start leaves no large part of the draws out."""
    centred = np.asarray(positions, float) - positions.mean(0)
    order = scipy.spatial.cKDTree(
        np.linalg.svd(centred, full_matrices=False)[0], leafsize=1
    ).indices
    steps = unit_points(rng.integers(2**32, size=1, dtype=np.uint32), 2048)[:, 0] * chances.sum()
    return order[np.searchsorted(np.cumsum(chances[order])[:-1], steps)]
