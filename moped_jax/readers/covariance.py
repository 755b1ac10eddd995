"""Covariance matrices: which reader takes a file, and what its names say of the matrix."""

import contextlib
import os
import re
import warnings
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

from moped_jax.noise.checks import IF_MARGINALISED, upper_cholesky
from moped_jax.readers.arrays import read_npy, read_npz
from moped_jax.readers.cells import lines
from moped_jax.readers.files import FilePath, decode, naming, read_bytes
from moped_jax.readers.fits import read_fits_matrix
from moped_jax.readers.formats import Selector, binary_format, choose, refuse_options, text_format
from moped_jax.readers.layouts import arrange, checked
from moped_jax.readers.lists import could_be_list
from moped_jax.readers.numerals import check_decimal
from moped_jax.readers.raw_matrix import RawMatrix, read_raw_matrix
from moped_jax.readers.raw_table import RawTable
from moped_jax.readers.records import Records, find_records, readings
from moped_jax.readers.sacc_files import read_sacc_covariance
from moped_jax.readers.spreadsheets import read_sheet
from moped_jax.readers.triangles import filled_half
from moped_jax.readers.typed_text import read_typed_text

_INVERSE = re.compile(
    r"(?<![a-z])(inv(erse|erted)?|c(ov)?inv|i(nv(erse)?)?_?(cov|var)[a-z]*|fisher)(?![a-z])"
    r"|(?<![a-z])(?<!double.)(?<!single.)(?<!full.)precision(?![a-z]| *[=:] *\d)|\bc(ov)?\^[{(]?-1",
    re.IGNORECASE,
)


def read_covariance(
    path: FilePath,
    *,
    array: str | int | None = None,
    decimal: str | None = None,
    packed: str | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    inverse: bool | None = None,
) -> np.ndarray:
    """Read a covariance, gzipped or not.

    The file may be text, ``.npy``, ``.npz``, Fortran records, or any that ``read_table`` takes. It
    may hold a square matrix, its size and then its values, one triangle, or a list whose rows
    start with two indices. NaN, infinity, a negative variance and an asymmetry over 0.01 in
    correlation are refused.

    A square with zeros in one half needs ``packed``, as it could be a Cholesky factor, unless it is
    in Fortran records. Three rows of three numbers that could be a list or a matrix need the size
    on a line above them. In FITS, a lone extension called COV, COVMAT or COVARIANCE is chosen.

    Args:
        path: The file. Its format and layout are told from its contents, not its name.
        array: The array, extension, sheet, table or record to take from a file that holds several.
        decimal: ``"."`` or ``","``, where the file leaves a number such as ``1,234`` in doubt.
        packed: ``"upper"`` or ``"lower"``, if the file holds that triangle, row by row.
        columns: The column that holds the values, by its name or its number from 0, where a list
            or a table has several. The values of a sequence of columns are added.
        inverse: Whether the file holds the inverse of the covariance, which is then inverted.
            ``False`` returns the matrix as it stands, whatever the file calls it.

    Returns:
        A float64 array of shape ``(n, n)``. Asymmetry from rounding is left as it is.

    Raises:
        ValueError: The file is damaged or ambiguous. The message gives the line and the fix.
        ImportError: The format needs an extra. The message gives the command that installs it.

    Examples:
        >>> np.savetxt("triangle.txt", [4.0, 1.0, 9.0])
        >>> mj.read_covariance("triangle.txt", packed="upper")
        array([[4., 1.],
               [1., 9.]])
    """
    check_decimal(decimal)
    if packed not in (None, "upper", "lower"):
        raise ValueError(f'`packed` must be "upper", "lower" or None, got {packed!r}.')
    if inverse not in (None, True, False):
        raise ValueError(f"`inverse` must be True, False or None, got {inverse!r}.")
    chosen = [columns] if isinstance(columns, str | int | np.integer) else columns
    if chosen is not None and not 0 < len(set(chosen)) == len(chosen):
        raise ValueError(f"`columns` must name one or more different columns, got {columns!r}.")
    with naming(path):
        matrix, name, remarks = _read(path, array, decimal, packed, chosen)
        if inverse is None:
            _check_not_inverse(path, name, remarks)
        return _inverted(matrix) if inverse else matrix


