"""Fit the emulator of one reading of a part to the calls that have been made."""

from collections.abc import Callable
from typing import Any

import numpy as np

from moped_jax.emulation.axes import choose_axes
from moped_jax.emulation.boundary import fit_boundary
from moped_jax.emulation.emulator import Emulator
from moped_jax.emulation.pipeline import SlowPart
from moped_jax.emulation.readings import Reading
from moped_jax.emulation.regression import Regression, TrainingSet, regress

Metric = Callable[[np.ndarray], np.ndarray]
"""From rows of changes in a code's output to those rows times the Fisher matrix of the output."""

_MOST_POINTS = 1024
"""The nearest so many calls are fitted, as the cost grows with the cube of their number."""
_TOO_FAR = 1e5
"""A call this many radii from the region says nothing of it, and would cost digits."""
_BLOWN_UP = 20
"""A vector this many times further off than the data and most of the prior is drawn in to that
distance. It is still a hopeless fit, which no smooth function could follow."""
_RANKS = 32, 256
_NEGLIGIBLE = 0.002
"""Directions are kept until the rest hold less than this, in sigma, or than the fit's own error."""
_MOCK_ERRORS = 16
_LEAST_RADIUS = 5.0
_NO_CHANCE, _NO_CHANCE_IF_TIED = 1e20, 1e6
"""A ln L that is this far below the best stands for minus infinity, as -1e30 often does."""
_FLAT_SHARE = 0.1


