"""Which layout the numbers of a covariance have, and whether the result can be one."""

from collections.abc import Sequence
from math import isqrt

import numpy as np

from moped_jax.readers import lists
from moped_jax.readers.files import check_size
from moped_jax.readers.formats import Selector, choose
from moped_jax.readers.raw_matrix import RawMatrix
from moped_jax.readers.triangles import ROUNDING, WHICH, from_triangle, refuse_if_packed


def arrange(raw: RawMatrix, packed: str | None, columns: Sequence[Selector] | None) -> np.ndarray:
    if columns is not None:
        if packed or not lists.could_be_list(raw):
            raise ValueError(
                "`columns` is for rows that start with two indices, and `packed` is for a triangle "
                "without them. Leave out what does not apply."
            )
        return checked(lists.from_list(raw, columns))
    if (matrix := from_triangle(raw, packed)) is not None:
        return checked(matrix)
    is_list = lists.could_be_list(raw)
    if is_list and raw.widths[0] == 3:
        raw.check_finite(raw.values, raw.widths)
        return _triples_or_square(raw)
    try:
        raw.check_finite(raw.values, raw.widths)
        return checked(_from_square(raw))
    except ValueError:
        if is_list and lists.is_cosmolike(raw):
            return checked(lists.from_list(raw, lists.COSMOLIKE))
        # Unlike a matrix of whole numbers, a list starts with the indices of the first variance.
        if is_list and raw.rows[0, 0] == raw.rows[0, 1] <= 1:
            choose(lists.value_columns(raw), None, "value column", "columns")
        refuse_if_packed(raw)
        raise


def _triples_or_square(raw: RawMatrix) -> np.ndarray:
    matrices, errors = [], []
    # Whole numbers leave no rounding to excuse an asymmetry of the square reading.
    for layout, tolerance in (lists.from_list, ROUNDING), (_from_square, 0):
        try:
            matrices.append(checked(layout(raw), tolerance))
        except ValueError as error:
            errors.append(error)
    if len(matrices) == 2:
        raise ValueError(
            f"the rows from line {raw.start} on could be `i j value` triples of size "
            f"{len(matrices[0])} or a matrix of size {len(matrices[1])}. Put the size on a line "
            "above them, or save the matrix as .npy."
        )
    if not matrices:
        raise errors[0]
    return matrices[0]


def _from_square(raw: RawMatrix) -> np.ndarray:
    size, values, widths = raw.size, raw.values, raw.widths
    if size is None and not raw.text:
        size = isqrt(len(values))  # a binary file has no lines, so a flat matrix is no surprise
        is_flat = len(widths) == 1 and (values != values[0]).any()
        if size**2 != len(values) or not (is_flat or len(widths) == size):
            raise ValueError(
                f"the array of shape {raw.rows.squeeze().shape} is no square matrix. Check that "
                "this is the covariance. Variances alone belong in DiagonalNoise."
            )
    if size is None and values[0] == round((len(values) - 1) ** 0.5) > 0 and len(widths) == 1:
        size, values = int(values[0]), values[1:]  # the size shares its line with the values
    if size is not None:
        check_size(size)
        if len(values) != size**2:
            fix = "The file is truncated: copy it again"
            if len(values) > size**2:
                fix = 'If commas mark decimals, pass decimal=","'
            raise ValueError(
                f"the stated size {size} needs {size**2:,} values, but lines {raw.start} to "
                f"{raw.line(len(widths) - 1)} hold {len(values):,}. {fix}, or correct the size."
            )
        return values.reshape(size, size)
    if len(odd := np.flatnonzero(widths != widths[0])):
        raise ValueError(
            f"line {raw.line(odd[0])} has {widths[odd[0]]} value(s), but line {raw.start} has "
            f"{widths[0]}. Write every row in full or, for a triangle, {WHICH}. If the file is "
            "truncated, copy it again."
        )
    if len(widths) != widths[0]:
        raise ValueError(
            f"the {len(widths)} row(s) of {widths[0]} value(s) from line {raw.start} on are not "
            "square. If they are a flattened matrix, put its size on a line above them. If the "
            "file is truncated, copy it again."
        )
    return values.reshape(len(widths), -1)


def checked(matrix: np.ndarray, tolerance: float = ROUNDING) -> np.ndarray:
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
