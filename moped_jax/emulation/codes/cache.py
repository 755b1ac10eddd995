"""A folder with a file for each call of one function. The format is in ``docs/file-formats.md``."""

import hashlib
import uuid
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from moped_jax.base.archive import read_archive, write_archive
from moped_jax.base.inputs import ReliabilityWarning
from moped_jax.emulation.codes.calls import Inputs

_VERSION = 1


class Origin(NamedTuple):
    """Which run made a call, and how many runs had added to the folder before that one began."""

    run: str
    generation: int


class Cache:
    outputs: dict[Inputs, np.ndarray]
    origins: dict[Inputs, Origin]

    def __init__(self, folder: Path, size: int):
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"`cache` must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._size = folder, size
        self.outputs, self.origins, self.newest = {}, {}, 0
        self._damaged: set[Path] = set()
        self.added: dict[Inputs, Path] = {}
        """By the present computation."""
        if (own := folder / "function.npz").exists():
            header, _ = read_archive(own, "call cache", _VERSION)
            if header.get("size") != size:
                raise self.refusal(f"that one returns {header.get('size')} values, not {size}")
        for path in sorted(folder.glob("call-*.npz")):
            self._read(path)
        if not own.exists():
            write_archive(own, "call cache", _VERSION, {"size": size, "fingerprints": []}, {})

    def add(self, inputs: Inputs, output: np.ndarray, origin: Origin) -> None:
        name = hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]
        header = {
            "parameters": inputs.signature,
            "run": origin.run,
            "generation": origin.generation,
        }
        arrays = {"inputs": np.array(inputs.numbers, float), "output": output}
        if not (path := self._folder / f"call-{name}.npz").exists() or path in self._damaged:
            write_archive(path, "call", _VERSION, header, arrays)
            self.added[inputs] = path
        self._hold(inputs, output, origin)

    def refusal(self, reason: str) -> ValueError:
        """The calls that have just been added are moved out, or the folder would suit neither."""
        advice = "Give another `cache` folder"
        if self.added:
            (aside := self._folder / f"changed-{uuid.uuid4().hex[:8]}").mkdir()
            for inputs, path in self.added.items():
                path.replace(aside / path.name)
                self.outputs.pop(inputs, None)
            advice += f", such as {aside}, which holds the {len(self.added)} new calls"
            self.added.clear()
        return ValueError(
            f"The cache {self._folder} holds the calls of another function: {reason}. None of "
            f"them was changed. {advice}."
        )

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
            self._damaged.add(path)
            return
        if output.shape != (self._size,):
            raise self.refusal(f"that one returns {output.size} values, not {self._size}")
        self._hold(inputs, output, origin)
