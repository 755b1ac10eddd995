"""Fortran's unformatted files, in which each record stands between two copies of its length.

Such a file states neither its byte order nor the width of its lengths and numbers, which
``scipy.io.FortranFile`` must be told. Only the right ones make all the lengths agree.
"""

from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from moped_jax.readers.formats import Selector, choose
from moped_jax.readers.raw_matrix import RawMatrix

_Order = Literal["little", "big"]
_ORDERS: tuple[_Order, _Order] = ("little", "big")


class Records(NamedTuple):
    contents: list[memoryview]
    order: _Order


def find_records(content: bytes) -> Records | None:
    view = memoryview(content)
    for width, order in product((4, 8), _ORDERS):
        records, start = [], 0
        while length := int.from_bytes(marker := view[start : start + width], order):
            end = start + width + length
            if view[end : end + width] != marker:
                break
            records.append(view[start + width : end])
            start = end + width
        if records and start == len(content):
            return Records(records, order)
    return None


def readings(records: Records, choice: Selector) -> list[RawMatrix]:
    """The numbers in double and in single precision, where the lengths allow them."""
    contents, order = records
    size = _stated_size(contents[0], order) if choice is None and len(contents) > 1 else None
    rows = contents[1:] if size else contents
    lengths = np.array([len(row) for row in rows])
    items = [item for item in (8, 4) if _are_rows(lengths / item)]
    if choice is not None or (len(rows) > 1 and not items):
        unnamed = dict.fromkeys(range(len(contents)), "")
        rows = [contents[choose(unnamed, choice, "record", "array")]]
    data = b"".join(rows)
    if len(rows) == 1:
        items = [item for item in (8, 4) if len(data) % item == 0]
        if size is None and (first := _stated_size(data[:4], order)):  # it shares the record
            counts = first**2, first * (first + 1) // 2
            if fitting := [item for item in (8, 4) if (len(data) - 4) / item in counts]:
                size, items, data = first, fitting, data[4:]
        lengths = np.array([len(data)])
    if not items:
        raise ValueError("this Fortran record does not hold real numbers. Check the file.")
    mark = "<" if order == "little" else ">"
    with np.errstate(invalid="ignore"):  # the wrong precision may give any pattern of bits
        return [
            RawMatrix(size, np.frombuffer(data, f"{mark}f{item}").astype(float), lengths // item)
            for item in items
        ]


def _stated_size(record: bytes | memoryview, order: _Order) -> int | None:
    """The integer in a record of ``n`` or of ``n, n``. Read so, a real number would be vast."""
    if len(record) == 8 and record[:4] == record[4:]:
        record = record[:4]
    size = int.from_bytes(record, order) if len(record) in (4, 8) else 0
    return size if 0 < size < 2**20 else None


def _are_rows(widths: np.ndarray) -> bool:
    """Whether records of these widths are the rows of a square or of a triangle."""
    rising = np.arange(1, len(widths) + 1)
    return any((widths == each).all() for each in (len(widths), rising, rising[::-1]))
