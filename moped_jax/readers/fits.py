"""The tables and images of a FITS file, through astropy."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from moped_jax.base.extras import library
from moped_jax.readers.files import check_bytes
from moped_jax.readers.formats import Selector, choose, parsing
from moped_jax.readers.raw_table import RawTable, from_astropy

_ASTROPY_FILL = 999_999


def read_fits_table(content: bytes, choice: Selector) -> RawTable:
    with extensions(content) as found:
        tables = {number: each.name for number, each in found.items() if not each.is_image}
        if found and not tables:
            raise ValueError(
                "this FITS file holds images, but no table. Read a matrix with read_covariance, "
                "and any other image with astropy.io.fits."
            )
        return _columns(found[choose(tables, choice, "table extension", "table")])


def read_fits_matrix(content: bytes, choice: Selector) -> tuple[np.ndarray | RawTable, str]:
    """An image or a table, and its name."""
    with extensions(content) as found:
        names = {number: each.name for number, each in found.items()}
        rivals = [n for n, each in found.items() if each.is_image or "COV" in each.name.upper()]
        # Beside tables of data, an extension that is plainly called the covariance needs no choice.
        plainly = r"(?i)cov(ar|ariance)?[-_ ]?(mat|matrix)?"
        if choice is None and len(rivals) == 1 and re.fullmatch(plainly, names[rivals[0]]):
            choice = rivals[0]
        extension = found[choose(names, choice, "extension", "array")]
        if not extension.is_image:
            return _columns(extension), extension.name
        check_bytes(8 * int(np.prod(extension.shape, dtype=object)))
        with parsing("FITS"):
            return _pixels(extension), extension.name


@contextmanager
def extensions(content: bytes) -> Iterator[dict[int, Any]]:
    """Those that hold data, by their numbers, once the file is known to be whole."""
    fits = library("astropy.io.fits", "Reading FITS")
    with parsing("FITS"), warnings.catch_warnings():
        # astropy only warns of these, and goes on with the extensions before the damage.
        warnings.filterwarnings("error", "Error validating header|Missing padding")
        opened = fits.open(
            io.BytesIO(content), lazy_load_hdus=False, checksum=True, do_not_scale_image_data=True
        )
        last = opened[-1].fileinfo()
        if last["datLoc"] + min(opened[-1].size, last["datSpan"]) > len(content):
            raise EOFError("the last extension is cut short")
        found = {number: each for number, each in enumerate(opened) if each.size}
    with opened:
        yield found


def _columns(extension: Any) -> RawTable:
    """astropy looks for TNULL after scaling, and fails on some scales, so both are done here."""
    from astropy.table import MaskedColumn, Table

    with parsing("FITS"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column .* contains NULL")
        stored, own, ragged = np.asarray(extension.data), {}, {}
        for column in extension.columns:
            name, null, cells = column.name, column.null, stored[column.name]
            scale, zero = column.bscale or 1, column.bzero or 0
            if cells.dtype.kind == "S":
                # In an ASCII table, such as VizieR's, it reads a blank integer as zero.
                if (values := extension.data[name]).dtype.kind in "fiu":
                    nulls = [b"", str(null).strip().encode()]
                    own[name] = values, np.isin(np.char.strip(cells), nulls)
            elif column.format.format == "L":
                own[name] = cells == ord("T"), cells == 0
            elif column.format.format in "BIJK":
                values, column.bscale, column.bzero = _scaled(cells, scale, zero), None, None
                own[name] = values, _nulls(name, null, cells, values)
            elif column.format.format in "PQ" and (
                isinstance(null, int) or (scale, zero) != (1, 0)
            ):
                ragged[name], column.bscale, column.bzero = (null, scale, zero), None, None
            if null is not None:
                column.null = None
        table = Table.read(extension, format="fits", unit_parse_strict="silent")
        for name in own.keys() & set(table.colnames):
            values, mask = (np.reshape(each, table[name].shape) for each in own[name])
            mask = mask | getattr(table[name], "mask", False)  # which astropy may store apart
            table[name] = MaskedColumn(values, mask=mask, unit=getattr(table[name], "unit", None))
        found = from_astropy(table, extension.name)
        for name, (null, scale, zero) in ragged.items():  # of which it scales only the first row
            cells = found.arrays[name]
            found.arrays[name] = np.where(cells == null, np.nan, _scaled(cells, scale, zero))
        return found


def _scaled(stored: np.ndarray, scale: float, zero: float) -> np.ndarray:
    if scale == 1 and zero == 0:
        return stored
    if stored.dtype.kind == "i" and scale == 1 and zero == -np.iinfo(stored.dtype).min:
        unsigned = np.dtype(f"u{stored.itemsize}")  # which FITS stores with this offset
        return stored.astype(unsigned) + unsigned.type(zero)
    return stored.astype(float) * scale + float(zero)


def _nulls(name: str, null: Any, stored: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By the standard, TNULL is a stored value. For unsigned integers astropy writes a true one."""
    if not isinstance(null, int):
        return np.zeros(stored.shape, bool)
    by_standard = stored == null
    if (stored.dtype.kind, values.dtype.kind) != ("i", "u") or not (
        by_astropy := values == null
    ).any():
        return by_standard
    if null > np.iinfo(stored.dtype).max or null == _ASTROPY_FILL % 256**stored.itemsize:
        return by_astropy
    if not by_standard.any():
        warnings.warn(
            f"Column {name!r} holds {null}, which is also its TNULL. By the FITS standard that "
            "marks a value before TZERO is added, so these are read as numbers. If astropy wrote "
            "the file, they are missing values: remove them.",
            stacklevel=2,
        )
    return by_standard


def _pixels(image: Any) -> np.ndarray:
    """astropy scales in single precision, and fails on the BLANK of signed bytes."""
    stored, header = image.data, image.header
    values = _scaled(stored, header.get("BSCALE", 1), header.get("BZERO", 0))
    blank = header.get("BLANK", np.nan) if stored.dtype.kind in "iu" else np.nan
    return np.where(stored == blank, np.nan, values.astype(float))
