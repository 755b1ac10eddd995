"""Exceptions and warnings as short messages that speak of files and flags."""

import linecache
import re
import sys
import traceback
from pathlib import Path
from typing import Any

_FLAGS = {
    "names=[...]": "--names",
    "array=.": "--array.",
    "table=.": "--table.",
    "columns=.": "--covariance-columns.",
    "`columns`": "--covariance-columns",
    "inverse=True": "--inverse yes",
    "inverse=False": "--inverse no",
    'decimal=","': "--decimal ','",
    'decimal="."': "--decimal '.'",
    "download=True": "--download",
    "`max_seconds`": "--max-seconds",
}


def explain(error: BaseException, models_file: Path | None) -> str:
    """What went wrong and, if it was in the models file, on which line."""
    if isinstance(error, SyntaxError):
        return _located(error.filename or models_file, error.lineno, f"SyntaxError: {error.msg}")
    if isinstance(error, OSError) and error.filename is not None:
        message = f"{error.filename}: {error.strerror}."
    else:
        message = with_flags(str(error.args[0] if len(error.args) == 1 else error))
    named = f"{type(error).__name__}: {message}"
    if line := _last_line(error, models_file):
        return _located(models_file, line, named)
    if isinstance(error, ValueError | TypeError | KeyError | OSError):
        return message
    return f"{named}\nRun again with --traceback to see where this arose."


def with_flags(message: str) -> str:
    """The library's advice, with its arguments as the flags that set them."""
    for argument, flag in _FLAGS.items():
        message = message.replace(argument, flag)
    message = re.sub(r'\b(packed|encoding)="([\w-]+)"', r"--\1 \2", message)
    return re.sub(r"`(names|array|table|encoding|packed|tolerance)`", r"--\1", message)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"moped-jax: warning: {with_flags(str(message))}", file=sys.stderr)


def _last_line(error: BaseException | None, file: Path | None) -> int | None:
    """The innermost line of the file, in an error or in one that the library has reworded."""
    if error is None or file is None:
        return None
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(file)]
    return lines[-1] if lines else _last_line(error.__cause__, file)


def _located(file: Path | str | None, line: int | None, message: str) -> str:
    if not line:
        return f"{file}: {message}"
    linecache.checkcache(str(file))
    return f"{file}, line {line}:\n    {linecache.getline(str(file), line).strip()}\n{message}"
