"""Matrices from NumPy's files.

``np.load`` would allocate whatever a header states, and pass over a second array after the first.
"""

import io
import zipfile

import numpy as np
from numpy.lib import format as npy

from moped_jax.readers.files import check_bytes, check_size
from moped_jax.readers.formats import Selector, parsing


def read_npy(content: bytes) -> np.ndarray:
    with parsing(".npy"):
        first_version = npy.read_magic(head := io.BytesIO(content)) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(head)
    if dtype.kind not in "fiu" or len(shape) not in (1, 2) or min(shape) < 1:
        raise ValueError(
            f"the array has shape {shape} and type {dtype}. Save a square matrix of real numbers."
        )
    if len(shape) == 2 and shape[0] == shape[1]:
        check_size(shape[0])
    with parsing(".npy"):
        values = np.frombuffer(content, dtype, offset=head.tell())
        return values.reshape(shape, order="F" if fortran_order else "C").astype(float, order="C")


def read_npz(content: bytes, array: Selector) -> tuple[np.ndarray, str]:
    """The array and its name."""
    with parsing(".npz"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    if not (names := [name[:-4] for name in archive.namelist() if name.endswith(".npy")]):
        raise ValueError("the archive holds no arrays. Save the matrix as text or .npy.")
    # Even a lone square array among others may be a correlation or an inverse.
    name = names[0] if array is None and len(names) == 1 else array
    if name not in names:
        raise ValueError(f"the archive holds the arrays {names}. Choose one with array=.")
    check_bytes((member := archive.getinfo(f"{name}.npy")).file_size)
    with parsing(".npz"), archive.open(member) as stream:
        content = stream.read(member.file_size)
    return read_npy(content), str(name)
