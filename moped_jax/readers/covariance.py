"""Covariance matrices: which layout a file has, and whether the result can be one."""

import io
from collections.abc import Sequence

import numpy as np

from moped_jax.readers.arrays import read_npy, read_npz
from moped_jax.readers.files import FilePath, check_size, decode, naming, read_bytes
from moped_jax.readers.grid import Grid, read_grid
from moped_jax.readers.numerals import check_decimal

_ROUNDING = 0.01  # the asymmetry, as a correlation, that printing three digits can cause


def read_covariance(
    path: FilePath,
    *,
    array: str | None = None,
    decimal: str | None = None,
    packed: str | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    inverse: bool | None = None,
) -> np.ndarray:
    """Read a covariance from text, ``.npy`` or ``.npz``, gzipped or not.

    Text holds a square matrix, or the size and then the flattened values, or ``i j value``
    triples, counted from 0 or 1, for one triangle or both.

    Args:
        path: The file. Its layout is told from its contents, not its name.
        array: Which array to take from an ``.npz`` that holds several.
        decimal: ``"."`` or ``","``, where the file leaves a number such as ``1,234`` in doubt.

    Returns:
        A float64 array of shape ``(n, n)``. Asymmetry from rounding is left as it is.

    Raises:
        ValueError: The file is damaged or ambiguous. The message gives the line and the fix.
    """
    check_decimal(decimal)
    with naming(path):
        if packed is not None or columns is not None or inverse:
            raise ValueError("`packed`, `columns` and `inverse` do not apply to this file.")
        content = read_bytes(path)
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _checked(read_npz(content, array))
        if array is not None:
            raise ValueError("this is not an .npz archive. Leave out `array`.")
        if content.startswith(b"\x93NUMPY"):
            return _checked(read_npy(io.BytesIO(content), len(content)))
        return _arrange(read_grid(decode(content), decimal))


def _arrange(grid: Grid) -> np.ndarray:
    if not (finite := np.isfinite(grid.values)).all():
        row = np.searchsorted(grid.widths.cumsum(), finite.argmin(), side="right")
        raise ValueError(f"line {grid.line(row)} has a missing or infinite value. Fill it in.")
    if not _could_be_triples(grid):
        return _checked(_from_square(grid))
    matrices, errors = [], []
    # Whole numbers leave no rounding to excuse an asymmetry of the square reading.
    for layout, tolerance in (_from_triples, _ROUNDING), (_from_square, 0):
        try:
            matrices.append(_checked(layout(grid), tolerance))
        except ValueError as error:
            errors.append(error)
    if len(matrices) == 2:
        raise ValueError(
            f"the rows from line {grid.start} on could be `i j value` triples of size "
            f"{len(matrices[0])} or a matrix of size {len(matrices[1])}. Put the size on a line "
            "above them, or save the matrix as .npy."
        )
    if not matrices:
        raise errors[0]
    return matrices[0]


def _from_square(grid: Grid) -> np.ndarray:
    size, values, widths = grid.size, grid.values, grid.widths
    if size is None and values[0] == round((len(values) - 1) ** 0.5) > 0 and len(widths) == 1:
        size, values = int(values[0]), values[1:]  # the size shares its line with the values
    if size is not None:
        if len(values) != size**2:
            fix = "The file is truncated: copy it again"
            if len(values) > size**2:
                fix = 'If commas mark decimals, pass decimal=","'
            raise ValueError(
                f"the stated size {size} needs {size**2:,} values, but lines {grid.start} to "
                f"{grid.line(len(widths) - 1)} hold {len(values):,}. {fix}, or correct the size."
            )
        return values.reshape(size, size)
    if len(odd := np.flatnonzero(widths != widths[0])):
        raise ValueError(
            f"line {grid.line(odd[0])} has {widths[odd[0]]} value(s), but line {grid.start} has "
            f"{widths[0]}. Write every row in full. If the file is truncated, copy it again."
        )
    if len(widths) != widths[0]:
        raise ValueError(
            f"the {len(widths)} row(s) of {widths[0]} value(s) from line {grid.start} on are not "
            "square. If they are a flattened matrix, put its size on a line above them. If the "
            "file is truncated, copy it again."
        )
    return values.reshape(len(widths), -1)


def _could_be_triples(grid: Grid) -> bool:
    if not (grid.widths == 3).all():
        return False
    indices = grid.values.reshape(-1, 3)[:, :2]
    return bool(((indices >= 0) & (indices == indices.round())).all())


def _from_triples(grid: Grid) -> np.ndarray:
    triples = grid.values.reshape(-1, 3)
    # Every variance must be listed, so the least index tells where the counting starts.
    base = int(triples[:, :2].min() > 0)
    size = grid.size or int(triples[:, :2].max()) + 1 - base
    check_size(size)
    if len(past := np.flatnonzero(triples[:, :2].max(axis=1) - base >= size)):
        raise ValueError(
            f"line {grid.line(past[0])} has an index past the stated size {size}. Correct either."
        )
    i, j = triples[:, :2].T.astype(np.int64) - base
    if len(absent := np.setdiff1d(np.arange(size), i[i == j])):
        raise ValueError(
            f"the `i j value` triples from line {grid.start} on give no variance for index "
            f"{absent[0] + base}. Add it or, if the file is truncated, copy it again."
        )
    places, firsts, which = np.unique(i * size + j, return_index=True, return_inverse=True)
    if len(clash := np.flatnonzero(triples[firsts[which], 2] != triples[:, 2])):
        raise ValueError(
            f"lines {grid.line(firsts[which[clash[0]]])} and {grid.line(clash[0])} give different "
            "values for one entry. Remove one of them."
        )
    mirrored = np.isin(j * size + i, places)
    if mirrored[i != j].any() and not mirrored.all():
        raise ValueError(
            f"line {grid.line(mirrored.argmin())} has no mirror entry, though others do. List one "
            "triangle or both in full. If the file is truncated, copy it again."
        )
    matrix = np.zeros((size, size))
    matrix[j, i] = triples[:, 2]
    matrix[i, j] = triples[:, 2]
    return matrix


def _checked(matrix: np.ndarray, tolerance: float = _ROUNDING) -> np.ndarray:
    """Catch what shows a misread layout. The finer checks belong to ``DenseNoise``."""
    if not np.isfinite(matrix).all():
        place = np.argwhere(~np.isfinite(matrix))[0].tolist()
        raise ValueError(f"entry {place} is NaN or infinite. Replace it.")
    if (variances := matrix.diagonal()).min() < 0:
        raise ValueError(
            f"the variance at index {variances.argmin()} is negative. Check that this is the "
            "covariance."
        )
    scale = np.sqrt(variances)
    for i, row in enumerate(matrix):  # by rows, to need no second matrix
        if (far := np.abs(row - matrix[:, i]) > tolerance * scale[i] * scale).any():
            j = far.argmax()
            raise ValueError(
                f"the matrix is not symmetric: entry [{i}, {j}] is {row[j]:g}, but [{j}, {i}] is "
                f"{matrix[j, i]:g}. Write both triangles, with no row of indices."
            )
    return matrix
