"""A user's function, with where it runs and where its calls are kept."""

import collections
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from moped_jax.codes.cache import Cache
from moped_jax.codes.calls import Failure, Inputs, attempt
from moped_jax.codes.workers import Workers

Done = Callable[[Inputs, np.ndarray | Failure], None]


@dataclasses.dataclass(eq=False)
class Code:
    function: Callable[[dict[str, Any]], Any]
    size: int
    workers: Workers = dataclasses.field(default_factory=lambda: Workers(None))
    folder: Path | None = None
    max_calls: int | None = None
    confirm: bool = True
    calls_others: bool = False
    """Whether its calls are counted by the codes that it calls in turn."""
    latest: collections.deque[tuple[Inputs, np.ndarray]] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=256)
    )
    """The last values that it gave as it stands, which after an integration are a posterior's."""

    def is_like(self, other: "Code") -> bool:
        """Whether the two may share their calls."""
        one, two = self.function, other.function
        same = one is two or (inspect.ismethod(one) and one == two)
        options = [(own.size, own.folder, own.confirm) for own in (self, other)]
        return same and options[0] == options[1]

    def run(self, points: Sequence[Inputs], done: Done) -> None:
        self.workers.run(functools.partial(attempt, self.function, self.size), points, done)

    def open_cache(self) -> Cache | None:
        """Read the folder anew."""
        return None if self.folder is None else Cache(self.folder, self.size)
