"""Versioned files of arrays and JSON: a NumPy ``.npz`` with no pickle, written atomically."""

import json
import math
import os
import uuid
import zipfile
from collections.abc import Mapping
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
    return read_any(path, {kind: newest})[1:]


def read_any(
    path: str | os.PathLike, newest: Mapping[str, int]
) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """The same for a file of any of these kinds, with its kind first."""
    wanted = f"moped-jax {' or '.join(newest)}"
    with open(os.fspath(path), "rb") as file:
        try:
            archive, size = zipfile.ZipFile(file), os.path.getsize(path)
            arrays = {m.removesuffix(".npy"): _read(archive, m, size) for m in archive.namelist()}
            arrays.pop("allow_pickle", None)  # which release 0.1.0 wrote under NumPy before 2.2
            header = json.loads(str(arrays.pop("header")))
            found, version = header["format"], int(header["version"])
        except MemoryError:
            raise
        except Exception as error:  # a wrong byte can raise nearly any kind, in zipfile or NumPy
            raise ValueError(f"{path} is not a {wanted}, or is damaged ({error}).") from None
    for kind in newest:
        if found == f"moped-jax {kind}":
            check_version(path, version, newest[kind])
            return kind, header, arrays
    raise ValueError(f"{path} is a {found}, not a {wanted}.")


def check_version(source: Any, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"{source} has format version {version}, but this release reads up to {newest}. "
            "Upgrade moped-jax."
        )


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
        array = np.lib.format.read_array(file, allow_pickle=False)
        if file.read(1):  # the checksum is tested only at the end
            raise ValueError(f"{member} holds more values than it claims")
        return array
