"""Set an emulator against fresh calls of its code, at draws from its own posterior."""

import numpy as np

from moped_jax.comparison.emulation.learning import Learner

_UNSURE_EDGE = 0.25
"""The error that a posterior's share between the calls that work and fail adds to ln Z."""


_MOST_CREDIT = 0.25
"""However well the checks go, a stated error is not scaled by less."""


class Check:
    """The ratio of the two likelihoods is an importance weight, which corrects ln Z."""

    def __init__(self, learner: Learner, temperature: float):
        self._learner, landscape = learner, learner.landscape
        self.draws = learner.drawn_at(temperature)
        margins = learner.margins(self.draws)
        self.edge_error = _UNSURE_EDGE * float(np.mean(np.abs(margins) < 1))
        self._emulated = landscape.emulated(learner.function, self.draws)
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = self._emulated - self.draws.sampled
            # What the summaries of the sampler missed is known at every draw, so costs no call.
            self._sampled = self.draws.sampled + np.median(np.nan_to_num(gaps))
            self._expected = np.where(margins > 0, np.exp(self._emulated - self._sampled), 0)
        self._real, self.misses, self.stated = np.zeros(0), np.zeros(0), np.zeros(0)

    @property
    def count(self) -> int:
        return len(self._real)

    def extend(self, count: int) -> None:
        """With up to so many more calls."""
        learner = self._learner
        if not len((draws := self.draws.take(slice(self.count, self.count + count))).rows):
            return
        outputs, inputs = learner.call(draws), learner.landscape.inputs(draws.positions)
        real = learner.landscape.real(draws, outputs)
        misses = stated = np.zeros(len(real))
        for site, (output, predicted) in enumerate(zip(outputs, learner.predicted(draws), strict=True)):
            with np.errstate(invalid="ignore"):
                changes = np.nan_to_num(output - predicted, posinf=0, neginf=0)
            pulled = np.nan_to_num(learner.metric(site)(changes))
            misses = misses + np.abs(np.sum(changes * pulled, 1))
            stated = stated + learner.surrogates[site].expected_errors(inputs[site])
        self._real, works = np.append(self._real, real), np.isfinite(real)
        self.misses = np.append(self.misses, misses[works])
        self.stated = np.append(self.stated, stated[works])

    @property
    def miss(self) -> float:
        """The emulator's typical distance from the code, in sigma."""
        return float(np.sqrt(np.mean(self.misses))) if len(self.misses) else np.inf

    @property
    def calibration(self) -> float:
        """That distance over the one which the emulator states for itself."""
        if not len(self.misses):
            return 1.0
        return float(np.clip(self.miss / np.sqrt(self.stated.mean() + 1e-12), _MOST_CREDIT, 1e3))

    @property
    def scatter(self) -> float:
        """The standard deviation of the weights."""
        return float(np.std(self._changes, ddof=3)) if self.count > 7 else np.inf

    @property
    def correction(self) -> float:
        """What to add to the emulator's ln Z."""
        ratio = 1 + self._changes.mean() if self.count else 1
        return float(np.log(ratio)) if 0 < ratio < np.inf else 0.0

    @property
    def error(self) -> float:
        ratio = np.exp(self.correction)
        error = np.hypot(self.scatter / np.sqrt(max(self.count, 1)) / ratio, self.edge_error)
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))

    @property
    def _changes(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            weights = np.exp(np.minimum(self._real - self._sampled[: self.count], 100))
            return (weights - self._expected[: self.count]) / self._expected.mean()
