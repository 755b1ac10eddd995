"""The numbers in a covariance's file, before their layout is known."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from moped_jax.readers import cells
from moped_jax.readers.numerals import find_decimal, is_number, to_floats

_KINDS = bytes(x if x == ord("\n") else b"?0"[x in b"0123456789.-"] for x in range(256))
"""Each byte as the end of a line, a part of a plain decimal, or anything else."""
_FILLED, _PIECE = re.compile(r"\S"), 2**19


@dataclass(frozen=True)
class RawMatrix:
    size: int | None  # as stated on a line of its own, above the values
    values: np.ndarray  # in the order of the file
    widths: np.ndarray  # how many of them each row holds
    text: str = ""  # none in a binary file, whose rows count as its lines
    start: int = 1  # the line of the first row
    names: Sequence[str] = ()  # of the columns
    size_may_be_value: bool = False  # as it is written like the values under it

    @classmethod
    def of(cls, array: np.ndarray, names: Sequence[str] = ()) -> "RawMatrix":
        if array.dtype.kind not in "fiu" or not array.size or array.squeeze().ndim > 2:
            raise ValueError(
                f"the array has shape {array.shape} and type {array.dtype}. Save a square matrix "
                "of real numbers."
            )
        rows = np.atleast_2d(array.squeeze())
        values = rows.astype(np.float64, order="C", copy=False).ravel()
        return cls(None, values, np.full(len(rows), rows.shape[1]), names=names)

    @property
    def rows(self) -> np.ndarray:
        """The values, where all rows have one width."""
        return self.values.reshape(len(self.widths), -1)

    def line(self, row: int | np.integer) -> int:
        """A row's line. Only messages need it, so it is not kept for millions of rows."""
        if not self.text:
            return int(row) + 1
        return next(islice(_content(self.text, self.start), int(row), None)).number

    def check_finite(self, values: np.ndarray, widths: np.ndarray) -> None:
        if not (finite := np.isfinite(values)).all():
            row = np.searchsorted(widths.cumsum(), finite.argmin(), side="right")
            place = f"{'line' if self.text else 'row'} {self.line(row)}"
            raise ValueError(f"{place} has a missing, NaN or infinite value. Fill it in.")


def read_raw_matrix(text: str, decimal: str | None, separator: str | None = None) -> RawMatrix:
    sample = list(islice(_content(text), cells.SAMPLE))
    # The start of each line tells the separator, and a line may hold thousands of values.
    starts = [cells.Line(number, line[:500]) for number, line in sample]
    # The lone numbers at the tip of a triangle must not outvote its other rows.
    longer = [line for line in starts if _has_several_numbers(line.text)]
    for voters in starts, longer:
        separator = separator or cells.find_separator(voters, decimal)
    cells.check_ending(text, separator)
    rows = (_row(line, separator) for line in _content(text))
    titles: list[str] = []
    for first in rows:
        is_label = len(first.cells) > 1 and first.cells[0].casefold() in _folded(titles[:2])
        if is_label or not _is_title(first.cells):
            break
        titles = first.cells
    else:
        raise ValueError("there are no rows of numbers. Check that this is the covariance.")

    size = _stated_size(first)
    body = chain([first], rows) if size is None else rows
    if (top := next(body, None)) is None:
        raise ValueError(f"line {first.line} states a size, but no values follow. Copy it again.")
    labels = _labels(titles, top.cells) if size is None else None
    names = titles if len(titles) == len(top.cells) else []
    alike = not first.cells[0].isdigit() or all(cell.lstrip("-").isdigit() for cell in top.cells)

    def raw(values: np.ndarray, widths: np.ndarray) -> RawMatrix:
        return RawMatrix(size, values, widths, text, top.line, names, size is not None and alike)

    if decimal != "," and not labels and (block := _read_fast(text, top, separator)) is not None:
        return raw(block.ravel(), np.broadcast_to(block.shape[1], len(block)))

    every = [top, *body]
    if labels:
        if _folded([row.cells[0] for row in every]) != labels:
            raise ValueError(
                f"the labels of the rows from line {top.line} on differ from those of the "
                "columns. Put both in the same order, or remove them."
            )
        every = [cells.Row(line, row[1:]) for line, row in every]
    widths = np.array([len(row.cells) for row in every])
    flat = [cell for row in every for cell in row.cells]
    numbers = np.repeat([row.line for row in every], widths)
    pairs = zip(numbers, flat, strict=True)
    decimal = decimal or find_decimal(pair for pair in pairs if is_number(pair[1]))
    return raw(to_floats(flat, numbers, decimal), widths)


def _labels(titles: list[str], top: list[str]) -> list[str] | None:
    """The labels of the columns, if the top row starts with the first of them."""
    folded, label = _folded(titles), top[0].casefold()
    if len(top) > 1 and folded[1 - len(top) :][:1] == [label]:
        return folded[1 - len(top) :]
    # The top row of a lower triangle has one value, so it does not count the labels.
    if len(top) == 2 and label in folded[:2] and not (folded[0] and is_number(label)):
        return folded[folded.index(label) :]
    return None


def _folded(words: list[str]) -> list[str]:
    return [word.casefold() for word in words]


def _has_several_numbers(text: str) -> bool:
    return bool(re.fullmatch(r"[-+.,;|\deEdD\s]+", text)) and not is_number(text.strip())


def _content(text: str, start: int = 1) -> Iterator[cells.Line]:
    return (line for line in cells.lines(text) if line.number >= start and not line.is_comment)


def _row(line: cells.Line, separator: str | None) -> cells.Row:
    return cells.Row(line.number, cells.trimmed(cells.split(line, separator).cells) or [""])


def _is_title(row: list[str]) -> bool:
    if row[0] == "" and row[1:] == [str(index) for index in range(len(row) - 1)]:
        return True  # ",0,1,2" is the header that pandas writes
    filled = [cell for cell in row if cell]
    return not filled or (
        not is_number(filled[0]) and 2 * sum(map(is_number, filled)) <= len(filled)
    )


def _stated_size(row: cells.Row) -> int | None:
    try:
        [value] = map(float, row.cells)
    except ValueError:
        return None
    return int(value) if value.is_integer() else None


def _read_fast(text: str, top: cells.Row, separator: str | None) -> np.ndarray | None:
    """A clean block of numbers from a parser in C, or None if it needs reading cell by cell."""
    import pandas as pd

    def parsed(span: slice) -> np.ndarray:
        if _is_short_decimals(body := text[span].encode()):
            frame = pd.read_csv(io.BytesIO(body), header=None, dtype=np.float64, na_filter=False)
            return frame.to_numpy()
        stream = io.BytesIO(body.replace(b"D", b"E"))
        return np.loadtxt(stream, delimiter=separator, comments=None, ndmin=2, encoding="ascii")

    try:
        return np.concatenate(list(map(parsed, _pieces(text, top.line))))
    except ValueError:
        return None


def _pieces(text: str, first_line: int) -> Iterator[slice]:
    """Whole lines, and never blank ones alone. Copies of all the text would take longer to make
    than to parse."""
    start = 0
    for _ in range(first_line - 1):
        start = text.index("\n", start) + 1
    while filled := _FILLED.search(text, start):
        end = text.find("\n", filled.end() + _PIECE) + 1 or len(text)
        yield slice(start, end)
        start = end


def _is_short_decimals(body: bytes) -> bool:
    """pandas parses three times faster than NumPy, but is exact only up to 15 plain digits."""
    kinds = body.translate(_KINDS)
    return b"?" not in kinds and b"0" * 16 not in kinds
