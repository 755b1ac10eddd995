"""Climb with real calls from the points where ln L is higher than the known peaks explain.

A narrow second peak lifts ln L at only one or two calls, and an emulator passes over those as a
ripple. But the slope at such a call leads to the peak.
"""

import numpy as np

from moped_jax.emulation.learning import Learner
from moped_jax.emulation.target import Draws

_LEADS, _STEPS = 2, 5
"""Of each of two kinds, and the most steps of one climb."""
_RIPPLE, _NEW = 0.02, 0.4
"""Shares of its expected drop from the best ln L by which a point may be higher: to be no lead, and
to be on a peak that the emulator lacks."""
_LEAST_DROP = 10.0
_SHORTENINGS = 1.0, 0.4, 0.15


class Leads:
    def __init__(self, learner: Learner):
        self._learner, self._target = learner, learner.target
        self._tried: set[bytes] = set()
        self._is_done = False
        self.unsearched = 0.0
        """How many sigma from the best fit a climb was left for lack of calls, if any was."""

    def follow(self, room: int) -> float | None:
        """The misfit at the best point that is on a new peak, or None if no climb finds any."""
        learner = self._learner
        terms = [own for own in learner.surrogates if own.reading.is_log]
        if self._is_done or not learner.history or all(own.is_quadratic for own in terms):
            return None
        positions, values = (np.concatenate(x) for x in zip(*learner.history, strict=True))
        positions, values = positions[np.isfinite(values)], values[np.isfinite(values)]
        if not len(values):
            return None
        self._top, self._end = values.max(), learner.points + room
        points, frame = self._target.vectors(positions), self._frame()
        is_far = self._top - values > _LEAST_DROP + learner.dimension
        found = []
        for expected in (self._emulated(positions), _paraboloid(points, values)):
            excess = np.where(is_far, self._excess(values, expected), 0)
            order = [i for i in np.argsort(-excess) if bytes(positions[i]) not in self._tried]
            for index in [i for i in order[:_LEADS] if excess[i] > _RIPPLE]:
                self._tried.add(bytes(positions[index]))
                found += self._climb(points[index], values[index], frame)
        self._is_done = not found
        return 2 * max(self._top - max(found), 0) if found else None

    def _frame(self) -> np.ndarray:
        """Rows of steps in the parameters, each about as long as the best peak is wide."""
        learner = self._learner
        points = self._target.vectors(learner.draws.positions)
        offsets = points - points[learner.misfits(learner.draws).argmin()]
        scale = points.std(0) + 1e-300
        near = offsets[np.argsort(np.sum((offsets / scale) ** 2, 1))[: len(points) // 3]] / scale
        _, widths, axes = np.linalg.svd(near - near.mean(0), full_matrices=False)
        return (widths[:, None] * axes * scale)[: learner.draws.positions.shape[1]] / len(
            near
        ) ** 0.5

    def _climb(self, point: np.ndarray, value: float, frame: np.ndarray) -> list[float]:
        """Each step is that to the top of a parabola which is as high as the best peak.

        It counts only if it both gains, and rises further above the emulator. Otherwise it leads to
        a known peak. This gives the ln L at which it ends, if the emulator expected far less there.
        """
        inverse, before = np.eye(len(frame)), None
        excess = self._excess(value, self._emulated(self._target.positions(point[None]))[0])
        start = value
        for _ in range(_STEPS):
            if self._end - self._learner.points < len(frame) + len(_SHORTENINGS):
                self.unsearched = float(np.sqrt(2 * (self._top - value)))
                break
            slope = np.nan_to_num(self._called(point + frame)[1] - value, posinf=0, neginf=0)
            if before is not None:
                inverse = _updated(inverse, before[0], before[1] - slope)
            if not (gain := slope @ inverse @ slope) > 0:
                break
            whole = inverse @ slope * min(2 * (self._top - value) / gain, 1e6)
            for share in _SHORTENINGS:
                positions, (new,) = self._called((point + share * whole @ frame)[None])
                higher = self._excess(new, self._emulated(positions)[0])
                if new > value and higher > max(excess, _RIPPLE):
                    break
            else:
                break
            moved = self._target.vectors(positions)[0]
            before = np.linalg.lstsq(frame.T, moved - point)[0], slope
            point, value, excess = moved, new, higher
            if self._top - value < _LEAST_DROP:
                break
        return [value] if excess > _NEW and value > start else []

    def _called(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their positions and their ln L, which is NaN where the prior allows no call."""
        positions, values = self._target.positions(points), np.full(len(points), np.nan)
        if (is_allowed := self._target.is_allowed(positions)).any():
            self._learner.call(Draws.at(positions[is_allowed]))
            values[is_allowed] = self._learner.history[-1][1]
        return positions, values

    def _emulated(self, positions: np.ndarray) -> np.ndarray:
        return self._target.emulated(self._learner.function, Draws.at(positions))

    def _excess(self, values: np.ndarray | float, expected: np.ndarray) -> np.ndarray:
        expected = np.maximum(expected, self._top - 1e30)
        return (values - expected) / (np.maximum(self._top - expected, 0) + _LEAST_DROP)


def _paraboloid(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At each point, the quadratic that fits the highest of them."""
    weights = (values.max() - values + _LEAST_DROP) ** -2.0
    x = np.c_[np.ones(len(points)), (points - points[values.argmax()]) / (points.std(0) + 1e-300)]
    terms = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    fit = np.linalg.lstsq(weights[:, None] * terms, weights * (values - values.max()))[0]
    return terms @ fit + values.max()


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The inverse of the curvature by BFGS, after a step that lowered the slope by ``change``."""
    if not (bend := step @ change) > 0:
        return inverse
    turn = np.eye(len(step)) - np.outer(step, change) / bend
    return (
        turn @ inverse @ turn.T * bend / (change @ inverse @ change) + np.outer(step, step) / bend
    )
