"""Tables with a rule of dashes under the header, such as VizieR's, which astropy does not read."""

import re
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from typing import NamedTuple

from moped_jax.readers.cells import Line, Row, split, trimmed
from moped_jax.readers.formats import Selector, choose
from moped_jax.readers.numerals import is_number

_RULE = re.compile(r'(?=.*---)[-\s;|,"]+')
_VIZIER = re.compile(r'\s*"?#(Column"?[\t;|,]|\s*VizieR)', re.IGNORECASE)
_TABLE = re.compile(r"#Table\s+(\S+?):?\s*", re.IGNORECASE)
_NAME = re.compile(r"#Name:\s*(\S+)\s*", re.IGNORECASE)


class Ruled(NamedTuple):
    header: Row
    units: list[str]
    rows: list[Row]
    separator: str | None


def split_ruled(lines: Sequence[Line], choice: Selector) -> Ruled | None:
    """The chosen table, or None if the text is not of this form."""
    starts = [index for index, line in enumerate(lines) if _TABLE.fullmatch(line.text)]
    starts[:1] = [0]
    parts = [lines[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]
    parts = [part for part in parts if not all(line.is_comment for line in part)]
    tables = [table for part in parts if (table := _split_one(part))]
    if not tables or len(tables) < len(parts):
        return None
    return tables[choose(dict(enumerate(map(_name, parts))), choice, "table", "table")]


def _name(lines: Sequence[Line]) -> str:
    """VizieR names the table after its ``#Table`` line, and the whole set of tables before it."""
    for line, following in pairwise(lines):
        if match := _TABLE.fullmatch(line.text):
            return (_NAME.fullmatch(following.text) or match)[1]
    return ""


def _split_one(lines: Sequence[Line]) -> Ruled | None:
    bare = [line for line in lines if not line.is_comment]
    rule = next((index for index, line in enumerate(bare[:20]) if _RULE.fullmatch(line.text)), 0)
    if not rule:
        return None
    separator = next((mark for mark in "\t;|," if mark in bare[rule].text), None)
    dashes = trimmed(split(bare[rule], separator).cells)
    above = [split(line, separator) for line in bare[:rule] if line.text.count('"') % 2 == 0]
    # The header names every column. Titles above it have another number of cells.
    above = list(dropwhile(lambda row: sum(map(bool, row.cells)) != len(dashes), above))
    if not all(dashes) or len(above) not in (1, 2):
        return None
    header, units = above[0], above[1].cells if len(above) == 2 else []
    if any(map(is_number, units)) or not all(trimmed(header.cells)):
        return None
    # Outside VizieR, a second line may as well be the header, unless it leaves a column blank.
    is_doubtful = len(dashes) < 2 or sum(map(bool, units)) >= len(dashes)
    if is_doubtful or any(map(is_number, header.cells)):
        comments = (line.text for line in lines if line.number < header.line)
        if not any(map(_VIZIER.match, comments)) or all(map(is_number, header.cells)):
            return None
    rows = [split(line, separator) for line in bare[rule + 1 :]]
    # A rule that underlines a title has the header below it.
    if rows and not any(is_number(cell) or not cell for cell in rows[0].cells):
        return None
    # White space cannot show which columns have no unit.
    units = units if separator or len(units) == len(dashes) else []
    return Ruled(Row(header.line, trimmed(header.cells)), units, rows, separator)
