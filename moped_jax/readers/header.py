"""Find a table's names and rows among its titles and comments."""

import re
from collections.abc import Sequence
from statistics import mode

from moped_jax.readers.cells import SAMPLE, Line, Row, split, trimmed
from moped_jax.readers.numerals import MISSING, is_number
from moped_jax.readers.wording import choose_header

# CosmoMC's supernova tables, Union3 among them, name optional last columns that they leave out.
_COSMOMC = ["name", "zcmb", "zhel", "dz", "mb", "dmb"]


def split_snana(lines: Sequence[Line]) -> tuple[Row, list[Row]] | None:
    """The header and rows of SNANA's form, or None if the file has no ``VARNAMES:``."""
    keyed = [Line(number, text.strip()) for number, text in lines]
    start = next((i for i, line in enumerate(keyed) if line.text[:9].upper() == "VARNAMES:"), None)
    if start is None:
        return None
    rows = []
    for number, text in keyed:
        key, _, rest = text.partition(":")
        if key.upper() in ("SN", "ROW", "GAL"):
            rows.append(split(Line(number, rest), None))
        elif number > keyed[start].number and not key.upper().startswith("END"):
            raise ValueError(
                f"line {number} follows VARNAMES: but does not start with SN:, ROW: or GAL:. "
                "Correct it, or put # before it."
            )
    return split(Line(keyed[start].number, keyed[start].text[9:]), None), rows


def split_plain(
    lines: Sequence[Line], separator: str | None, named: bool
) -> tuple[Row | None, list[Row]]:
    """The header and the rows under it. If the caller has ``named`` them, it may be absent."""
    rows = [split(line, separator) for line in lines if not line.is_comment]
    sample = [row.cells for row in reversed(rows[-SAMPLE:]) if any(map(is_number, row.cells))]
    if not sample:
        return None, []
    width = mode(map(len, sample))
    sample = [cells for cells in sample if len(cells) == width]
    filled = mode(len(trimmed(cells)) for cells in sample)
    counts = [sum(map(is_number, column)) for column in zip(*sample, strict=True)]
    numeric = [index for index, count in enumerate(counts) if 2 * count > max(counts)]

    def is_data(row: Row) -> bool:
        cells = [row.cells[index] for index in numeric if index < len(row.cells)]
        return 2 * sum(map(is_number, cells)) > len(numeric)

    def fits(names: list[str]) -> bool:
        cosmomc = [name.lower() for name in names[:6]] == _COSMOMC
        if len(names) < filled or (len(names) > width and not cosmomc):
            return False
        over_numbers = {names[index] for index in numeric if index < len(names)}
        return not any(map(is_number, names)) and not over_numbers <= MISSING

    first = next(filter(is_data, rows), rows[-1])
    above = [line for line in lines if line.number < first.line]

    def candidates(separator: str | None) -> list[Row]:
        return [
            Row(line.number, names[:width])
            for line in above
            if (names := next(filter(fits, _readings(line, separator)), None))
        ]

    # A header is often typed with spaces above rows that a program wrote with tabs.
    headers = candidates(separator) or (candidates(None) if separator == "\t" else [])
    comments = {line.number for line in above if line.is_comment}
    plain = [header for header in headers if header.line not in comments]
    if named:
        return None, [row for row in rows if not plain or row.line > plain[-1].line]
    if not headers:
        names = _readings(above[-1], separator)[0] if above else []
        seen = f" (line {above[-1].number} has {len(names)} name(s))" if above else ""
        raise ValueError(
            f"no header names the {width} column(s) that start on line {first.line}{seen}. "
            "Give each column one name that is not a number, or pass names=[...]."
            + (' If the commas mark decimals, pass decimal=",".' if separator == "," else "")
        )
    texts = {line.number: line.text for line in above}
    header = choose_header(plain, [each for each in headers if each not in plain], texts)
    # Bare text that lost to a commented header is a title or units, and no row.
    start = max(each.line for each in [header, *plain])
    return header, [row for row in rows if row.line > start]


def _readings(line: Line, separator: str | None) -> list[list[str]]:
    """The lists of names that a line could stand for, the likeliest first."""
    text, separators = line.text, [separator]
    if line.is_comment:
        # A label such as "Columns:" would shift every name by one.
        text = re.sub(r'^\s*("?)#+ *(\w+: +)?', r"\1", text)
        separators += [None, ","]
    if re.fullmatch(r"(\s*\[[^][]*\])+\s*", text):
        return [[name.strip() for name in re.findall(r"\[(.*?)\]", text)]]
    if text.count('"') % 2:
        return [[]]
    if line.is_comment and separator is None and "," in text:
        separators.reverse()
    return [trimmed(split(Line(line.number, text), each).cells) for each in separators]
