"""Covariances that list their entries, each in a row that starts with its two indices."""

from collections.abc import Sequence

import numpy as np

from moped_jax.readers.files import check_size
from moped_jax.readers.formats import Choice, choose
from moped_jax.readers.grid import Grid

COSMOLIKE = (8, 9)
"""The columns of the Gaussian and the non-Gaussian part, whose sum is the covariance."""


def could_be_list(grid: Grid) -> bool:
    if grid.widths[0] < 3 or (grid.widths != grid.widths[0]).any():
        return False
    if not (grid.text or grid.names) and len(grid.widths) in (1, grid.widths[0]):
        return False  # the shape of a binary array shows it to be a matrix
    return _are_indices(grid.rows[:, :2])


def is_cosmolike(grid: Grid) -> bool:
    """Its rows hold two indices, two scales, four numbers of bins and the two parts."""
    return grid.widths[0] == 10 and not grid.names and _are_indices(np.abs(grid.rows[:, 4:8]))


def _are_indices(values: np.ndarray) -> bool:
    return bool((np.isfinite(values) & (values >= 0) & (values == values.round())).all())


def value_columns(grid: Grid) -> dict[int, str]:
    return {n: grid.names[n] if grid.names else "" for n in range(2, grid.widths[0])}


def from_list(grid: Grid, columns: Sequence[Choice] = (2,)) -> np.ndarray:
    """The matrix whose entries are the sums of these columns."""
    chosen = [choose(value_columns(grid), each, "value column", "columns") for each in columns]
    triples = np.column_stack([grid.rows[:, :2], grid.rows[:, chosen].sum(axis=1)])
    grid.check_finite(triples[:, 2], np.ones(len(triples), int))
    # Every variance must be listed, so the least index tells where the counting starts.
    base = int(triples[:, :2].min() > 0)
    size = int(triples[:, :2].max()) + 1 - base if grid.size is None else grid.size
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
    # CosmoLike lists both triangles of the blocks on the diagonal, and one of the others.
    pairs = len(np.unique(np.maximum(i, j) * size + np.minimum(i, j)))
    if mirrored[i != j].any() and not mirrored.all() and pairs < size * (size + 1) // 2:
        raise ValueError(
            f"line {grid.line(mirrored.argmin())} has no mirror entry, though others do. List one "
            "triangle or both in full. If the file is truncated, copy it again."
        )
    matrix = np.zeros((size, size))
    matrix[j, i] = triples[:, 2]
    matrix[i, j] = triples[:, 2]
    return matrix
