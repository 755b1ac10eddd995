"""A user's function, with where it runs and where its calls are kept."""

import abc
import collections
import dataclasses
import functools
import inspect
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from moped_jax.base.progress import Clock
from moped_jax.emulation.codes.cache import Cache
from moped_jax.emulation.codes.calls import Failure, Inputs, OutOfTimeError, attempt
from moped_jax.emulation.codes.workers import Workers

Done = Callable[[Inputs, np.ndarray | Failure], None]


class Recipe(abc.ABC):
    """A function that the library has made, and that knows another which computes the same."""

    @abc.abstractmethod
    def is_like(self, other: Any) -> bool: ...


@dataclasses.dataclass(eq=False)
class Code:
    function: Callable[[dict[str, Any]], Any]
    size: int
    workers: Workers = dataclasses.field(default_factory=lambda: Workers(None))
    folder: Path | None = None
    max_calls: int | None = None
    confirm: bool = True
    clock: Clock = dataclasses.field(default_factory=Clock)
    """That of the run which is calling it."""
    latest: collections.deque[tuple[Inputs, np.ndarray]] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=256)
    )
    """The last values that it gave as it stands, which after an integration are a posterior's."""

    def is_like(self, other: "Code") -> bool:
        """Whether the two may share their calls."""
        one, two = self.function, other.function
        same = one is two or (inspect.ismethod(one) and one == two)
        same = same or (isinstance(one, Recipe) and one.is_like(two))
        options = [(own.size, own.folder, own.confirm) for own in (self, other)]
        return same and options[0] == options[1]

    def run(self, points: Sequence[Inputs], done: Done) -> None:
        """No call starts once the clock is late. Those under way end, and then this raises."""
        left = set(points)

        def ended(inputs: Inputs, output: np.ndarray | Failure | None) -> None:
            if output is not None:
                left.discard(inputs)
                self.clock.count_call()
                done(inputs, output)

        # It goes with the task, since a call in an executor's queue cannot always be cancelled.
        deadline = time.time() + self.clock.seconds_left
        task = functools.partial(attempt, self.function, self.size, deadline)
        self.workers.run(task, points, ended)
        if left:
            self.clock.expire()
            raise OutOfTimeError

    def open_cache(self) -> Cache | None:
        """Read the folder anew."""
        return None if self.folder is None else Cache(self.folder, self.size)
