"""Learn a slow model's emulator from the prior inwards, and check it on fresh calls.

The likelihood is first divided by a temperature, so that the posterior fills the prior. Each round
calls the code where the emulator is least sure within that posterior. The temperature falls only
when no region that it drops could be a good fit that the emulator has got wrong. That is the
search for other modes, and it uses the whole vector of every call.

An error in ln L itself matters less where the fit is worse. It enters all this as the error in a
prediction that would be as likely to hide a good fit.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.qmc import numbered_key
from moped_jax.emulation.neighbourhood import gaps_between, neighbourhood_of
from moped_jax.emulation.surrogate import Metric, Surrogate
from moped_jax.emulation.target import DRAWS, Draws, SlowTarget
from moped_jax.models.emulated import probes_of

_FASTEST_COOLING = 30
_CAUTION = 4.0
"""A point may be a good fit if its misfit is within so many of the emulator's errors."""
_CAUTION_IN_LOG = 4.0
"""With this, it may be one if its ln L is within 8 errors of the best."""
_ROWS_AT_ONCE = 16
_LENIENT = -1.5
"""While it learns, an emulator is defined to a little beyond the calls that have failed."""
_LEAST_REACH = 0.35
"""In widths of the prior. The scan is coarser than this, so a nearer point is nothing new."""
_REFERENCES = 3
"""At how many points the Fisher matrix of a code's output is averaged."""


