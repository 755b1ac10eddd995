"""A folder with a file for each call of one function. The format is in ``docs/file-formats.md``."""

import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from moped_jax.base.archive import read_archive, write_archive
from moped_jax.base.inputs import ReliabilityWarning
from moped_jax.codes.calls import Failure, Inputs

_VERSION = 1
_KNOWN_FORMS = 64
"""How many fingerprints of the function are remembered."""
_OF_VALUE, _OF_RANGE = 1e-9, 1e-6
"""How far a repeated call may differ: by these shares of each value and of its range."""


class Origin(NamedTuple):
    """Which run made a call, and how many runs had added to the folder before that one began."""

    run: str
    generation: int


class Cache:
    outputs: dict[Inputs, np.ndarray]
    origins: dict[Inputs, Origin]

    def __init__(self, folder: Path, size: int, fingerprint: str, call: Callable[[Inputs], Any]):
        """Read the folder. If the function looks new to it, ``call`` must repeat one call."""
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"`cache` must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._size, self._fingerprints = folder, size, []
        self.outputs, self.origins, self.repeated, self.newest = {}, {}, 0, 0
        if (path := folder / "function.npz").exists():
            header, _ = read_archive(path, "call cache", _VERSION)
            if header.get("size") != size:
                self._refuse(f"that one returns {header.get('size')} values, not {size}")
            self._fingerprints = list(header.get("fingerprints", []))
        for path in sorted(folder.glob("call-*.npz")):
            self._read(path)
        if fingerprint not in self._fingerprints:
            self._confirm(call)
            self.accept(fingerprint)

    def accept(self, fingerprint: str) -> None:
        """Remember one more form of the function."""
        if fingerprint not in self._fingerprints:
            self._fingerprints = [*self._fingerprints, fingerprint][-_KNOWN_FORMS:]
            header = {"size": self._size, "fingerprints": self._fingerprints}
            write_archive(self._folder / "function.npz", "call cache", _VERSION, header, {})

    def add(self, inputs: Inputs, output: np.ndarray, origin: Origin) -> None:
        name = hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]
        header = {
            "parameters": inputs.signature,
            "run": origin.run,
            "generation": origin.generation,
        }
        arrays = {"inputs": np.array(inputs.numbers, float), "output": output}
        write_archive(self._folder / f"call-{name}.npz", "call", _VERSION, header, arrays)
        self._hold(inputs, output, origin)

    def _hold(self, inputs: Inputs, output: np.ndarray, origin: Origin) -> None:
        self.outputs[inputs], self.origins[inputs] = output, origin
        self.newest = max(self.newest, origin.generation)

    def _read(self, path: Path) -> None:
        try:
            header, arrays = read_archive(path, "call", _VERSION)
            signature = tuple((name, tuple(shape)) for name, shape in header["parameters"])
            inputs, output = Inputs(signature, tuple(arrays["inputs"].tolist())), arrays["output"]
            origin = Origin(header["run"], int(header["generation"]))
        except (ValueError, KeyError, TypeError) as error:
            warnings.warn(f"A call in the cache is left out: {error}", ReliabilityWarning, 2)
            return
        if output.shape != (self._size,):
            self._refuse(f"that one returns {output.size} values, not {self._size}")
        self._hold(inputs, output, origin)

    def _confirm(self, call: Callable[[Inputs], Any]) -> None:
        if not self.outputs:
            return
        finite = {inputs: np.isfinite(output).sum() for inputs, output in self.outputs.items()}
        # A zero would hide whatever multiplies it.
        inputs = max(finite, key=lambda own: (finite[own], np.count_nonzero(own.numbers)))
        kept, now, self.repeated = self.outputs[inputs], call(inputs), 1
        if isinstance(now, Failure):
            self._refuse(f"where that one gave an answer, this one raises {now.summary}")
        outputs = np.nan_to_num(list(self.outputs.values()), posinf=0, neginf=0)
        typical_range = np.subtract(*np.quantile(outputs, [0.75, 0.25], axis=0))
        if not np.isclose(now, kept, _OF_VALUE, _OF_RANGE * typical_range, equal_nan=True).all():
            gap = np.nan_to_num(np.abs(now - kept)).max()
            self._refuse(f"at {inputs} their values differ, by up to {gap:.2g}")

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"The cache {self._folder} holds the calls of another function: {reason}. Nothing in "
            "it was changed. Give another `cache` folder."
        )


def as_folder(cache: Any) -> Path | None:
    if not (cache is None or isinstance(cache, str | os.PathLike)):
        raise TypeError(f"`cache` must be the path of a folder, got {cache!r}.")
    return None if cache is None else Path(cache).expanduser().absolute()