def _read(
    path: FilePath,
    array: Selector,
    decimal: str | None,
    packed: str | None,
    columns: Sequence[Selector] | None,
) -> tuple[np.ndarray, str, str]:
    """The matrix, the name that a format gives it, and any freer words that stand beside it."""
    content = read_bytes(path)
    kind = binary_format(content)
    source: np.ndarray | RawTable | RawMatrix
    name = remarks = ""
    if kind == "FITS" or (kind == "SACC FITS" and array is not None):
        source, name = read_fits_matrix(content, array)
    elif kind in ("SACC FITS", "SACC HDF5"):
        refuse_options(kind, array=array, packed=packed, columns=columns)
        return checked(read_sacc_covariance(content, kind)), "", ""
    elif kind == "xlsx":
        text, name = read_sheet(content, array, "array", decimal)
        source = read_raw_matrix(text, decimal, separator="\t")
        remarks = _heading(source)
    elif kind == "zip":
        source, remarks = read_npz(content, array)
    elif kind == "npy":
        refuse_options(".npy", array=array)
        source = read_npy(content)
    elif records := find_records(content):
        return _from_records(records, array, packed, columns), "", ""
    else:
        text = decode(content)
        kind = text_format(text)
        # A matrix under a header is often plain text too, which needs no astropy.
        if kind not in ("VOTable", "MRT"):
            with contextlib.suppress(ValueError) if kind else contextlib.nullcontext():
                refuse_options("text", array=array)
                raw = read_raw_matrix(text, decimal)
                return arrange(raw, packed, columns), "", _heading(raw)
        assert kind is not None
        source = read_typed_text(kind, text, path, array, "array")
        name = source.name
    if isinstance(source, RawTable):
        source, columns, used = _from_columns(source.arrays, columns)
        name = f"{name} {used}".strip()
    raw = source if isinstance(source, RawMatrix) else RawMatrix.of(source)
    return arrange(raw, packed, columns), name, remarks


def _heading(raw: RawMatrix) -> str:
    above = takewhile(lambda line: line.number < raw.start, lines(raw.text))
    return " ".join(line.text for line in above)


def _from_columns(
    arrays: dict[str, np.ndarray], columns: Sequence[Selector] | None
) -> tuple[RawMatrix, Sequence[Selector] | None, str]:
    """A table's numbers, what is left to choose among them, and the names of those used."""
    names, asked = list(arrays), columns or [None]
    numeric = {n: name for n, name in enumerate(names) if arrays[name].dtype.kind in "fiu"}
    vectors = {n: name for n, name in numeric.items() if arrays[name].ndim > 1}
    if len(numeric) > 1 and not vectors:
        labels = list(numeric.values())
        raw = RawMatrix.of(np.column_stack([arrays[name] for name in labels]), labels)
        if could_be_list(raw) and (columns or len(raw.widths) != len(labels)):
            values = {n: name for n, name in numeric.items() if name in labels[2:]}
            used = [names[choose(values, each, "value column", "columns")] for each in asked]
            return raw, used, " ".join(used)
        if columns is None:
            return raw, None, ""
    offered = numeric if columns else vectors or numeric
    used = [names[choose(offered, each, "column", "columns")] for each in asked]
    if len({arrays[name].shape for name in used}) > 1:
        raise ValueError(f"the columns {used} differ in shape, so they cannot be added.")
    return RawMatrix.of(np.sum([arrays[name] for name in used], axis=0)), None, " ".join(used)


def _from_records(
    records: Records, array: Selector, packed: str | None, columns: Sequence[Selector] | None
) -> np.ndarray:
    refuse_options("Fortran", columns=columns)
    matrices, errors = [], []
    for raw in readings(records, array):
        size = round(len(raw.values) ** 0.5)
        # LAPACK needs one triangle of a symmetric matrix, so Fortran programs fill only that.
        is_square = size**2 == len(raw.values)
        half = filled_half(raw.values.reshape(size, size), zeros=True) if is_square else None
        try:
            matrices.append(arrange(raw, packed or half, None))
        except ValueError as error:
            errors.append(error)
    if len(matrices) > 1:
        # Read in the wrong precision, numbers with few digits have zeros between them.
        matrices = [matrix for matrix in matrices if matrix.diagonal().all()]
    if len(matrices) == 1:
        return matrices[0]
    if errors:
        raise min(errors, key=lambda error: "packed=" not in str(error))
    raise ValueError(
        "the record makes sense both in single and in double precision. Load it with "
        "scipy.io.FortranFile."
    )


def _check_not_inverse(path: FilePath, name: str, remarks: str) -> None:
    """A matrix's own name stops the reading. Words near it may mean something else."""
    fix = "Pass inverse=True to invert it, or inverse=False to take it as it stands."
    if _INVERSE.search(name):
        raise ValueError(f"the matrix is called {name!r}, so it may be an inverse. {fix}")
    if match := _INVERSE.search(f"{remarks} {Path(path).name}"):
        warnings.warn(
            f"{os.fspath(path)}: {match[0]!r} suggests that this is the inverse of a covariance. "
            + fix,
            stacklevel=3,
        )


def _inverted(precision: np.ndarray) -> np.ndarray:
    symmetric = (precision + precision.T) / 2
    try:
        with jax.enable_x64(True):
            upper = np.asarray(upper_cholesky(symmetric, "precision", IF_MARGINALISED))
    except ValueError as error:
        raise ValueError(
            f"no covariance is the inverse of this matrix: {error} Pass inverse=False to take "
            "it as it stands."
        ) from None
    covariance = scipy.linalg.cho_solve((upper, False), np.eye(len(precision)))
    return (covariance + covariance.T) / 2