class Learner:
    """The state of the search: the emulators, a temperature, and draws from their posterior."""

    function: Any = None
    """The model's function with the emulators in it."""

    def __init__(self, target: SlowTarget, key: Array, room: Callable[[], int]):
        """``room`` tells at how many more points the codes may be called."""
        self.target, self.room, self._key = target, room, key
        self._keys_made = itertools.count()
        self.rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.temperature, self.draws = np.inf, target.prior_draws(self._new_key())
        parts, drawn = target.pipeline.parts, target.inputs(self.draws.positions)
        self.surrogates = [
            Surrogate(parts[own.part], own, drawn[own.part], target.model.prior.dimension)
            for own in target.readings()
        ]
        self.has_predictions = not all(own.reading.is_log for own in self.surrogates)
        self.history: list[tuple[np.ndarray, np.ndarray]] = []
        """If a code gives ln L: the positions of each round of calls, and the first row's ln L."""
        self.dimension = max(1, *(surrogate.dimension for surrogate in self.surrogates))
        self.scanned = self.points = 0
        """How many points the scan took, and how many have been asked for in all."""

    def call(self, draws: Draws) -> list[np.ndarray]:
        """Each part's outputs."""
        self.points += len(draws.rows)
        outputs = list(
            {own.reading.part: x for own, x in self._each(Surrogate.outputs, draws)}.values()
        )
        if outputs and any(own.reading.is_log for own in self.surrogates):
            values = self.target.real(Draws.at(draws.positions), outputs)
            self.history.append((draws.positions, values))
        return outputs

    def scan(self) -> None:
        """Spread calls over the prior, where none has been made, until enough have worked."""
        wanted = 4 * self.dimension + 6
        # ln L alone shows a second peak only to the points that fall on its slopes.
        size = self.dimension
        usual = 6 * size + 8 if self.has_predictions else size * min(5 * size + 4, 32)
        batch = min(max(min(usual, self.room() // 3), wanted), DRAWS)
        covered = np.all([x for _, x in self._each(_is_covered, self.draws.take(slice(batch)))], 0)
        covered &= self.has_predictions  # other calls have no position, so can give no lead
        self.scanned = batch
        self.call(self.draws.take(np.flatnonzero(~covered)[: self.room()]))
        while (lacking := wanted - min(own.calls()[2].sum() for own in self.surrogates)) > 0:
            count = min(max(lacking, 4), self.room(), DRAWS - self.scanned)
            if count <= 0:
                break
            self.call(self.draws.take(slice(self.scanned, self.scanned + count)))
            self.scanned += count

    def call_among(self, given: np.ndarray) -> None:
        """Call where the user's samples lie. They may be wrong, so the search still goes on."""
        positions = self.target.allowed(self.target.positions(given))
        count = min(self.dimension + 4, self.room() // 4, len(positions))
        self.call(Draws.at(self.rng.permutation(positions)[:count]))

    def fit(self) -> None:
        """Refit the emulators to all calls, to be best where the present draws lie."""
        inputs = self.target.inputs(self.draws.positions)
        misfits = np.zeros(1) if self.function is None else self.misfits(self.draws)
        reach = np.sqrt(np.median(np.append(misfits[np.isfinite(misfits)], 0)))
        metrics = [self.metric(own) for own in self.surrogates]
        for own, metric in zip(self.surrogates, metrics, strict=True):
            own.fit(inputs[own.reading.part], metric, reach, self.rng)
        self.function = self.joined(_LENIENT, is_gated=False)

    def joined(self, edge: float = 0.0, is_gated: bool = True) -> Snapshot:
        def output(part: int, inputs: Array) -> Array:
            own = [s.emulator for s in self.surrogates if s.reading.part == part]
            return functools.reduce(operator.add, [x.output(inputs, edge, is_gated) for x in own])

        parts = range(len(self.target.pipeline.parts))
        return self.target.pipeline.joined([functools.partial(output, part) for part in parts])

    def metric(self, surrogate: Surrogate) -> Metric:
        if (reading := surrogate.reading).is_log:
            return lambda changes: changes
        if self.function is not None:
            better_half = np.linspace(0, DRAWS // 2, _REFERENCES).astype(int)
            at = self.draws.take(np.argsort(self.misfits(self.draws))[better_half])
            pairs = self._each(Surrogate.predict, at)
        else:
            at, calls = self.draws.take(slice(_REFERENCES)), [s.calls() for s in self.surrogates]
            values = [np.resize(y[works], (_REFERENCES, y.shape[1])) for _, y, works in calls]
            pairs = list(zip(self.surrogates, values, strict=True))
        outputs = [np.zeros((_REFERENCES, part.size)) for part in self.target.pipeline.parts]
        for own, value in pairs:
            outputs[own.reading.part] += own.reading.put(value)
        whole = functools.partial(self.target.metric, reading.part, at, outputs)
        return lambda changes: reading.taken(whole(reading.put(changes)))

    @property
    def is_blind(self) -> bool:
        """Whether its calls could give no sign of another good fit."""
        is_flat = not self.has_predictions and any(own.has_floor for own in self.surrogates)
        return is_flat or any(own.reading.is_blind for own in self.surrogates)

    def drawn_at(self, temperature: float) -> Draws:
        """From the emulator's posteriors, for a choice of the rows."""
        if np.isinf(temperature):
            return self.target.prior_draws(self._new_key())
        count = len(self.target.observed)
        # Pilots come with the outlying ones first, which are so chosen the most often.
        chances = np.where(np.arange(count) < _ROWS_AT_ONCE, count / _ROWS_AT_ONCE, 1)
        rows = self.rng.choice(count, min(count, _ROWS_AT_ONCE), False, chances / chances.sum())
        draws = self.target.draws(self.function, self.draws, rows, temperature, self._new_key())
        return draws.take(self.rng.permutation(len(draws.rows)))

    def misfits(self, draws: Draws) -> np.ndarray:
        """How much worse each draw fits than the best of its row, as a chi-squared."""
        values = self.target.emulated(self.function, draws)
        best = np.full(len(self.target.observed), -np.inf)
        np.maximum.at(best, draws.rows, values)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(2 * (best[draws.rows] - values), nan=np.inf, posinf=np.inf)

    def covariance(self, draws: Draws) -> np.ndarray:
        pairs = self._each(Surrogate.covariance, draws)
        return np.sum([x * np.outer(*[self._worth(own, draws)] * 2) for own, x in pairs], 0)

    def scatter(self, draws: Draws) -> np.ndarray:
        """The squared errors that the emulators put down to the codes' own noise."""
        return np.sum(
            [s.regression.scatter * self._worth(s, draws) ** 2 for s in self.surrogates], 0
        )

    def margins(self, draws: Draws) -> np.ndarray:
        return np.min([x for _, x in self._each(Surrogate.margins, draws)], 0)

    def _worth(self, surrogate: Surrogate, draws: Draws) -> np.ndarray:
        """How many sigma one unit of its error counts for, at each draw."""
        if not surrogate.reading.is_log:
            return np.ones(len(draws.rows))
        return 1 / np.sqrt(np.maximum(self.misfits(draws) / _CAUTION_IN_LOG**2, 1))

    def cool(self, floor: float, by_force: bool) -> float:
        """Lower the temperature if that is safe, and draw anew.

        If it is not safe but done ``by_force``, this gives the typical misfit, in sigma. Else zero.
        """
        misfits, unsafe = self.misfits(self.draws), 0.0
        if self.temperature > floor and (finite := np.isfinite(misfits)).any():
            # What looks like noise may be detail that is not yet resolved, so it counts as error.
            errors = np.diagonal(self.covariance(self.draws)) + self.scatter(self.draws)
            # Near a call that the others did not foresee, the jackknife's error is the larger.
            typical = np.median(misfits[finite])
            stated = self._each(Surrogate.expected_errors, self.draws)
            local = np.sum([x * self._worth(own, self.draws) ** 2 for own, x in stated], 0)
            errors = np.maximum(errors, local * (misfits < 2 * typical))[finite]
            misfits = misfits[finite]
            present = min(self.temperature, max(typical / self.dimension, floor))
            coolest = max(present / _FASTEST_COOLING, floor)
            doubtful = np.where(_CAUTION**2 * errors > misfits, misfits, 0)
            safe = max(np.quantile(doubtful, 0.99) / (self.dimension + 2), coolest)
            if safe <= max(present / 2, floor):
                self.temperature = safe
            elif by_force:
                self.temperature, unsafe = coolest, float(np.sqrt(max(typical, 1)))
        elif by_force:
            self.temperature = floor
        self.draws = self.drawn_at(self.temperature)
        return unsafe

    def warm(self, misfit: float) -> None:
        """Raise the temperature again, to take in a new peak that has been seen at this misfit."""
        self.fit()
        self.temperature = max(_FASTEST_COOLING * self.temperature, misfit)
        self.draws = self.drawn_at(self.temperature)

    def most_telling(self, count: int, evenly: bool) -> Draws:
        """The draws at which calls would teach the most: the unsure, and those near an edge."""
        margins, misfits = np.abs(self.margins(self.draws)), self.misfits(self.draws)
        unsure = np.flatnonzero(margins < 1)
        on_edge = min(len(unsure), count // 2)
        nearest = unsure[np.argsort(margins[unsure])[: max(on_edge, len(unsure) // 3)]]
        chosen = list(self.rng.choice(nearest, on_edge, False))
        scale = 1 / np.sqrt(misfits + np.median(misfits[np.isfinite(misfits)]) + 1e-30)
        scale = np.isfinite(misfits) * 1.0 if evenly else scale
        covariance = self.covariance(self.draws) * np.outer(scale, scale)
        noise = self.scatter(self.draws) * scale**2
        for step in range(count):
            if step >= len(chosen):
                variances = np.diagonal(covariance).copy()
                variances[chosen] = -np.inf
                chosen.append(np.argmax(variances))
            column = covariance[chosen[step]]
            if (variance := column[chosen[step]] + noise[chosen[step]]) > 0:
                covariance = covariance - np.outer(column, column) / variance
        return self.draws.take(np.array(chosen, int))

    def calibrate(self, factor: float, least: float) -> None:
        """Scale the errors that the emulators state, and add one that they have everywhere."""
        for own in self.surrogates:
            own.emulator = own.emulator._replace(
                error_weights=factor * own.emulator.error_weights,
                least_error=np.hypot(factor * own.emulator.least_error, least),
            )

    def confine(self) -> None:
        """Let the emulators know the prior that was searched, as they may meet another."""
        target = self.target
        # With the probes among them, this very prior can never seem to reach beyond itself.
        probes = target.allowed(probes_of(target.model.prior))
        positions = np.concatenate([probes, target.prior_draws(self._new_key()).positions])
        drawn = target.inputs(positions)
        for own in self.surrogates:
            points = own.axes(drawn[own.reading.part])
            reach = max(1.5 * np.quantile(gaps_between(points), 0.99), _LEAST_REACH)
            own.emulator = own.emulator._replace(searched=neighbourhood_of(points, reach))

    def _each(
        self, method: Callable[[Surrogate, np.ndarray], np.ndarray], draws: Draws
    ) -> list[tuple[Surrogate, np.ndarray]]:
        if not len(draws.rows):
            return []
        inputs = self.target.inputs(draws.positions)
        return [(own, method(own, inputs[own.reading.part])) for own in self.surrogates]

    def _new_key(self) -> Array:
        return numbered_key(self._key, next(self._keys_made))


def _is_covered(surrogate: Surrogate, inputs: np.ndarray) -> np.ndarray:
    """Whether each point lies among earlier calls, and nearer to one than to the other points."""
    own, earlier = surrogate.axes(inputs), surrogate.axes(surrogate.calls()[0])
    if not len(earlier):
        return np.zeros(len(own), bool)
    return neighbourhood_of(earlier, float(np.median(gaps_between(own)))).holds(own)
