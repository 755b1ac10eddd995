"""Tables of named columns: which reader takes a file."""

import contextlib
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from moped_jax.readers.files import FilePath, check_encoding, decode, naming, read_bytes
from moped_jax.readers.fits import read_fits_table
from moped_jax.readers.formats import Selector, binary_format, refuse_options, text_format
from moped_jax.readers.numerals import check_decimal
from moped_jax.readers.plain import read_plain
from moped_jax.readers.raw_table import RawTable
from moped_jax.readers.records import find_records
from moped_jax.readers.sacc_files import read_sacc_points
from moped_jax.readers.spreadsheets import read_sheet
from moped_jax.readers.typed_text import read_typed_text

if TYPE_CHECKING:
    import pandas as pd

_BEYOND_PLAIN = {
    # Vectors, masks in columns of their own, and rows in which every cell is masked.
    "ECSV": r"""^#.*(\bsubtype:|name: \S+\.mask\b)|^[ ,]*(""|,)[ ,"]*$""",
    # A number that stands for a missing value.
    "IPAC": r"^(\|.*)?\| *[-+]?[\d.]+ *\|",
}


def read_table(
    path: FilePath,
    *,
    names: Sequence[str] | None = None,
    decimal: str | None = None,
    table: str | int | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """Read a table, gzipped or not.

    It may be plain text (white space, CSV, TSV, SNANA or VizieR's); FITS, VOTable, MRT, IPAC, RDB
    or ECSV; an ``.xlsx`` workbook; or SACC, which gives a row for each data point.

    Text may have any Unicode encoding and line ending, ``#`` comments, and Fortran's ``1.0D-03``.
    A cell that holds the separator goes in double quotes, on one line. A line of totals needs a
    ``#`` before it, and so does a line of units under a plain header with no rule of dashes.

    A ``SkyCoord`` called ``sky`` becomes ``sky.ra``, ``sky.dec`` and so on. Vectors of different
    lengths are filled up with NaN. A VOTable's link to data elsewhere is not followed. ECSV is read
    as plain text, with no units, unless it has vector columns or masks. In a workbook, a formula
    gives the value that was saved with it, and a date becomes text.

    Args:
        path: The file. Its format is told from its contents, not its name.
        names: The columns' names, where the file has no header or to replace it.
        decimal: ``"."`` or ``","``, where the file leaves a number such as ``1,234`` in doubt.
        table: The extension, sheet or table to take from a file that holds several, by its name
            or by its number from 0.
        encoding: That of text which is not Unicode, such as ``"cp1252"``.

    Returns:
        A DataFrame in which ``table[name]`` ignores case if only one column matches. Numbers are
        int64 or float64, with NaN for missing cells. A vector column ``flux`` becomes ``flux[0]``,
        ``flux[1]`` and so on, and ``table["flux"]`` gives them all. Units that the file states are
        in ``table.attrs["units"]``, as text.

    Raises:
        ValueError: The file is damaged or ambiguous. The message gives the line and the fix.
        ImportError: The format needs an extra. The message gives the command that installs it.

    Examples:
        >>> np.savetxt("distances.txt", [[0.1, 38.3], [0.5, 42.3]], header="z mu")
        >>> mj.read_table("distances.txt")["mu"].to_numpy()
        array([38.3, 42.3])
    """
    from moped_jax.readers.frame import as_table

    check_decimal(decimal)
    check_encoding(encoding)
    if isinstance(names, str):
        raise TypeError(f"`names` must be a list with one name for each column, got {names!r}.")
    with naming(path):
        content = read_bytes(path)
        kind = binary_format(content)
        if kind == "xlsx":
            text, _ = read_sheet(content, table, "table", decimal)
            return as_table(read_plain(text, names, decimal, separator="\t"))
        if kind or find_records(content):
            return as_table(_finished(_read_binary(content, kind, table), names))
        text = decode(content, encoding)
        if (kind := text_format(text)) is None:
            return as_table(read_plain(text, names, decimal, table))
        if _is_also_plain(kind, text, named=names is not None):
            with contextlib.suppress(ValueError):
                return as_table(read_plain(text, names, decimal, table))
        return as_table(_finished(read_typed_text(kind, text, path, table, "table"), names))


def _is_also_plain(kind: str, text: str, named: bool) -> bool:
    """Whether the file can do without astropy. It then reads the same with it and without."""
    if kind in _BEYOND_PLAIN and re.search(_BEYOND_PLAIN[kind], text, re.MULTILINE):
        return False
    return kind == "ECSV" or (named and kind in ("IPAC", "RDB"))


def _read_binary(content: bytes, kind: str | None, choice: Selector) -> RawTable:
    if kind == "FITS" or (kind == "SACC FITS" and choice is not None):
        return read_fits_table(content, choice)
    if kind in ("SACC FITS", "SACC HDF5"):
        refuse_options(kind, table=choice)
        return read_sacc_points(content, kind)
    raise ValueError(
        f"this binary file ({kind or 'Fortran records'}) holds no table, or is truncated. Read a "
        "matrix with read_covariance, and save a table as CSV, FITS or .xlsx."
    )


def _finished(columns: RawTable, names: Sequence[str] | None) -> RawTable:
    """Check what a library has read, and give it the caller's names."""
    arrays = columns.arrays
    if not any(map(len, arrays.values())):
        raise ValueError("the table has no rows. Check that this is the data table.")
    for name, values in arrays.items():
        if "\ufffd" in name or (values.dtype.kind == "U" and np.char.count(values, "\ufffd").any()):
            raise ValueError(
                f"column {name!r} is in an encoding that the file does not state. Save it as "
                'UTF-8 or, if the file is text, name it, as in encoding="cp1252".'
            )
    if names is None:
        return columns
    if not len(set(names)) == len(names) == len(arrays):
        raise ValueError(f"`names` must give each of the columns {list(arrays)} its own name.")
    new = dict(zip(arrays, names, strict=True))
    units = {new[name]: unit for name, unit in columns.units.items()}
    return RawTable({new[name]: values for name, values in arrays.items()}, units)
