"""Long runs in chunks, which a folder keeps and the processes of ``jax.distributed`` share."""

import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.backend.hosts import from_all_processes
from moped_jax.base.archive import read_archive, write_archive
from moped_jax.base.progress import Clock

Results = dict[str, np.ndarray]
"""Arrays with a row for each realisation or object."""


class ChunkFolder:
    """Each file is named by the number of its first row."""

    def __init__(self, folder: Path, kind: str, version: int):
        self.folder, self._kind, self._version = folder, kind, version

    def __iter__(self) -> Iterator[tuple[int, Results]]:
        """The finished chunks with their starts, from the first row up to any gap."""
        start = 0
        while self._path(start).exists():
            yield start, (chunk := self.read(start))
            start += length_of(chunk)

    def __deepcopy__(self, memo: Any) -> "ChunkFolder":
        return self

    @property
    def is_empty(self) -> bool:
        return not any(self.folder.glob("chunk-*.npz"))

    def read(self, start: int) -> Results:
        return read_archive(self._path(start), self._kind, self._version)[1]

    def write(self, start: int, columns: Results) -> None:
        write_archive(self._path(start), self._kind, self._version, {}, columns)

    def _path(self, start: int) -> Path:
        return self.folder / f"chunk-{start:012d}.npz"


def new_chunks(
    run: Callable[[np.ndarray], Results], starts: range, clock: Clock, noun: str
) -> Iterator[tuple[int, Results]]:
    """Each process runs its share of the rows of each chunk, and gets them all."""

    def share_of(chunk: np.ndarray) -> Callable[[], list[Results]]:
        rows = np.array_split(chunk, jax.process_count())[jax.process_index()]
        return lambda: [run(rows)] if len(rows) else []

    for start in clock.track(starts, noun):
        end = min(start + starts.step, starts.stop)
        clock.stage = f"{noun} {start + 1:,} to {end:,} of {starts.stop:,}"
        yield start, concatenated(in_all_processes(share_of(np.arange(start, end))))


def in_all_processes(work: Callable[[], list[Results]]) -> list[Results]:
    """Run ``work`` in each process, and give every one all the results, in process order.

    If any process fails, all of them raise, rather than wait for it for ever.
    """
    if jax.process_count() == 1:
        return work()
    buffer, failure = io.BytesIO(), None
    try:
        if parts := work():
            np.savez(buffer, **concatenated(parts))  # type: ignore[arg-type]
    except Exception as error:
        failure = error
    # As bytes, because JAX would round float64 results where its own precision is float32.
    message = np.frombuffer(buffer.getvalue(), np.uint8)
    lengths = from_all_processes(np.int32(-1 if failure else len(message)))
    if failure:
        raise failure
    if lengths.min() < 0:
        raise RuntimeError(f"The run failed in process {lengths.argmin()}. See its error.")
    messages = from_all_processes(np.pad(message, (0, lengths.max() + 1 - len(message))))
    pairs = zip(messages, lengths, strict=True)
    return [dict(np.load(io.BytesIO(data[:length].tobytes()))) for data, length in pairs if length]


def concatenated(parts: list[Results]) -> Results:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def length_of(columns: Results) -> int:
    return len(next(iter(columns.values())))


def match(kept: np.ndarray, own: Any) -> bool:
    """Whether these differ by no more than the rounding of another machine could explain."""
    closeness = 1e-9 if float_type() == np.float64 else 1e-4
    sizes = np.abs(kept[np.isfinite(kept)])
    floor = closeness * np.median(sizes) if sizes.size else 0
    return kept.shape == np.shape(own) and np.allclose(kept, own, closeness, floor, equal_nan=True)
