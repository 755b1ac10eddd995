"""The calls of one function in one run: all are counted, and none is made twice but to confirm."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from moped_jax.emulation.codes.cache import Origin
from moped_jax.emulation.codes.calls import Failure, Inputs, Signature
from moped_jax.emulation.codes.code import Code
from moped_jax.emulation.codes.confirming import ACROSS, AROUND, Repeats

_EARLIER: contextvars.ContextVar[list["Ledger"]] = contextvars.ContextVar("ledgers")
_SAME_POINT = 1e-3
"""Of the gap between the points of a round. Another machine's rounding moves them by less."""


@contextlib.contextmanager
def sharing_calls() -> Iterator[None]:
    """Runs within this start from the calls of those before them, and have one budget."""
    token = _EARLIER.set([])
    try:
        yield
    finally:
        _EARLIER.reset(token)


class Ledger:
    """A run starts from the calls that its cache held when it first began, and those ``before``.

    So a run that is repeated, or resumed, takes the same path, and finds its calls already made.
    If they prove not to be exact, it starts from all of them instead, and so goes on to new points.
    """

    def __init__(self, code: Code, run: str, before: "Ledger | None" = None):
        self.code, self.cache = code, code.open_cache()
        cache, handed_on = self.cache, {}
        if before is not None:  # as a cache would keep them, without the exceptions
            handed_on = {x: own for x, own in before.known.items() if x not in before.failures}
        origins, kept = ({}, {}) if cache is None else (cache.origins, cache.outputs)
        own = [origin.generation for origin in origins.values() if origin.run == run]
        self._origin = Origin(run, min(own, default=1 + (cache.newest if cache else 0)))
        older = [x for x, origin in origins.items() if origin.generation < self._origin.generation]
        self.known: dict[Inputs, np.ndarray] = {x: kept[x] for x in older} | handed_on
        """The output of each call."""
        self.repeats: Repeats = Repeats(code, kept | handed_on, cache)
        self.inherited: set[Inputs] = set(self.known)
        self.allowed: int = ACROSS + 1
        """For repeats. It must not depend on those made, or a resumed run would take a new path."""
        for earlier in (ledgers := _EARLIER.get([])):
            if earlier.code.is_like(code):
                self.known |= earlier.known
                self.repeats, self.inherited = earlier.repeats, earlier.inherited
                self.allowed, self.cache = earlier.allowed, earlier.cache
        ledgers.append(self)
        self._ahead = [x for x, origin in origins.items() if origin.run == run]
        self._twins: dict[Inputs, Inputs] = {}
        self._asked: list[Inputs] = []
        self._has_begun = False
        self.made = self.repeated = 0
        """How often the function was called, and how often that was to confirm a stored call."""
        self.failures: dict[Inputs, Failure] = {}

    @property
    def spent(self) -> int:
        """The calls that count against the budget, whether made now or in an earlier attempt."""
        return len(self.known.keys() - self.inherited) + self._cost(self.allowed)

    @property
    def cost_of_confirming(self) -> int:
        return self._cost(AROUND + 1)

    def begin(self) -> None:
        """Confirm calls across all that is stored, before any is used or added."""
        if not self._has_begun:
            self._confirm(self.repeats.across())
            self._has_begun = True

    @contextlib.contextmanager
    def confirming(self, around: bool) -> Iterator[None]:
        """At its end, confirm the stored calls that were asked for, or else those ``around``."""
        self._asked = []
        yield
        self.allowed += AROUND + 1 if around else len(self._asked)
        self._confirm(self.repeats.around(self._asked) if around else self._asked)

    def outputs(self, points: Sequence[Inputs]) -> np.ndarray:
        """A row for each point. Where the function raises an exception, that is NaN."""
        self.begin()
        self._find_twins(points)
        points, stored = [self._twins.get(own, own) for own in points], self.repeats.stored
        self._asked += points
        self.known |= {x: stored[x] for x in points if x in stored and x not in self.known}
        self.code.run([x for x in dict.fromkeys(points) if x not in self.known], self._record)
        return np.array([self.known[inputs] for inputs in points]).reshape(-1, self.code.size)

    def table(self, signature: Signature) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and outputs of the calls, in an order that does not depend on any worker."""
        self.begin()
        points = sorted(inputs for inputs in self.known if inputs.signature == signature)
        width = sum(int(np.prod(shape)) for _, shape in signature)
        numbers = np.array([inputs.numbers for inputs in points]).reshape(len(points), width)
        return numbers, np.array([self.known[x] for x in points]).reshape(-1, self.code.size)

    def _cost(self, repeats: int) -> int:
        """A noisy code takes two calls for each."""
        return bool(self.inherited) * repeats * (1 if self.repeats.is_exact else 2)

    def _confirm(self, points: Sequence[Inputs]) -> None:
        def count() -> None:
            self.made, self.repeated = self.made + 1, self.repeated + 1

        moved = self.repeats.confirm(points, count)
        if not self.repeats.is_exact:
            self.known = {**self.repeats.stored, **self.known, **moved}
            self.inherited |= self.repeats.stored.keys()

    def _find_twins(self, points: Sequence[Inputs]) -> None:
        """Among the calls that this same run made on a machine whose last digits differ."""
        points = [x for x in dict.fromkeys(points) if x.signature == points[0].signature]
        if len(points) < 2:
            return
        ahead = [x for x in self._ahead if x.signature == points[0].signature]
        if not (ahead := [x for x in ahead if x not in self.known]):
            return
        rows, others = (np.array([x.numbers for x in own]) for own in (points, ahead))
        scale = rows.std(0) + 1e-9 * np.abs(rows).max(0) + 1e-100
        if np.isfinite(rows / scale).all() and np.isfinite(others / scale).all():
            gaps = scipy.spatial.cKDTree(rows / scale).query(rows / scale, [2])[0][:, 0]
            shifts, nearest = scipy.spatial.cKDTree(others / scale).query(rows / scale)
            for index in np.flatnonzero(shifts < _SAME_POINT * gaps):
                self._twins.setdefault(points[index], ahead[nearest[index]])

    def _record(self, inputs: Inputs, output: np.ndarray | Failure) -> None:
        self.made += 1
        if isinstance(output, Failure):
            if output.is_mistake and len(self.failures) == len(self.known):
                raise output.error("The external function raised an exception")
            # It is not kept on disk, as its cause may be a passing one.
            self.failures[inputs], output = output, np.full(self.code.size, np.nan)
        elif self.cache is not None:
            self.cache.add(inputs, output, self._origin)
        self.known[inputs] = output
