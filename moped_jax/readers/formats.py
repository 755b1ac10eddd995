"""Tell a file's format from its contents, and word what goes wrong in reading it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

Selector = str | int | None
"""A part of a file, by its name or by its number from 0."""

_MAGIC = {
    b"SIMPLE  =": "FITS",
    b"\x89HDF\r\n\x1a\n": "HDF5",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
}
_SIGNS = {
    "VOTable": r"\A\s*<[^\0]*?<(\w+:)?VOTABLE[\s>]",
    "ECSV": r"\A\s*# %ECSV",
    "MRT": r"^Byte-by-byte Description of file.*\n\s*[-=]{6}",
    # Bars stand in the header alone, unlike in a table that they separate.
    "IPAC": r"\A(\s*[\\#].*\n)*\n?(?!.*\| *\|)(\|.*\| *\n){1,4} *[^|\s][^|\n]*$",
    "RDB": r"\A(\s*#.*\n)*\s*[^#\s][^\t\n]*\t+\S.*\n *\d*[NS] *(\t *\d*[NS] *)+\t?$",
}
_IPAC_TYPES = r"(?im)^(\|[ -]*(char|date|double|float|int|integer|long|real|[cdfilr])[ -]*)+\| *$"


def binary_format(content: bytes) -> str | None:
    kind = next((kind for magic, kind in _MAGIC.items() if content.startswith(magic)), None)
    if kind == "zip" and b"xl/workbook.xml" in content:
        return "xlsx"
    if (kind == "FITS" and b"SACCTYPE=" in content) or (kind == "HDF5" and b"SACCTYPE" in content):
        return f"SACC {kind}"
    if kind == "HDF5":
        raise ValueError("this is HDF5, but no whole SACC file. Load it with h5py.")
    if kind == "xls":
        raise ValueError("this is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return kind


def text_format(text: str) -> str | None:
    """The format that astropy reads, or None for plain text."""
    head = re.sub(r"\n\s*\n", "\n", text[: 2**18])  # enough to hold any header
    kind = next((kind for kind, sign in _SIGNS.items() if re.search(sign, head, re.I | re.M)), None)
    # Bars may merely adorn a header. In IPAC they give the types, or the place of each cell.
    if kind == "IPAC" and not re.search(_IPAC_TYPES, head) and row_off_bars(head) is not None:
        return None
    return kind


def row_off_bars(text: str) -> int | None:
    """The first line of an IPAC table with a cell outside its bars, which astropy would clip."""
    bars: list[int] = []
    for number, line in enumerate(text.split("\n"), start=1):
        if line.startswith("|"):
            bars = bars or [match.start() for match in re.finditer(r"\|", line)]
        elif bars and not line.startswith("\\"):
            outside = "".join(line[bar : bar + 1] for bar in bars) + line[bars[-1] :]
            if outside.strip():
                return number
    return None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into the readers' one kind of error."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"this {kind} file is truncated, damaged or not in the standard form ({error}). Copy "
            "it again, or correct it."
        ) from None


def choose(parts: dict[int, str], choice: Selector, noun: str, option: str) -> int:
    """The number of the part that is asked for, or of the only one. ``parts`` has their names."""
    if not parts:
        raise ValueError(f"the file holds no {noun}. Check that it is the right one.")
    if choice is None:
        found = list(parts)
    elif isinstance(choice, str):
        found = (
            [number for number, name in parts.items() if name == choice]
            or [number for number, name in parts.items() if name.casefold() == choice.casefold()]
            or [number for number in parts if str(number) == choice]
        )
    else:
        found = [number for number in parts if number == choice]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(f"{n} ({name!r})" if name else str(n) for n, name in parts.items())
    problem = f"there are several {noun}s"
    if choice is not None:
        problem = f"{choice!r} matches {len(found) or 'none'} of the {noun}s"
    raise ValueError(f"{problem}: {listed}. Choose one, by name or number, with {option}=.")


def refuse_options(kind: str, **options: Selector | Sequence[Selector]) -> None:
    """An option that has no effect shows that the file is not what its user thinks."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"`{name}` does not apply to this {kind} file. Leave out `{name}`.")
