"""A user's function, with where it runs and where its calls are kept."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from moped_jax.codes.cache import Cache, Origin
from moped_jax.codes.calls import Failure, Inputs, attempt
from moped_jax.codes.fingerprint import fingerprint
from moped_jax.codes.workers import Workers

Done = Callable[[Inputs, np.ndarray | Failure], None]


@dataclasses.dataclass(eq=False)
class Code:
    function: Callable[[dict[str, Any]], Any]
    size: int
    workers: Workers = dataclasses.field(default_factory=lambda: Workers(None))
    folder: Path | None = None
    max_calls: int | None = None
    calls_others: bool = False
    """Whether its calls are counted by the codes that it calls in turn."""
    _cache: Cache | None = None

    def is_like(self, other: "Code") -> bool:
        """Whether the two may share their calls."""
        one, two = self.function, other.function
        same = one is two or (inspect.ismethod(one) and one == two)
        return same and (self.size, self.folder) == (other.size, other.folder)

    def run(self, points: Sequence[Inputs], done: Done) -> None:
        self.workers.run(functools.partial(attempt, self.function, self.size), points, done)

    def open_cache(self) -> Cache | None:
        """Read the folder anew, and see that it is this function's."""
        if self.folder is not None:
            self._cache = Cache(self.folder, self.size, fingerprint(self.function), self._once)
        return self._cache

    def values(self, points: Sequence[Inputs]) -> list[np.ndarray]:
        """For a mean that is evaluated as it stands, where an exception ends the computation."""
        cache = self._cache or self.open_cache()
        known = {} if cache is None else cache.outputs

        def done(inputs: Inputs, output: np.ndarray | Failure) -> None:
            if isinstance(output, Failure):
                raise output.error("The external function raised an exception")
            if cache is not None:
                cache.add(inputs, output, Origin("", cache.newest + 1))
            known[inputs] = output

        self.run([inputs for inputs in dict.fromkeys(points) if inputs not in known], done)
        return [known[inputs] for inputs in points]

    def _once(self, inputs: Inputs) -> np.ndarray | Failure:
        results = []
        self.run([inputs], lambda _, output: results.append(output))
        return results[0]
