"""Versioned files of arrays and JSON: a NumPy ``.npz`` with no pickle, written atomically."""

import json
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np


def write_archive(
    path: str | os.PathLike, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Whatever happens, ``path`` holds either its old contents or all of the new."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    text = json.dumps({"format": f"moped-jax {kind}", "version": version, **header})
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with temporary.open("wb") as file:
            _write(file, {"header": text, **arrays})
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(
    path: str | os.PathLike, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind, in a version up to ``newest``."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = os.path.getsize(path)
            arrays = {m.removesuffix(".npy"): _read(archive, m, size) for m in archive.namelist()}
        arrays.pop("allow_pickle", None)  # which release 0.1.0 wrote under NumPy before 2.2
        header = json.loads(str(arrays.pop("header")))
        found, version = header["format"], int(header["version"])
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a moped-jax {kind}, or is damaged ({error}).") from None
    if found != f"moped-jax {kind}":
        raise ValueError(f"{path} is a {found}, not a moped-jax {kind}.")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {newest}. "
            "Upgrade moped-jax."
        )
    return header, arrays


def _write(file: IO[bytes], arrays: dict[str, Any]) -> None:
    # Before NumPy 2.2, numpy.savez cannot be told not to pickle.
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def _read(archive: zipfile.ZipFile, member: str, file_size: int) -> np.ndarray:
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if math.prod(shape) * dtype.itemsize > file_size:  # members are stored uncompressed
            raise ValueError(f"{member} claims more values than the file can hold")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
