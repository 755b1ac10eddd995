"""SACC, the format of LSST DESC for summary statistics, through its library."""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from moped_jax.base.extras import library
from moped_jax.readers.files import check_size
from moped_jax.readers.fits import extensions
from moped_jax.readers.formats import parsing
from moped_jax.readers.raw_table import RawTable, plain


def read_sacc_points(content: bytes, kind: str) -> RawTable:
    """A row for each data point, in the order of the covariance."""
    points = _load(content, kind).data
    cells = {"data_type": [point.data_type for point in points]}
    for index in range(max((len(point.tracers) for point in points), default=0)):
        cells[f"tracer_{index}"] = [dict(enumerate(point.tracers)).get(index) for point in points]
    cells["value"] = [point.value for point in points]
    # A window is an object of sacc's, which no cell can hold.
    for tag in sorted({tag for point in points for tag in point.tags} - {"window"}):
        cells[tag] = [point.tags.get(tag) for point in points]
    return RawTable({name: plain(np.fromiter(each, object)) for name, each in cells.items()})


def read_sacc_covariance(content: bytes, kind: str) -> np.ndarray:
    data = _load(content, kind)
    if data.covariance is None:
        raise ValueError("this SACC file has data, but no covariance. Find the one that has both.")
    check_size(data.covariance.size)
    return plain(data.covariance.dense)


def _load(content: bytes, kind: str) -> Any:
    sacc = library("sacc", "Reading SACC")
    if is_hdf5 := kind.endswith("HDF5"):
        library("h5py", "Reading SACC", "sacc")
    elif len(content) % 2880:  # the length of a block of FITS
        raise ValueError("this SACC file is truncated. Copy it again.")
    else:
        with extensions(content):  # sacc would read the part before a cut
            pass
    # sacc reads only named files, and trusts their names. It prints notes on old versions.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "You are using an older SACC")
        path = Path(folder, "data.hdf5" if is_hdf5 else "data.fits")
        path.write_bytes(content)
        with parsing("SACC"):
            return (sacc.Sacc.load_hdf5 if is_hdf5 else sacc.Sacc.load_fits)(str(path))