class Surrogate:
    emulator: Emulator
    regression: Regression

    def __init__(
        self,
        part: SlowPart,
        reading: Reading,
        drawn: np.ndarray,
        parameters: int,
        without: Any = (),
    ):
        """``drawn`` are the part's inputs over the prior of a model with so many parameters.

        It does not learn from the calls at the inputs ``without``.
        """
        self.part, self.reading, known = part, reading, part.ledger.table(part.signature)[0]
        self.axes, inherits = choose_axes(drawn, known, 2 * parameters + 4)
        self.dimension = min(int(np.count_nonzero(np.ptp(drawn, axis=0))), parameters)
        self._foreign = set(map(bytes, [*without, *(() if inherits else known)]))
        self._slots, self._rank = 128 * 2 ** min(2, (self.dimension + 1) // 4), _RANKS[0]
        self._ceiling = 0.0
        self._settings: np.ndarray | None = None

    def outputs(self, inputs: np.ndarray) -> np.ndarray:
        self._foreign -= set(map(bytes, inputs))
        return self.part.outputs(inputs)

    def calls(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their inputs and outputs, and which of them worked.

        An entry that is never finite is one that the model does not use, and is no failure.
        """
        inputs, outputs = self.part.ledger.table(self.part.signature)
        with np.errstate(all="ignore"):
            usable = np.isfinite(self.axes(inputs)).all(1)
        usable &= np.array([bytes(row) not in self._foreign for row in inputs], bool)
        finite = np.isfinite(outputs := self.reading.taken(outputs[usable]))
        works = finite[:, finite.any(0)].all(1) & finite.any(1)
        if self.reading.is_log and works.any():
            works[works] = ~_is_sentinel(outputs[works, 0])
        return inputs[usable], outputs, works

    @property
    def has_floor(self) -> bool:
        """Whether ln L is flat over much of the prior, where it gives no sign of any peak."""
        _, outputs, works = self.calls()
        return bool(np.sum(outputs[works] == outputs[works].min()) > 2 + _FLAT_SHARE * works.sum())

    @property
    def is_quadratic(self) -> bool:
        """Whether each call of ln L is as the others predict, to a hundredth of its drop."""
        drops = self.regression.training.distance
        return bool(np.all(self.regression.left_out() < (0.01 * (drops + 10)) ** 2))

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        return self.reading.taken(self.emulator.predict(inputs))

    def fit(
        self,
        region: np.ndarray,
        metric: Metric,
        reach: float,
        rng: np.random.Generator,
        expected: np.ndarray | None = None,
    ) -> None:
        """To be best at the inputs ``region``, which lie some ``reach`` sigma from the fit.

        ``expected`` are typical values there, if they are known.
        """
        self.axes = self.axes.around(region)
        everywhere, outputs, works = self.calls()
        inputs, outputs = everywhere[works], outputs[works]
        spread = np.minimum(self.axes(region).std(0), 2)
        spread = np.where(spread > 1e-12, spread, 1)
        is_first = self._settings is None
        if expected is None:
            expected = outputs if is_first else self.predict(region)
        origin = np.median(expected, 0)
        changes = _less(outputs, origin)
        is_log = self.reading.is_log
        to_sigma, reach = (np.eye(1), reach**2) if is_log else (_whitening(changes, metric), reach)

        lengths = np.linalg.norm(changes @ to_sigma, axis=1) + 1e-300
        usual = max(np.quantile(lengths, 0.75), _LEAST_RADIUS) if is_first else 0
        self._ceiling = max(self._ceiling, _BLOWN_UP * max(usual, reach))
        changes = changes * np.minimum(self._ceiling / lengths, 1)[:, None]
        values = changes @ to_sigma
        distance = self._distance(values)
        if not is_first:  # a call also matters if the emulator takes it for a good fit
            believed = _less(self.predict(inputs), origin) @ to_sigma
            distance = np.fmin(distance, self._distance(believed))
        radius = self._radius(_less(expected, origin) @ to_sigma, distance)
        rows = np.argsort(distance, kind="stable")[:_MOST_POINTS]
        rows = rows[np.linalg.norm(values[rows], axis=1) < _TOO_FAR * radius]
        training = TrainingSet(self.axes(inputs), values, distance, radius, spread, is_log)
        self.regression = regress(training.take(rows), self._settings)
        self._settings = self.regression.settings
        boundary = None if works.all() else fit_boundary(self.axes(everywhere), works, spread)
        self.emulator = self._packed(changes[rows], origin, rng)._replace(boundary=boundary)

    def _distance(self, values: np.ndarray) -> np.ndarray:
        """From the middle of the region. A higher ln L than there is never remote."""
        return (
            np.maximum(-values[:, 0], 0) if self.reading.is_log else np.linalg.norm(values, axis=1)
        )

    def _radius(self, region: np.ndarray, distance: np.ndarray) -> float:
        """In sigma: enough for most of the region's values, and for the calls that fix a plane."""
        typical, high = np.quantile(np.sum(region**2, 1), [0.5, 0.95]) + 1e-20
        enough = np.sort(distance)[min(len(distance), self.dimension + 3) - 1]
        return max(np.sqrt(np.clip(high, 3 * typical, 30 * typical)), enough)

    def covariance(self, inputs: np.ndarray) -> np.ndarray:
        """Of the emulator's errors at these points, in sigma."""
        return self.regression.covariance(self.axes(inputs))

    def margins(self, inputs: np.ndarray) -> np.ndarray:
        """Positive where the code is thought to work. Between -1 and 1, it is unsure."""
        if (boundary := self.emulator.boundary) is None:
            return np.full(len(inputs), np.inf)
        return np.array([boundary(x) for x in self.axes(inputs)])

    def expected_errors(self, inputs: np.ndarray) -> np.ndarray:
        """The squared errors that the emulator states for itself."""
        return self.emulator.squared_error(self.emulator.features(self.axes(inputs)))

    def _packed(self, changes: np.ndarray, origin: np.ndarray, rng: Any) -> Emulator:
        regression, training = self.regression, self.regression.training
        share = 1 / np.sqrt(1 + training.remoteness)[:, None]
        left, levels, right = np.linalg.svd(share * training.values, full_matrices=False)
        dropped = np.append(np.cumsum(levels[::-1] ** 2)[::-1], 0) / np.sum(share**2)
        errors = regression.left_out()
        typical = np.median(errors[training.distance <= training.radius])
        needed = int(np.sum(dropped > max(_NEGLIGIBLE**2, typical / 2)))
        while self._rank < min(needed, _RANKS[1]):
            self._rank *= 2
        while self._slots < len(changes):
            self._slots *= 2
        room = min(self._rank, len(origin))
        rank = min(room, int(np.sum(levels > 1e-10 * levels[0])))
        basis = (left[:, :rank] / levels[:rank]).T @ (share * changes)
        if self.reading.is_log:  # with the sign of ln L, so that no two errors are taken to cancel
            rank, right, basis = 1, np.eye(1), np.eye(1)

        # The errors of a jackknife: each call is moved by its own error when it is left out.
        # A blow-up far away counts for no more than the region's size, or it would drown the rest.
        sizes = np.minimum(np.sqrt(errors), max(training.radius, _LEAST_RADIUS))
        mock = sizes[:, None] * rng.choice([-1.0, 1.0], (len(errors), _MOCK_ERRORS))
        bumps, trend = regression.weights(np.c_[mock, training.values @ right[:rank].T])
        inputs = training.x.shape[1]
        plane, bent = np.split(trend, [1 + regression.frame.shape[1]])
        pairs, bends = inputs * (inputs + 1) // 2 * self.reading.is_log, regression.bends
        weights = np.r_[
            _padded(bumps, self._slots), _padded(plane, 1 + inputs), _padded(bent, pairs)
        ]
        return Emulator(
            self.axes,
            regression.lengths,
            _padded(regression.centres, self._slots),
            _padded(regression.frame.T, inputs).T,
            _padded(weights[:, _MOCK_ERRORS:].T, room).T,
            self.reading.put(_padded(basis, room)),
            self.reading.put(origin),
            weights[:, :_MOCK_ERRORS],
            _padded(np.ones(rank) / np.sqrt(max(rank, 1)), room),
            np.sqrt(dropped[rank : rank + 1]),
            None,
            None if bends is None else _padded(bends.T, pairs).T,
        )


def _is_sentinel(values: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return values < values.max() - np.where(counts[places] > 1, _NO_CHANCE_IF_TIED, _NO_CHANCE)


def _less(outputs: np.ndarray, origin: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(origin), np.clip(outputs - origin, -1e100, 1e100), 0)


def _whitening(changes: np.ndarray, metric: Metric) -> np.ndarray:
    """A matrix that takes any mixture of these changes to coordinates in sigma."""
    middle, usual, most = np.quantile(np.abs(changes), [0.5, 0.75, 1], axis=0)
    # In the wings of a narrow line an entry has no usual size, and may all but underflow.
    scale: Any = np.where(middle > 1e-6 * usual + 1e-50, usual, most)
    scale = np.where(scale > 1e-150, scale, 1)
    rows = changes / scale
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    _, levels, basis = np.linalg.svd(rows, full_matrices=False)
    basis = basis[levels >= 1e-12 * levels[0]]
    fisher = np.nan_to_num(metric(basis * scale), posinf=0, neginf=0) @ (basis * scale).T
    levels, axes = np.linalg.eigh((fisher + fisher.T) / 2)
    return (basis / scale).T @ axes * np.sqrt(np.abs(levels))


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]))])
