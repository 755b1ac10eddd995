"""Progress bars, which show only on long runs that someone is watching."""

import sys
import threading
from collections.abc import Iterable, Sequence
from typing import Self, TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
_DELAY, _TICK = 2.0, 0.5
"""In seconds: before a bar appears, and between its updates."""


def is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


def track(items: Sequence[_Item], description: str, shown: bool) -> Iterable[_Item]:
    return tqdm(items, description, leave=False, delay=_DELAY) if shown else items


class Clock:
    """A line that names the stage of a run, and ticks even while one step compiles."""

    def __init__(self, shown: bool):
        self._shown, self._ended = shown, threading.Event()
        self.stage, self.calls = "tracing the models", 0

    def count_call(self) -> None:
        self.calls += 1

    def __enter__(self) -> Self:
        self._thread = threading.Thread(target=self._tick, daemon=True)
        if self._shown:
            self._bar = tqdm(bar_format="{desc} [{elapsed}]", leave=False, delay=_DELAY, miniters=0)
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._shown:
            self._thread.join()
            self._bar.close()

    def _tick(self) -> None:
        while not self._ended.wait(_TICK):
            calls = f", {self.calls:,} calls" if self.calls else ""
            self._bar.set_description_str(self.stage + calls, refresh=False)
            self._bar.update(0)
