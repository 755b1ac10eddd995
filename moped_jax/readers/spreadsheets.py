"""A sheet of an .xlsx workbook, through openpyxl, as the text that the plain readers take."""

import csv
import io
import warnings
import zipfile
from typing import Any

from moped_jax.base.extras import library
from moped_jax.readers.files import check_bytes
from moped_jax.readers.formats import Selector, choose, parsing
from moped_jax.readers.numerals import is_number


def read_sheet(
    content: bytes, choice: Selector, option: str, decimal: str | None
) -> tuple[str, str]:
    """Cells between tabs, with a line for each row of the sheet, and the sheet's name."""
    openpyxl = library("openpyxl", "Reading a workbook", "xlsx")
    with parsing("xlsx"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_bytes(unpacked)
    with parsing("xlsx"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it would not save
        typed, computed = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only).worksheets
            for only in (False, True)
        )
        for sheet in *typed, *computed:
            sheet.reset_dimensions()  # some programs state too small a size
        names = {number: sheet.title for number, sheet in enumerate(typed) if _has_numbers(sheet)}
    number = choose(names, choice, "numeric sheet", option)
    with parsing("xlsx"):
        pairs = zip(typed[number].rows, computed[number].rows, strict=True)
        cells = [list(zip(*pair, strict=True)) for pair in pairs]
    rows = [[_text(*cell, decimal) for cell in row] for row in cells]
    filled = {index for row in rows for index, cell in enumerate(row) if cell}
    span = range(min(filled, default=0), max(filled, default=0) + 1)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [row[index] if index < len(row) else "" for index in span] for row in rows
    )
    return text.getvalue(), names[number]


def _has_numbers(sheet: Any) -> bool:
    """A sheet of notes alone is no rival to the one with the data."""
    cells = (str(value).strip() for row in sheet.values for value in row)
    return any(is_number(cell) or cell.startswith("=") for cell in cells)


def _text(typed: Any, computed: Any, decimal: str | None) -> str:
    value = computed.value
    if value is None and typed.data_type == "f" and computed.data_type != "str":
        raise ValueError(
            f"cell {typed.coordinate} holds a formula that was never computed. Open the file in "
            "a spreadsheet program, and save it."
        )
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    return "" if value is None else " ".join(str(value).replace("\u2212", "-").split())
