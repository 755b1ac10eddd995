"""The data sets named on the command line, each with the flags that apply to it."""

import os
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

DataSets = dict[Any, Namespace]
"""By name, a file as ``data`` and the value of each flag. A lone file has the name None."""


class Flag(NamedTuple):
    metavar: str
    help: str
    convert: Callable[[str], Any] = str


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _path(text: str) -> Path:
    """A shell may leave the tilde in NAME=~/file as it is."""
    return Path(os.path.expanduser(text))


def _one_of(*choices: str) -> Callable[[str], str]:
    def convert(text: str) -> str:
        if text not in choices:
            raise ArgumentTypeError(f"invalid choice: {text!r} (choose from {list(choices)})")
        return text

    return convert


def _is_yes(text: str) -> bool:
    return _one_of("yes", "no")(text) == "yes"


_MARK = _one_of(".", ",")
TABLE_FLAGS = {
    "column": Flag("NAME", "the column that the models predict"),
    "names": Flag("A,B,...", "supply or replace the header", _names),
    "decimal": Flag("MARK", "decimal mark, '.' or ',', where the file leaves it in doubt", _MARK),
    "table": Flag("NAME", "which extension, sheet or table, where the file holds several"),
    "encoding": Flag("NAME", "that of text which is not Unicode, such as cp1252"),
}
NOISE_FLAGS = {
    "covariance": Flag("FILE", "covariance matrix, with a row for each row of the table", _path),
    "error_column": Flag("NAME", "or else a column of independent standard deviations"),
    "array": Flag("NAME", "which array, extension, sheet or record is the covariance"),
    "covariance_decimal": Flag("MARK", "as --decimal, for the covariance", _MARK),
    "covariance_columns": Flag(
        "A,B,...", "which columns of a list to add up as the values", _names
    ),
    "packed": Flag(
        "SIDE", "upper or lower, if the file holds that triangle", _one_of("upper", "lower")
    ),
    "inverse": Flag("yes|no", "whether the file holds the inverse of the covariance", _is_yes),
}
FLAGS = TABLE_FLAGS | NOISE_FLAGS


def as_flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def data_sets(options: Namespace) -> DataSets:
    """A flag's ``NAME=value`` is for that data set, and a bare value for all that have none."""
    sets = {name: Namespace(data=path) for name, path in _files(options.data).items()}
    for option, flag in FLAGS.items():
        values: dict[str | None, Any] = {}
        for text in getattr(options, option) or ():
            name, sign, rest = text.partition("=")
            name, text = (name, rest) if sign and name in sets else (None, text)
            try:
                values[name] = flag.convert(text)
            except ArgumentTypeError as error:
                raise ArgumentTypeError(f"argument {as_flag(option)}: {error}") from None
        if None in values and None not in sets and values.keys() >= sets.keys():
            raise ArgumentTypeError(
                f"argument {as_flag(option)}: {str(values[None])!r} would be ignored, as each of "
                f"the data sets {list(sets)} has its own"
            )
        for name, own in sets.items():
            setattr(own, option, values.get(name, values.get(None)))
    for name, own in sets.items():
        if own.covariance is not None and own.error_column is not None:
            advice = f": both apply to {name!r}. Write each as NAME=value" if name else ""
            raise ArgumentTypeError(
                f"argument --error-column: not allowed with argument --covariance{advice}"
            )
    return sets


def _files(given: list[str]) -> dict[str | None, Path]:
    files: dict[str | None, Path] = {}
    for text in given:
        name, path = Path(text).stem if len(given) > 1 else None, Path(text)
        if not path.exists() and (match := re.fullmatch(r"([\w.+-]+)=(.+)", text)):
            name, path = match[1], _path(match[2])
        if name in files:
            raise ArgumentTypeError(f"two data sets are called {name!r}: write each as NAME=FILE")
        files[name] = path
    return files
