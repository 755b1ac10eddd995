"""Tables in plain text, whose header and types have to be found."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from moped_jax.readers.cells import SAMPLE, Row, check_ending, find_separator, lines
from moped_jax.readers.formats import Selector
from moped_jax.readers.header import split_plain, split_snana
from moped_jax.readers.numerals import MISSING, find_decimal, is_number, to_floats
from moped_jax.readers.raw_table import RawTable
from moped_jax.readers.ruled import split_ruled

_MISSING_UPPER = {mark.upper() for mark in MISSING}


def read_plain(
    text: str,
    names: Sequence[str] | None,
    decimal: str | None,
    choice: Selector = None,
    separator: str | None = None,
) -> RawTable:
    everything = list(lines(text))
    content = [line for line in everything if not line.is_comment]
    header: Row | None
    units: list[str] = []
    if ruled := split_ruled(everything, choice):
        header, units, rows, separator = ruled
    elif choice is not None:
        raise ValueError("this file holds a single table of text. Leave out `table`.")
    elif not separator and (snana := split_snana(content)):
        header, rows = snana
    else:
        separator = separator or find_separator(content[-SAMPLE:], decimal)
        header, rows = split_plain(everything, separator, named=names is not None)
    if not rows:
        raise ValueError("there are no rows of numbers. Check that this is the data table.")
    check_ending(text, separator)
    source = "`names`"
    if names is None:
        assert header is not None
        _check_encoding(header)
        names, source = header.cells, f"the header on line {header.line}"
    stated = {name: unit for name, unit in zip(names, units, strict=False) if unit}
    return RawTable(_columns(list(names), source, rows, decimal), stated)


def _columns(names: list[str], source: str, rows: list[Row], decimal: str | None) -> dict[str, Any]:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"{source} repeats {repeated[0]!r}. Give each column its own name.")
    for row in rows:
        _check_encoding(row)
        if len(row.cells) < len(names) or any(row.cells[len(names) :]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cell(s), but {source} has {len(names)}. "
                "Write nan for a missing value, quote text that holds a separator, or put # "
                "before a line that is not data. If the file is truncated, copy it again."
            )
    _check_are_data(rows)
    numbers = [row.line for row in rows]
    columns = {
        name or f"unnamed_{index}": _with_gaps(cells)
        for index, name in enumerate(names)
        if any(cells := [row.cells[index] for row in rows]) or name
    }
    numeric = [
        name
        for name, cells in columns.items()
        if all(is_number(cell) or cell in MISSING for cell in cells) and not _are_labels(cells)
    ]
    for name, cells in columns.items():
        if name not in numeric:
            _check_is_text(name, cells, numbers)
    decimal = decimal or find_decimal(
        pair for name in numeric for pair in zip(numbers, columns[name], strict=True)
    )
    return {
        name: _to_numbers(cells, numbers, decimal) if name in numeric else np.array(cells, object)
        for name, cells in columns.items()
    }


def _check_encoding(row: Row) -> None:
    if "\ufffd" in "".join(row.cells):
        raise ValueError(
            f"line {row.line} is in an encoding that the file does not state. Save it as UTF-8, "
            'or name it, as in encoding="cp1252".'
        )


def _check_are_data(rows: list[Row]) -> None:
    """Units, a repeated header or a spreadsheet's totals would pass for one more row."""
    for line, cells in rows:
        # A name with all its values missing is still data, but a row of dashes is not.
        is_text = not MISSING.issuperset(cells[1:]) or not "".join(cells).strip("-")
        if is_text and not any(map(is_number, cells)):
            raise ValueError(f"line {line} has text but no numbers. Put # before it.")
    line, cells = rows[-1]
    if re.fullmatch(r"(?i)(totals?|sum|mean|average):?", cells[0]):
        raise ValueError(f"line {line}, {cells[0]!r}, sums up the other rows. Put # before it.")


def _check_is_text(name: str, cells: list[str], numbers: list[int]) -> None:
    """IDs mix words with whole numbers, but a word among fractions is a slip."""
    is_fractions = _are_mostly_fractions(cells)
    for line, cell in zip(numbers, cells, strict=True):
        if is_fractions and not (is_number(cell) or cell in MISSING):
            raise ValueError(
                f"{cell!r} on line {line} is not a number, unlike the rest of column {name!r}. "
                "Correct it, or write nan."
            )


def _are_mostly_fractions(cells: list[str]) -> bool:
    return 2 * sum(is_number(cell) and not cell.isdigit() for cell in cells) >= len(cells)


def _with_gaps(cells: list[str]) -> list[str]:
    """Among fractions, a mark for a missing value may have any case. Elsewhere, Na is sodium."""
    marks = {cell for cell in set(cells) - MISSING if cell.upper() in _MISSING_UPPER}
    if marks and _are_mostly_fractions(cells):
        return ["" if cell in marks else cell for cell in cells]
    return cells


def _are_labels(cells: list[str]) -> bool:
    """Whether these only look like numbers: 007, or an ID that int64 or float64 would spoil."""
    if not all(cell.isdigit() for cell in cells):
        return False
    return any(re.match(r"0\d", cell) or len(cell) > 19 or int(cell) >= 2**63 for cell in cells)


def _to_numbers(cells: list[str], numbers: list[int], decimal: str) -> np.ndarray:
    if all(cell.isdigit() or re.fullmatch(r"[-+]\d{1,18}", cell) for cell in cells):
        return np.array(cells, dtype=np.int64)
    return to_floats(cells, numbers, decimal)
