"""A folder that holds a study's finished chunks. The format is in ``docs/saved-files.md``."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from moped_jax.archive import read_archive, write_archive
from moped_jax.studies.plan import Columns

_VERSION = 1


class Checkpoint:
    def __init__(self, folder: str | os.PathLike, settings: dict[str, Any], signature: np.ndarray):
        """Open the folder of this very study, or start it."""
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        identity = self.folder / "study.npz"
        if not identity.exists() and not any(self.folder.glob("chunk-*.npz")):
            write_archive(identity, "study", _VERSION, {"settings": settings}, {"probe": signature})
        header, arrays = read_archive(identity, "study", _VERSION)
        changed = [
            name for name, value in settings.items() if header["settings"].get(name) != value
        ]
        closeness = 1e-9 if settings["precision"] == "float64" else 1e-4
        same_size = arrays["probe"].shape == signature.shape
        if not changed and not (
            same_size and np.allclose(arrays["probe"], signature, closeness, 0)
        ):
            changed = ["models, priors, noise or true parameters"]
        if changed:
            raise ValueError(
                f"{self.folder} holds a different study: it has other {', '.join(changed)}. "
                "Nothing in it was changed. Give another `checkpoint` folder."
            )

    def read(self) -> list[Columns]:
        """The finished chunks, from the first realisation up to any gap."""
        chunks, done = [], 0
        while self._path(done).exists():
            chunks.append(read_archive(self._path(done), "study chunk", _VERSION)[1])
            done += len(chunks[-1]["full/0"])
        return chunks

    def write(self, start: int, columns: Columns) -> None:
        write_archive(self._path(start), "study chunk", _VERSION, {}, columns)

    def _path(self, start: int) -> Path:
        return self.folder / f"chunk-{start:012d}.npz"
