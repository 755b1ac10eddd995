"""Matrices from NumPy's files. Headers are checked first, and nothing is unpickled."""

import io
import math
import zipfile
import zlib
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from moped_jax.readers.files import check_bytes, check_size
from moped_jax.readers.formats import Choice


def read_npy(stream: IO[bytes], length: int) -> np.ndarray:
    # np.load would allocate whatever the header states before it saw that the data are short.
    head = io.BytesIO(stream.read(2**16))
    try:
        first_version = npy.read_magic(head) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(head)
    except (ValueError, SyntaxError, TypeError, TokenError):
        raise ValueError("the .npy header is truncated or damaged. Copy the file again.") from None
    if dtype.kind not in "fiu" or len(shape) not in (1, 2) or min(shape) < 1:
        raise ValueError(
            f"the array has shape {shape} and type {dtype}. Save a square matrix of real numbers."
        )
    if len(shape) == 2 and shape[0] == shape[1]:
        check_size(shape[0])
    needed, present = math.prod(shape) * dtype.itemsize, length - head.tell()
    if needed != present:
        raise ValueError(
            f"shape {shape} needs {needed:,} bytes, but {present:,} follow, so the file is "
            "truncated or holds something more. Copy it again, or save the matrix alone."
        )
    stream.seek(head.tell())
    values = np.frombuffer(stream.read(needed), dtype)
    return values.reshape(shape, order="F" if fortran_order else "C").astype(np.float64, order="C")


def read_npz(content: bytes, array: Choice) -> tuple[np.ndarray, str]:
    """The array and its name."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            if not names:
                raise ValueError("the archive holds no arrays. Save the matrix as text or .npy.")
            # Even a lone square array among others may be a correlation or an inverse.
            name = names[0] if array is None and len(names) == 1 else array
            if name not in names:
                raise ValueError(f"the archive holds the arrays {names}. Choose one with array=.")
            member = archive.getinfo(f"{name}.npy")
            check_bytes(member.file_size)
            with archive.open(member) as stream:
                return read_npy(stream, member.file_size), str(name)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise ValueError(
            f"the .npz archive is truncated or damaged ({error}). Copy the file again."
        ) from None
