"""From the files named on the command line to models, data and noise."""

import dataclasses
import zipfile
from argparse import Namespace
from pathlib import Path

import numpy as np

import moped_jax as mj
from moped_jax.cli.errors import with_flags
from moped_jax.cli.models_file import Columns, ModelsFile
from moped_jax.models.model import AnyModel

_TABLE_OPTIONS = "column covariance error_column names decimal covariance_decimal array"


@dataclasses.dataclass(frozen=True)
class Inputs:
    models: dict[str, AnyModel]
    table: Columns
    credit: str
    notes: list[str]
    data: np.ndarray | None = None
    noise: mj.Noise | None = None
    saved: mj.Compression | None = None
    """In place of the data and the noise."""


def load_inputs(options: Namespace) -> Inputs:
    file = ModelsFile(options.models)
    return (_from_saved if zipfile.is_zipfile(options.data) else _from_table)(options, file)


def _from_table(options: Namespace, file: ModelsFile) -> Inputs:
    frame = mj.read_table(options.data, names=options.names, decimal=options.decimal)
    if options.column is None:
        raise ValueError(f"Say which column holds the data with --column: one of {list(frame)}.")
    whole = Columns(dict(frame.items()), len(frame), options.data)
    rows = file.rows(whole)
    data = _column_values(whole, options.column, rows)
    table = whole.select(rows)
    models = file.models(table)
    noise = _read_noise(options, whole, rows)
    if noise is None and any(isinstance(model, mj.Model) for model in models.values()):
        raise ValueError("Give the noise, with --covariance FILE or --error-column NAME.")
    note = f"Using {len(rows):,} of the {len(whole):,} rows of {options.data}."
    return Inputs(models, table, file.credit, [note], data, noise)


def _read_noise(options: Namespace, table: Columns, rows: np.ndarray) -> mj.Noise | None:
    if options.covariance is None:
        _refuse(options, "array covariance_decimal", "without --covariance")
        if options.error_column is None:
            return None
        sigma = _column_values(table, options.error_column, rows)
        if len(bad := rows[sigma <= 0]):
            raise ValueError(
                f"The errors in column {options.error_column!r} must be positive, but that of "
                f"row {bad[0] + 1} is not. Correct it, or cut it with keep(table)."
            )
        return mj.DiagonalNoise(sigma=sigma)
    try:
        covariance = mj.read_covariance(
            options.covariance, array=options.array, decimal=options.covariance_decimal
        )
    except ValueError as error:
        message = with_flags(str(error)).replace("--decimal", "--covariance-decimal")
        raise ValueError(message) from None
    if len(covariance) != len(table):
        raise ValueError(
            f"{options.covariance} is a covariance of {len(covariance)} points, but {options.data} "
            f"has {len(table)} rows. They must match before any cut, which is made on both."
        )
    return mj.DenseNoise(covariance[np.ix_(rows, rows)])


def _column_values(table: Columns, name: str, rows: np.ndarray) -> np.ndarray:
    values = table[name][rows]
    if values.dtype.kind not in "iuf":
        raise ValueError(f"Column {name!r} holds text, such as {str(values[0])!r}, not numbers.")
    if len(bad := rows[~np.isfinite(values)]):
        raise ValueError(
            f"Column {name!r} has {len(bad)} missing or infinite value(s), the first in row "
            f"{bad[0] + 1}. Fill them in, or cut them with keep(table)."
        )
    return values.astype(float)


def _from_saved(options: Namespace, file: ModelsFile) -> Inputs:
    saved = mj.load(options.data)
    _refuse(options, f"{_TABLE_OPTIONS} compression", "with a saved compression")
    if saved.observed is None:
        raise ValueError(f"{options.data} carries no data. Call `with_data` before `save`.")
    size = saved.weights.shape[1]
    columns = {k: v for k, v in saved.metadata.items() if np.shape(v) == (size,)}
    table = Columns(columns, size, options.data)
    models = file.models(table)
    notes = [f"Using {saved.size} summaries of {size:,} points from {options.data}."]
    if file.cuts_rows:
        notes.append("Its rows were chosen when it was made, so keep(table) is not applied.")
    text = {k: v for k, v in saved.metadata.items() if isinstance(v, str)}
    credit = text.get("credit", file.credit)
    return Inputs(models, table, credit, notes, saved=saved)


def _refuse(options: Namespace, names: str, when: str) -> None:
    for name in names.split():
        if getattr(options, name, None) is not None:
            raise ValueError(f"--{name.replace('_', '-')} would be ignored {when}. Leave it out.")


def check_output(path: Path, options: Namespace) -> None:
    """Fail before the work rather than after it, and never write over an input."""
    inputs = (options.models, options.data, options.covariance)
    if path.exists() and any(given and path.samefile(given) for given in inputs):
        raise ValueError(f"{path} is one of the inputs. Choose another name for the output.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
