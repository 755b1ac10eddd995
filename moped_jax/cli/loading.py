"""From the files named on the command line to models, data and noise."""

import contextlib
import dataclasses
import zipfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import moped_jax as mj
from moped_jax.base.display import as_summaries
from moped_jax.cli.data_sets import FLAGS, TABLE_FLAGS, as_flag
from moped_jax.cli.errors import with_flags
from moped_jax.cli.models_file import Columns, ModelsFile, Tables
from moped_jax.models.layout import unnamed
from moped_jax.models.named import AnyModel

_COVARIANCE_FLAGS = ("array", "covariance_decimal", "covariance_columns", "packed", "inverse")


@dataclasses.dataclass(frozen=True)
class CommandInputs:
    models: dict[str, AnyModel]
    tables: Tables
    credit: str
    notes: list[str]
    data: Any = None
    noise: Any = None
    """Like the data, a dict if there are several data sets."""
    saved: mj.Compression | None = None
    """In place of the data and the noise."""
    ranges: dict[str, dict[str, Any]] | None = None
    """For Cobaya inputs: by model, the bounds that they declare for derived parameters."""

    @property
    def columns_used(self) -> dict[str, np.ndarray]:
        """Under the names that they have in a saved compression."""
        return {
            _prefix(name) + column: values
            for name, table in self.tables.items()
            for column, values in table.used.items()
        }


def _prefix(data_set: str | None) -> str:
    return "" if data_set is None else f"{data_set}/"


def load_inputs(options: Namespace) -> CommandInputs:
    file = ModelsFile(options.models)
    saved = [own.data for own in options.sets.values() if _is_archive(own.data)]
    if saved and None not in options.sets:
        raise ValueError(
            f"{saved[0]} is a saved compression, which stands for all the data. Give it alone and "
            "with no name, or give the tables."
        )
    return _from_saved(saved[0], options, file) if saved else _from_tables(options, file)


def _is_archive(path: Path) -> bool:
    """A workbook is a zip too, but holds no NumPy arrays."""
    if not zipfile.is_zipfile(path):
        return False
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(member.endswith(".npy") for member in archive.namelist())
    return True  # `load` says how it is damaged


def _from_tables(options: Namespace, file: ModelsFile) -> CommandInputs:
    whole = {name: read_columns(name, own) for name, own in options.sets.items()}
    rows = file.rows(whole)
    data, noise, notes = {}, {}, []
    for name, own in options.sets.items():
        with _naming(name):
            data[name] = column_values(whole[name], own.column, rows[name])
            noise[name] = _read_noise(own, whole[name], rows[name])
        notes.append(f"Using {len(rows[name]):,} of the {len(whole[name]):,} rows of {own.data}.")
    tables = {name: table.select(rows[name]) for name, table in whole.items()}
    models = file.models(tables)
    missing = [name for name, own in noise.items() if own is None]
    needs_noise = any(isinstance(model, mj.Model) for model in models.values())
    if missing and (needs_noise or len(missing) < len(noise)):
        with _naming(missing[0]):
            raise ValueError("Give the noise, with --covariance FILE or --error-column NAME.")
    noises = None if missing else unnamed(noise)
    return CommandInputs(models, tables, file.credit, notes, unnamed(data), noises)


@contextlib.contextmanager
def _naming(data_set: str | None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if data_set is None:
            raise
        raise ValueError(f"In the data set {data_set!r}: {error}") from error


def read_columns(name: str | None, options: Namespace) -> Columns:
    with _naming(name):
        reading = {flag: getattr(options, flag) for flag in TABLE_FLAGS if flag != "column"}
        frame = mj.read_table(options.data, **reading)
        if options.column is None:
            names = list(frame)
            raise ValueError(f"Say which column holds the data with --column: one of {names}.")
    return Columns(dict(frame.items()), len(frame), options.data)


def _read_noise(options: Namespace, table: Columns, rows: np.ndarray) -> mj.Noise | None:
    if options.covariance is None:
        refuse(options, _COVARIANCE_FLAGS, "without --covariance")
        if options.error_column is None:
            return None
        sigma = column_values(table, options.error_column, rows)
        if len(bad := rows[sigma <= 0]):
            raise ValueError(
                f"The errors in column {options.error_column!r} must be positive, but that of "
                f"row {bad[0] + 1} is not. Correct it, or cut it with keep(table)."
            )
        return mj.DiagonalNoise(sigma=sigma)
    try:
        reading = {k.removeprefix("covariance_"): getattr(options, k) for k in _COVARIANCE_FLAGS}
        covariance = mj.read_covariance(options.covariance, **reading)
    except ValueError as error:
        message = with_flags(str(error)).replace("--decimal", "--covariance-decimal")
        raise ValueError(message) from None
    if len(covariance) != len(table):
        raise ValueError(
            f"{options.covariance} is a covariance of {len(covariance)} points, but {options.data} "
            f"has {len(table)} rows. They must match before any cut, which is made on both."
        )
    return mj.DenseNoise(covariance[np.ix_(rows, rows)])


def column_values(table: Columns, name: str, rows: np.ndarray) -> np.ndarray:
    values = table[name][rows]
    if values.dtype.kind not in "iuf":
        raise ValueError(f"Column {name!r} holds text, such as {str(values[0])!r}, not numbers.")
    if len(bad := rows[~np.isfinite(values)]):
        raise ValueError(
            f"Column {name!r} has {len(bad)} missing or infinite value(s), the first in row "
            f"{bad[0] + 1}. Fill them in, or cut them with keep(table)."
        )
    return values.astype(float)


def _from_saved(path: Path, options: Namespace, file: ModelsFile) -> CommandInputs:
    if not isinstance(saved := mj.load(path), mj.Compression):
        raise ValueError(f"{path} is a saved result, not data. Read it in Python, with mj.load.")
    refuse(options, [*FLAGS, "compression"], "with a saved compression")
    if saved.observed is None:
        raise ValueError(f"{path} carries no data. Call `with_data` before `save`.")
    tables = {}
    for part in saved.layout.parts:
        columns = {
            label.removeprefix(_prefix(part.name)): values
            for label, values in saved.metadata.items()
            if label.startswith(_prefix(part.name)) and np.shape(values) == (part.size,)
        }
        tables[part.name] = Columns(columns, part.size, path)
    models = file.models(tables)
    notes = [f"Using {as_summaries(saved.size)} of {saved.layout.size:,} points from {path}."]
    if file.cuts_rows:
        notes.append("Its rows were chosen when it was made, so keep(table) is not applied.")
    text = {k: v for k, v in saved.metadata.items() if isinstance(v, str)}
    credit = text.get("credit", file.credit)
    return CommandInputs(models, tables, credit, notes, saved=saved)


def refuse(options: Namespace, names: Iterable[str], when: str) -> None:
    for name in names:
        if getattr(options, name, None) is not None:
            raise ValueError(f"{as_flag(name)} would be ignored {when}. Leave it out.")


def check_output(path: Path, options: Namespace) -> None:
    """Fail before the work rather than after it, and never write over an input."""
    files = [file for own in options.sets.values() for file in (own.data, own.covariance)]
    inputs = [options.models, *(files or options.data)]
    if path.exists() and any(given and path.samefile(given) for given in inputs):
        raise ValueError(f"{path} is one of the inputs. Choose another name for the output.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
