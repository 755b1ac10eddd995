"""From the typed columns of other libraries to plain arrays that JAX accepts."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np


class RawTable(NamedTuple):
    arrays: dict[str, np.ndarray]
    """The first axis counts the rows. A vector column has further axes."""
    units: Mapping[str, str] = {}
    name: str = ""
    """What the file calls this table."""


def from_astropy(table: Any, name: str = "") -> RawTable:
    columns = dict(_taken_apart(table.columns))
    units = {label: str(getattr(each, "unit", None) or "") for label, each in columns.items()}
    arrays = {label: plain(each) for label, each in columns.items()}
    return RawTable(arrays, {label: unit for label, unit in units.items() if unit}, name)


def _taken_apart(columns: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for label, column in columns.items():
        if hasattr(column, "representation_component_names"):  # a SkyCoord
            yield from _taken_apart(column.to_table().columns, f"{prefix}{label}.")
        elif hasattr(column, "geodetic"):  # an EarthLocation
            yield from _taken_apart({axis: column[axis] for axis in "xyz"}, f"{prefix}{label}.")
        else:  # a Time keeps the format that the file has
            yield prefix + label, column.value if hasattr(column, "jd1") else column


def plain(column: Any) -> np.ndarray:
    """In native byte order, with NaN or empty text where cells are masked."""
    values = np.asarray(getattr(column, "unmasked", column))
    mask = np.broadcast_to(getattr(column, "mask", False), values.shape)
    if values.dtype == object:
        return _from_objects(list(np.where(mask, np.array(None), values)))
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind in "iu":
        # An identifier that int64, or float64 beside a NaN, would spoil is kept as text.
        limit = 2**53 if mask.any() else 2**63 - 1
        if int(values[~mask].max(initial=0)) > limit or int(values[~mask].min(initial=0)) < ~limit:
            values = values.astype(str)
    if values.dtype.kind not in "biufc":
        return np.where(mask, "", np.char.strip(values.astype(str)))
    if values.dtype.kind in "biu" and not mask.any():
        return values.astype(bool if values.dtype.kind == "b" else np.int64)
    return np.where(mask, np.nan, values.astype(complex if values.dtype.kind == "c" else float))


def _from_objects(cells: list[Any]) -> np.ndarray:
    """Cells of any kind, or None. Vectors of different lengths are filled up with NaN."""
    present = [cell for cell in cells if cell is not None]
    if all(isinstance(cell, int | float | complex | np.number | np.bool_) for cell in present):
        numbers = np.array([False if cell is None else cell for cell in cells])
        return plain(np.ma.array(numbers, mask=[cell is None for cell in cells]))
    if all(isinstance(cell, np.ndarray) and cell.dtype.kind in "biufc" for cell in present):
        vectors = [np.empty(0) if cell is None else plain(cell).ravel() for cell in cells]
        if len({cell.shape for cell in present}) == 1 and len(present) == len(cells):
            return np.array(vectors).reshape(-1, *present[0].shape)
        width = max(map(len, vectors))
        return np.array([np.append(each, [np.nan] * (width - len(each))) for each in vectors])
    return np.array([_text(cell) for cell in cells])


def _text(cell: Any) -> str:
    if isinstance(cell, np.ndarray) and cell.dtype.kind in "SU":  # FITS's text of varying length
        return "".join(cell.astype(str).tolist())
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return "" if cell is None else str(cell)
