"""A code that is evaluated as it stands, with no emulator. An exception ends the computation."""

import warnings
from collections.abc import Sequence

import numpy as np

from moped_jax.base.inputs import ReliabilityWarning
from moped_jax.emulation.codes.cache import Cache, Origin
from moped_jax.emulation.codes.calls import Failure, Inputs
from moped_jax.emulation.codes.code import Code
from moped_jax.emulation.codes.confirming import UNCONFIRMED, Repeats

_THINNING, _LONGEST_GAP = 16, 256


class Direct:
    """It cannot know where the posterior lies, so it repeats some of whatever the cache answers.

    That is each of the first answers, and then ever fewer, down to one in ``_LONGEST_GAP``.
    """

    def __init__(self, code: Code):
        self._code = code
        self._cache: Cache | None = None
        self.begin()

    def begin(self) -> None:
        """A new computation starts, before which the function may have changed."""
        self._repeats: Repeats | None = None
        self._answered = self._next = 0

    def values(self, points: Sequence[Inputs]) -> list[np.ndarray]:
        known, cache = self._from_cache(points), self._cache

        def done(inputs: Inputs, output: np.ndarray | Failure) -> None:
            if isinstance(output, Failure):
                raise output.error("The external function raised an exception")
            if cache is not None and inputs not in cache.outputs:
                cache.add(inputs, output, Origin("", cache.newest + 1))
                if self._repeats is not None:
                    self._repeats.fresh.add(inputs)
            known[inputs] = output

        self._code.run([inputs for inputs in dict.fromkeys(points) if inputs not in known], done)
        self._code.latest.extend((inputs, known[inputs]) for inputs in points)
        return [known[inputs] for inputs in points]

    def _from_cache(self, points: Sequence[Inputs]) -> dict[Inputs, np.ndarray]:
        if (cache := self._cache or self._code.open_cache()) is None:
            return {}
        if (repeats := self._repeats) is None:
            repeats = self._repeats = Repeats(self._code, cache.outputs, cache)
            cache.added.clear()
        if self._cache is None:  # before anything is added to the folder
            repeats.confirm(repeats.across())
            self._cache = cache
        held, due = [own for own in dict.fromkeys(points) if own in cache.outputs], []
        for inputs in [own for own in held if own not in repeats.fresh]:
            if self._answered == self._next:
                due.append(inputs)
                self._next += min(1 + self._answered // _THINNING, _LONGEST_GAP)
            self._answered += 1
        if repeats.is_exact:
            repeats.confirm(due)
        if due and not self._code.confirm:
            warnings.warn(UNCONFIRMED, ReliabilityWarning, stacklevel=1)
        return {own: cache.outputs[own] for own in held} if repeats.is_exact else {}
