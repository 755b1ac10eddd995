"""The clock of a run: its deadline, and progress bars for long runs that someone is watching."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Self, TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
_DELAY, _TICK = 2.0, 0.5
"""In seconds: before a bar appears, and between its updates."""


def is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


class Clock:
    """A context with a line that names the stage of a run, and ticks even while a step compiles.

    It may be entered again for later work on the result, which has no deadline.
    """

    def __init__(self, shown: bool = False, max_seconds: float | None = None):
        self._shown, self._allowed, self._deadline = shown, max_seconds, math.inf
        self._lines: list[contextlib.ExitStack] = []
        self.stage, self.calls = "tracing the models", 0

    @property
    def is_late(self) -> bool:
        return self.seconds_left <= 0

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def expire(self) -> None:
        """Be late from now on, as when another machine finds that the deadline has passed."""
        self._deadline = -math.inf

    @property
    def has_deadline(self) -> bool:
        return self._deadline < math.inf

    def count_call(self) -> None:
        self.calls += 1

    def track(self, items: Sequence[_Item], description: str) -> Iterable[_Item]:
        return tqdm(items, description, leave=False, delay=_DELAY) if self._shown else items

    def __enter__(self) -> Self:
        if self._allowed is not None:
            self._deadline, self._allowed = time.monotonic() + self._allowed, None
        self._lines.append(line := contextlib.ExitStack())
        if self._shown:
            bar = tqdm(bar_format="{desc} [{elapsed}]", leave=False, delay=_DELAY, miniters=0)
            ended = threading.Event()
            thread = threading.Thread(target=self._tick, args=(bar, ended), daemon=True)
            thread.start()
            for step in (bar.close, thread.join, ended.set):  # they run from last to first
                line.callback(step)
        return self

    def __exit__(self, *_: object) -> None:
        self._lines.pop().close()
        if not self._lines:
            self._deadline, self.stage, self.calls = math.inf, "tracing the models", 0

    def _tick(self, bar: tqdm, ended: threading.Event) -> None:
        while not ended.wait(_TICK):
            calls = f", {self.calls:,} calls" if self.calls else ""
            bar.set_description_str(self.stage + calls, refresh=False)
            bar.update(0)
