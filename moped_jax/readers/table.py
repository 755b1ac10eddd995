"""Tables of named columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.readers.cells import SAMPLE, Row, check_ending, find_separator, lines
from moped_jax.readers.files import FilePath, decode, naming, read_bytes
from moped_jax.readers.header import split_plain, split_snana
from moped_jax.readers.numerals import MISSING, check_decimal, find_decimal, is_number, to_floats

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: FilePath,
    *,
    names: Sequence[str] | None = None,
    decimal: str | None = None,
    table: str | int | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """Read a whitespace, CSV, TSV or SNANA table, gzipped or not.

    Args:
        path: The file. Its layout is told from its contents, not its name.
        names: The columns' names, where the file has no header or to replace it.
        decimal: ``"."`` or ``","``, where the file leaves a number such as ``1,234`` in doubt.

    Returns:
        A DataFrame in which ``table[name]`` ignores case if only one column matches. Columns are
        int64, float64 (with NaN for missing cells) or text.

    Raises:
        ValueError: The file is damaged or ambiguous. The message gives the line and the fix.
    """
    from moped_jax.readers.frame import Table

    check_decimal(decimal)
    if isinstance(names, str):
        raise TypeError(f"`names` must be a list with one name for each column, got {names!r}.")
    with naming(path):
        if table is not None or encoding is not None:
            raise ValueError("`table` and `encoding` do not apply to this file. Leave them out.")
        header, rows = _split(decode(read_bytes(path)), decimal, named=names is not None)
        if names is not None:
            return Table(_columns(list(names), "`names`", rows, decimal))
        assert header is not None
        _check_encoding(header)
        return Table(_columns(header.cells, f"the header on line {header.line}", rows, decimal))


def _split(text: str, decimal: str | None, named: bool) -> tuple[Row | None, list[Row]]:
    everything = list(lines(text))
    content = [line for line in everything if not line.is_comment]
    snana = split_snana(content)
    separator = None if snana else find_separator(content[-SAMPLE:], decimal)
    header, rows = snana or split_plain(everything, separator, named)
    if not rows:
        raise ValueError("there are no rows of numbers. Check that this is the data table.")
    check_ending(text, separator)
    return header, rows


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
        name or f"unnamed_{index}": cells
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
    return columns | {name: _to_numbers(columns[name], numbers, decimal) for name in numeric}


def _check_encoding(row: Row) -> None:
    if "\ufffd" in "".join(row.cells):
        raise ValueError(
            f"line {row.line} is in an encoding that the file does not state. Save it as UTF-8."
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
    fractions = sum(is_number(cell) and not cell.isdigit() for cell in cells)
    for line, cell in zip(numbers, cells, strict=True):
        if 2 * fractions >= len(cells) and not (is_number(cell) or cell in MISSING):
            raise ValueError(
                f"{cell!r} on line {line} is not a number, unlike the rest of column {name!r}. "
                "Correct it, or write nan."
            )


def _are_labels(cells: list[str]) -> bool:
    """Whether these only look like numbers: 007, or an ID that int64 or float64 would spoil."""
    if not all(cell.isdigit() for cell in cells):
        return False
    return any(re.match(r"0\d", cell) or len(cell) > 19 or int(cell) >= 2**63 for cell in cells)


def _to_numbers(cells: list[str], numbers: list[int], decimal: str) -> np.ndarray:
    if all(cell.isdigit() or re.fullmatch(r"[-+]\d{1,18}", cell) for cell in cells):
        return np.array(cells, dtype=np.int64)
    return to_floats(cells, numbers, decimal)
