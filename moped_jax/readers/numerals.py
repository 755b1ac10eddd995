"""From cells to numbers: decimal marks, Fortran exponents and missing values."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

MISSING = frozenset({"", "-", "--", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"})


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)"
    return re.compile(rf"[-+]?(?:{digits}(?<!,)(?:[ed][-+]?\d+)?|nan|inf|infinity)", re.I | re.A)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("dD", "ee", ","), ",": str.maketrans("dD,", "ee.", ".")}


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f'`decimal` must be ".", "," or None, got {decimal!r}.')


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Whether the cell is a number with this decimal mark or, by default, with either."""
    if decimal:
        return _NUMBER[decimal].fullmatch(cell) is not None
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def find_decimal(numbers: Iterable[tuple[int, str]]) -> str:
    """The one decimal mark of a file, from its numbers and their lines."""
    proofs: dict[str, str] = {}
    doubt = None
    for line, cell in numbers:
        if "," in cell:
            if is_number(cell, ".") and is_number(cell, ","):
                doubt = doubt or f"{cell!r} on line {line}"
            else:
                proofs.setdefault("." if is_number(cell, ".") else ",", f"{cell!r} on line {line}")
        elif "." in cell and "." not in proofs:
            proofs["."] = f"{cell!r} on line {line}"
    fix = 'Use one decimal mark and no other in numbers, or pass decimal="," or decimal=".".'
    if len(proofs) == 2:
        raise ValueError(f"{proofs[',']} has a decimal comma, but {proofs['.']} a point. {fix}")
    if doubt and "," not in proofs:
        raise ValueError(f"the comma in {doubt} may mark decimals or thousands. {fix}")
    return next(iter(proofs), ".")


def to_floats(cells: Sequence[str], lines: Iterable[int], decimal: str) -> np.ndarray:
    """Correctly rounded values, with NaN for those that are missing."""
    for line, cell in zip(lines, cells, strict=False):
        if not (is_number(cell, decimal) or cell in MISSING):
            raise ValueError(
                f"{cell!r} on line {line} is not a number with the decimal mark {decimal!r}. "
                "Correct it, or put # before the line."
            )
    plain = ["nan" if cell in MISSING else cell.translate(_PLAIN[decimal]) for cell in cells]
    return np.array(plain, dtype=np.float64)
