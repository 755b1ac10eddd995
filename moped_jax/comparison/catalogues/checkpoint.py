"""A folder that holds a catalogue's finished chunks. The format is in ``docs/file-formats.md``."""

import os
import shutil
import tempfile
import weakref
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.base.archive import read_archive, write_archive
from moped_jax.base.display import some_of
from moped_jax.base.shared_work import ChunkFolder, Results, match
from moped_jax.comparison.catalogues.chunk import ChunkRunner
from moped_jax.core.catalogues.objects import Treatment, arrays_of

_KIND, _CHUNK_KIND, _VERSION = "catalogue", "catalogue chunk", 1


def scratch_folder() -> ChunkFolder:
    """One that is removed with the last result that reads from it."""
    path = tempfile.mkdtemp(prefix="moped-jax-")
    folder = ChunkFolder(Path(path), _CHUNK_KIND, _VERSION)
    weakref.finalize(folder, shutil.rmtree, path, ignore_errors=True)
    return folder


def opened(path: str | os.PathLike, runner: ChunkRunner) -> ChunkFolder:
    """The folder of this very comparison, which is started if it is new."""
    folder = ChunkFolder(Path(path).absolute(), _CHUNK_KIND, _VERSION)
    folder.folder.mkdir(parents=True, exist_ok=True)
    file, settings = folder.folder / "catalogue.npz", _settings_of(runner)
    probes = {f"model/{i}": own.probed() for i, own in enumerate(runner.groups.values())}
    if not file.exists() and folder.is_empty and not (folder.folder / "study.npz").exists():
        write_archive(file, _KIND, _VERSION, {"settings": settings}, probes)
    if not file.exists():
        _refuse(folder, "it is not of a catalogue")
    header, kept = read_archive(file, _KIND, _VERSION)
    if changed := [name for name in settings if header["settings"].get(name) != settings[name]]:
        _refuse(folder, f"it has another {', '.join(changed)}")
    for label, name in zip(probes, runner.groups, strict=True):
        if not match(kept[label], probes[label]):
            _refuse(folder, f"its data, or its likelihood or prior of {name!r}, are others")
    return folder


def confirm(folder: ChunkFolder, chunk: Results, runner: ChunkRunner) -> None:
    """That a chunk was made from the objects as they now stand."""
    if (differs := chunk["digest"] != digests(runner, chunk["rows"])).any():
        names = some_of(runner.contents.labels[chunk["rows"][differs]])
        _refuse(folder, f"it has other data, noise or covariates for {names}")


def digests(runner: ChunkRunner, rows: np.ndarray) -> np.ndarray:
    found: list[int] = []
    contents = runner.contents
    is_used = [name in runner.used for name in contents.own_covariates]
    treatment = Treatment(None if contents.lengths is None else contents.form[0], True)
    for some in np.array_split(rows, -(-len(rows) // 64)):
        arrays = arrays_of(contents, some, treatment)
        arrays["covariates"] = [
            x for x, used in zip(arrays["covariates"], is_used, strict=True) if used
        ]
        parts = [
            np.asarray(x).reshape(len(some), -1).copy().view("u1") for x in jax.tree.leaves(arrays)
        ]
        found += map(zlib.crc32, np.concatenate(parts, 1))
    return np.array(found, np.uint32)


def _settings_of(runner: ChunkRunner) -> dict[str, Any]:
    settings = runner.settings
    return {
        "key": np.asarray(jax.random.key_data(settings.key)).tolist(),
        "list of models": list(runner.groups),
        "number of objects": runner.contents.count,
        "method": settings.method and type(settings.method).__name__,
        "setting of the method": [str(x) for x in jax.tree.leaves(settings.method)],
        "tolerance": settings.tolerance,
        "precision": float_type().name,
    }


def _refuse(folder: ChunkFolder, reason: str) -> None:
    raise ValueError(
        f"{folder.folder} holds a different run: {reason}. Nothing in it was changed. Give another "
        "`checkpoint` folder."
    )
