"""Text formats that describe their own columns, through astropy."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from moped_jax.base.extras import library
from moped_jax.readers.files import FilePath, decode, read_bytes
from moped_jax.readers.formats import Selector, choose, parsing, refuse_options, row_off_bars
from moped_jax.readers.numerals import is_number
from moped_jax.readers.raw_table import RawTable, from_astropy


def read_typed_text(
    kind: str, text: str, path: FilePath, choice: Selector, option: str
) -> RawTable:
    """``option`` is the argument that gave ``choice``, for messages."""
    library("astropy.table", f"Reading {kind}")
    from astropy.units import UnitsWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnitsWarning)  # units are only passed on, as text
        if kind == "VOTable":
            return _votable(text, choice, option)
        if kind == "MRT" and re.search(r"(?im)^\(End\).*\s*\Z", text):
            return _described(text, Path(path).expanduser().parent, choice, option)
        refuse_options(kind, **{option: choice})
        return _ascii(kind, text)


def _votable(text: str, choice: Selector, option: str) -> RawTable:
    from astropy.io import votable

    if re.search(r"<(\w+:)?STREAM\b[^>]*\bhref\s*=", text):
        raise ValueError(
            "this VOTable only links to its data, and links are not followed. Read the file that "
            "it links to."
        )
    # The text is decoded already, so the encoding that it declares no longer holds.
    content = re.sub(r"\A\s*(<\?xml.*?\?>)?", '<?xml version="1.0"?>', text, count=1).encode()
    with parsing("VOTable"), warnings.catch_warnings():
        # Few files keep every rule. The one lapse that matters is a number read as missing.
        warnings.simplefilter("ignore", votable.exceptions.VOWarning)
        warnings.simplefilter("default", votable.exceptions.W30)
        tables = list(votable.parse(io.BytesIO(content), verify="warn").iter_tables())
    names = {number: table.name or table.ID or "" for number, table in enumerate(tables)}
    number = choose(names, choice, "table", option)
    if re.search(r"""<(\w+:)?INFO\b[^>]*\bvalue\s*=\s*["']OVERFLOW""", text):
        warnings.warn(
            "This VOTable says that its server cut the result at a limit on rows. Raise that "
            "limit, and ask again.",
            stacklevel=2,
        )
    with parsing("VOTable"):
        return from_astropy(tables[number].to_table(use_names_over_ids=True), names[number])


def _described(readme: str, folder: Path, choice: Selector, option: str) -> RawTable:
    """One of the files that a ReadMe of the CDS describes, from the ReadMe's folder."""
    listed = " ".join(re.findall(r"(?im)^Byte-by-byte Description of file:(.*)", readme))
    names: list[str] = []
    for word in listed.replace(",", " ").split():
        pattern = Path(word).name
        found = [*folder.glob(pattern), *folder.glob(f"{pattern}.gz")]
        names += sorted({path.name.removesuffix(".gz") for path in found}) or [pattern]
    name = names[choose(dict(enumerate(names)), choice, "described file", option)]
    for path in folder / name, folder / f"{name}.gz":
        if path.is_file():
            return _ascii("MRT", decode(read_bytes(path)), readme, name)
    raise ValueError(f"this ReadMe describes {name}, which is not beside it. Put it there.")


def _ascii(kind: str, text: str, readme: str | None = None, name: str = "") -> RawTable:
    from astropy.io import ascii
    from astropy.table import Table

    if kind in ("MRT", "IPAC"):
        _check_last_row(text)
    if kind == "IPAC" and (line := row_off_bars(text)):
        raise ValueError(f"line {line} has a cell outside the bars of the header. Align them.")
    if kind == "RDB":  # astropy takes a cell of spaces for a bad number
        text = re.sub(r"(?m) +(?=\t|$)", "", text)
    readers = {"ECSV": ascii.Ecsv, "IPAC": ascii.Ipac, "MRT": ascii.Cds, "RDB": ascii.Rdb}
    reader = ascii.get_reader(readers[kind], fill_values=[("", "0")])
    if readme:
        reader.header.readme, reader.data.table_name = _filled_lines(readme), name
    with parsing(kind):
        table = Table(reader.read(_filled_lines(text)), masked=True)
        # astropy matches a declared null by its spelling, which misses 99.90 for 99.9.
        for null, _, *labels in reader.data.fill_values:
            if labels and is_number(null, ".") and table[labels[0]].dtype.kind in "if":
                table[labels[0]].mask |= np.asarray(table[labels[0]]) == float(null)
        return from_astropy(table, name)


def _filled_lines(text: str) -> list[str]:
    return [line for line in text.split("\n") if line.strip(" ")]


def _check_last_row(text: str) -> None:
    """In columns of fixed width, the cells cut from the last row would pass for missing."""
    *above, last = text.rsplit("\n", 4)[-4:]
    widths = {len(line.rstrip()) for line in above[1:]}
    if last.strip() and len(widths) == 1 and len(last) < widths.pop() and above[-1][-1:].isdigit():
        raise ValueError(
            "the last row is shorter than those above it, so the file looks truncated. Copy it "
            "again or, if it is whole, end it with a line break."
        )
