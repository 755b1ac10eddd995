"""Covariances that list their entries, each in a row that starts with its two indices."""

from collections.abc import Sequence

import numpy as np

from moped_jax.readers.files import check_size
from moped_jax.readers.formats import Selector, choose
from moped_jax.readers.raw_matrix import RawMatrix

COSMOLIKE = (8, 9)
"""The columns of the Gaussian and the non-Gaussian part, whose sum is the covariance."""


def could_be_list(raw: RawMatrix) -> bool:
    if raw.widths[0] < 3 or (raw.widths != raw.widths[0]).any():
        return False
    if not (raw.text or raw.names) and len(raw.widths) in (1, raw.widths[0]):
        return False  # the shape of a binary array shows it to be a matrix
    return _are_indices(raw.rows[:, :2])


def is_cosmolike(raw: RawMatrix) -> bool:
    """Its rows hold two indices, two scales, four numbers of bins and the two parts."""
    return raw.widths[0] == 10 and not raw.names and _are_indices(np.abs(raw.rows[:, 4:8]))


def _are_indices(values: np.ndarray) -> bool:
    return bool((np.isfinite(values) & (values >= 0) & (values == values.round())).all())


def value_columns(raw: RawMatrix) -> dict[int, str]:
    return {n: raw.names[n] if raw.names else "" for n in range(2, raw.widths[0])}


def from_list(raw: RawMatrix, columns: Sequence[Selector] = (2,)) -> np.ndarray:
    """The matrix whose entries are the sums of these columns."""
    chosen = [choose(value_columns(raw), each, "value column", "columns") for each in columns]
    triples = np.column_stack([raw.rows[:, :2], raw.rows[:, chosen].sum(axis=1)])
    raw.check_finite(triples[:, 2], np.ones(len(triples), int))
    # Every variance must be listed, so the least index tells where the counting starts.
    base = int(triples[:, :2].min() > 0)
    size = int(triples[:, :2].max()) + 1 - base if raw.size is None else raw.size
    check_size(size)
    if len(past := np.flatnonzero(triples[:, :2].max(axis=1) - base >= size)):
        raise ValueError(
            f"line {raw.line(past[0])} has an index past the stated size {size}. Correct either."
        )
    i, j = triples[:, :2].T.astype(np.int64) - base
    if len(absent := np.setdiff1d(np.arange(size), i[i == j])):
        raise ValueError(
            f"the `i j value` triples from line {raw.start} on give no variance for index "
            f"{absent[0] + base}. Add it or, if the file is truncated, copy it again."
        )
    places, firsts, which = np.unique(i * size + j, return_index=True, return_inverse=True)
    if len(clash := np.flatnonzero(triples[firsts[which], 2] != triples[:, 2])):
        raise ValueError(
            f"lines {raw.line(firsts[which[clash[0]]])} and {raw.line(clash[0])} give different "
            "values for one entry. Remove one of them."
        )
    mirrored = np.isin(j * size + i, places)
    # CosmoLike lists both triangles of the blocks on the diagonal, and one of the others.
    pairs = len(np.unique(np.maximum(i, j) * size + np.minimum(i, j)))
    if mirrored[i != j].any() and not mirrored.all() and pairs < size * (size + 1) // 2:
        raise ValueError(
            f"line {raw.line(mirrored.argmin())} has no mirror entry, though others do. List one "
            "triangle or both in full. If the file is truncated, copy it again."
        )
    matrix = np.zeros((size, size))
    matrix[j, i] = triples[:, 2]
    matrix[i, j] = triples[:, 2]
    return matrix
