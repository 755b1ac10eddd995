"""The tables and images of a FITS file, through astropy."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from moped_jax.readers.columns import Columns, from_astropy, plain
from moped_jax.readers.files import check_bytes
from moped_jax.readers.formats import Choice, choose, library, parsing


def read_fits_table(content: bytes, choice: Choice) -> Columns:
    with extensions(content) as found:
        tables = {number: each.name for number, each in found.items() if not each.is_image}
        if found and not tables:
            raise ValueError(
                "this FITS file holds images, but no table. Read a matrix with read_covariance, "
                "and any other image with astropy.io.fits."
            )
        return _columns(found[choose(tables, choice, "table extension", "table")])


def read_fits_matrix(content: bytes, choice: Choice) -> tuple[np.ndarray | Columns, str]:
    """An image or a table, and its name."""
    with extensions(content) as found:
        names = {number: each.name for number, each in found.items()}
        rivals = [n for n, each in found.items() if each.is_image or "COV" in each.name.upper()]
        # Beside tables of data, an extension that is plainly called the covariance needs no choice.
        if choice is None and len(rivals) == 1 and _is_covariance(names[rivals[0]]):
            choice = rivals[0]
        extension = found[choose(names, choice, "extension", "array")]
        if not extension.is_image:
            return _columns(extension), extension.name
        check_bytes(8 * int(np.prod(extension.shape, dtype=object)))
        with parsing("FITS"):
            return plain(extension.data), extension.name


def _is_covariance(name: str) -> bool:
    return re.fullmatch(r"(?i)cov(ar|ariance)?[-_ ]?(mat|matrix)?", name) is not None


@contextmanager
def extensions(content: bytes) -> Iterator[dict[int, Any]]:
    """Those that hold data, by their numbers, once the file is known to be whole."""
    fits = library("astropy.io.fits", "FITS", "astropy")
    with parsing("FITS"), warnings.catch_warnings():
        # astropy only warns of these, and goes on with the extensions before the damage.
        warnings.filterwarnings("error", "Error validating header|Missing padding")
        opened = fits.open(io.BytesIO(content), lazy_load_hdus=False, checksum=True)
        last = opened[-1].fileinfo()
        if last["datLoc"] + min(opened[-1].size, last["datSpan"]) > len(content):
            raise EOFError("the last extension is cut short")
        found = {number: each for number, each in enumerate(opened) if each.size}
    with opened:
        yield found


def _columns(extension: Any) -> Columns:
    from astropy.table import MaskedColumn, Table

    with parsing("FITS"):
        # TNULL marks a stored value. astropy looks for it after scaling, and fails on that of an
        # ASCII table, such as VizieR's, in which it also reads a blank integer as zero.
        stored, masks = np.asarray(extension.data), {}
        for column in extension.columns:
            cells = stored[column.name]
            if cells.dtype.kind == "S" and extension.data[column.name].dtype.kind in "fiu":
                nulls = [b"", str(column.null).strip().encode()]
                masks[column.name] = np.isin(np.char.strip(cells), nulls)
            elif isinstance(column.null, int) and column.bscale not in (None, "", 1):
                masks[column.name] = cells == column.null
            if column.name in masks or isinstance(column.null, str):
                column.null = None
        table = Table.read(extension, format="fits", unit_parse_strict="silent")
        for name, mask in masks.items():
            table[name] = MaskedColumn(table[name], mask=mask)
        return from_astropy(table, extension.name)
