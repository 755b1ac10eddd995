"""From text to rows of cells, each with its line number for messages."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from moped_jax.readers.numerals import is_number

SAMPLE = 200  # lines that are enough to tell a file's layout


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        # A spreadsheet's #N/A or #DIV/0! in the first column must not hide its row.
        return re.match(r'\s*"?#(?!N/A|[A-Z/0]+[!?])', self.text) is not None


class Row(NamedTuple):
    line: int
    cells: list[str]


def lines(text: str) -> Iterator[Line]:
    """The lines that hold more than separators, without Excel's ``sep=;``."""
    for number, match in enumerate(re.finditer(r"(?m)^.*", text), start=1):
        if not re.fullmatch(r'[\s,;"]*|sep=.', match[0]):
            yield Line(number, match[0])


def find_separator(sample: Sequence[Line], decimal: str | None) -> str | None:
    """The character that separates the cells of most lines, or None for white space."""
    bare = [Line(number, re.sub(r'"[^"]*"', "0", text)) for number, text in sample]
    # Titles and headers do not vote, as they may outnumber the rows.
    voters = [line for line in bare if any(map(is_number, re.split(r"[\s,;|]", line.text)))]
    for separator in "\t;|" if decimal == "," else "\t;|,":
        having = [line for line in voters if separator in line.text]
        # In a tie the last line decides, as it cannot be a title.
        if not having or 2 * len(having) + (having[-1] is voters[-1]) <= len(voters):
            continue
        if separator == "\t" and _tabs_only_align(having):
            continue
        if separator == "," and all(_commas_are_in_numbers(line) for line in having):
            continue
        return separator
    return None


def _tabs_only_align(sample: Sequence[Line]) -> bool:
    rows = [line.text.split("\t") for line in sample]
    ragged = len({len(row) for row in rows}) > 1
    words = (cell.split() for row in rows for cell in row)
    mixed = any(len(word) > 1 and all(map(is_number, word)) for word in words)
    return (ragged or mixed) and len({len(line.text.split()) for line in sample}) == 1


def _commas_are_in_numbers(line: Line) -> bool:
    words = line.text.split()
    return len(words) > 1 and all(is_number(word) for word in words if "," in word)


def split(line: Line, separator: str | None) -> Row:
    text = line.text
    if '"' not in text:
        cells = text.split(separator) if separator else re.split(r"\s#\s", text)[0].split()
    else:
        text = text.strip(" ") if separator else text.replace("\t", " ").strip()
        try:
            [cells] = csv.reader([text + "\n"], delimiter=separator or " ", skipinitialspace=True)
        except csv.Error as error:
            raise ValueError(f"line {line.number} cannot be split ({error}).") from None
        if cells[-1].endswith("\n"):
            raise ValueError(f"line {line.number} leaves a quote open. Close it on that line.")
    return Row(line.number, [cell.strip() for cell in cells])


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that spreadsheets leave at the end of a row."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def check_ending(text: str, separator: str | None) -> None:
    """Refuse a file cut inside its last number, which no count of values would show."""
    if text[-1:].isspace():
        return
    endings = [line.split(separator)[-1:] for line in text.rsplit("\n", 8)[1:]]
    values = [cell.strip() for ending in endings for cell in ending]
    if len(values) < 4 or not all(map(is_number, values[:-1])):
        return
    *before, last = (len(re.sub(r"^[^.,]*.?", "", value)) for value in values)
    if len(set(before)) == 1 and before[0] > max(last, 3):
        number = text.count("\n") + 1
        raise ValueError(
            f"line {number} ends in {values[-1]!r}, shorter than the values above it, so the file "
            "looks truncated. Copy it again or, if it is whole, end it with a line break."
        )
