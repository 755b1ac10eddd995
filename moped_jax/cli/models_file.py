"""The user's Python file of models, and the table as that file sees it."""

import difflib
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from moped_jax.base.unwrapping import unwrapped
from moped_jax.models.layout import unnamed
from moped_jax.models.named import AnyModel, as_named


class Columns:
    """A table whose columns are NumPy arrays: JAX cannot compute with those of pandas."""

    def __init__(self, columns: Mapping[str, Any], rows: int, source: Path):
        arrays = {name: np.asarray(values) for name, values in columns.items()}
        self._arrays = {k: v.astype(str) if v.dtype.hasobject else v for k, v in arrays.items()}
        self._rows, self._source = rows, source
        self.used: dict[str, np.ndarray] = {}
        """The columns read so far, which are all that a saved compression need carry."""

    def __len__(self) -> int:
        return self._rows

    def __contains__(self, name: str) -> bool:
        return len(self._matches(name)) == 1

    def __getitem__(self, name: str) -> np.ndarray:
        name = self.spelling_of(name)
        self.used[name] = self._arrays[name]
        return self._arrays[name].copy()

    def as_dict(self) -> dict[str, np.ndarray]:
        return dict(self._arrays)

    def spelling_of(self, name: str) -> str:
        """That in the table, which may differ in case."""
        if not isinstance(name, str):
            raise TypeError("`table[...]` takes a column's name. To cut rows, define keep(table).")
        if len(matches := self._matches(name)) != 1:
            close = matches or difflib.get_close_matches(name, self._arrays, 1)
            hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
            # Not a KeyError, which inside a mean would be taken for a misspelt parameter.
            raise ValueError(
                f"{self._source} has no column {name!r}.{hint} It has {list(self._arrays)}."
            )
        return matches[0]

    def _matches(self, name: str) -> list[str]:
        if name in self._arrays:
            return [name]
        return [column for column in self._arrays if column.casefold() == name.casefold()]

    def select(self, rows: np.ndarray) -> "Columns":
        return Columns({k: v[rows] for k, v in self._arrays.items()}, len(rows), self._source)


Tables = dict[Any, Columns]
"""By the name of their data set. A lone table has the name None."""


class ModelsFile:
    """A file that defines ``models(table)`` and, if it likes, ``keep(table)`` and ``credit``."""

    def __init__(self, path: Path):
        if path.suffix != ".py":
            raise ValueError(
                f"{path} is not a .py file. The models file comes first, then the data."
            )
        code = compile(path.read_bytes(), str(path), "exec")
        module = sys.modules["moped_jax_models"] = types.ModuleType("moped_jax_models")
        module.__file__ = str(path)
        sys.path.insert(0, str(path.resolve().parent))  # like a script, it may import neighbours
        exec(code, vars(module))
        self.path, self._names = path, vars(module)
        if "models" not in self._names:
            raise ValueError(
                f"{path} must define a function models(table) that returns a dict such as "
                "{'line': mj.Model(...)}."
            )
        self.credit = str(self._names.get("credit", ""))
        self.cuts_rows = "keep" in self._names

    def rows(self, tables: Tables) -> dict[Any, np.ndarray]:
        """The indices of the rows to use in each table."""
        rows = {name: np.arange(len(table)) for name, table in tables.items()}
        if not self.cuts_rows:
            return rows
        masks = self._call("keep", tables)
        if None in tables:
            masks = {None: masks}
        elif not (isinstance(masks, Mapping) and masks.keys() <= tables.keys()):
            raise ValueError(
                f"{self.path}: keep(tables) must return a dict of cuts for any of {list(tables)}."
            )
        return rows | {k: self._kept(mask, len(tables[k]), k) for k, mask in masks.items()}

    def _kept(self, mask: Any, count: int, name: str | None) -> np.ndarray:
        call = "keep(table)" if name is None else f"keep(tables)[{name!r}]"
        cure = "Say whether to keep those rows, as with `.filled(False)`."
        mask = np.asarray(unwrapped(mask, call, cure)[0])
        if mask.dtype != bool or mask.shape != (count,):
            raise ValueError(
                f"{self.path}: {call} must return True or False for each of the {count} "
                f"rows, like table['z'] > 0.01; it returned {mask.dtype} of shape {mask.shape}."
            )
        if not mask.any():
            raise ValueError(f"{self.path}: {call} keeps no rows. Loosen the cut.")
        return np.flatnonzero(mask)

    def models(self, tables: Tables) -> dict[str, AnyModel]:
        models = self._names["models"]
        if not isinstance(models, Mapping | AnyModel):
            models = self._call("models", tables)
        try:
            return as_named(models)
        except TypeError as error:
            raise TypeError(f"{self.path}: {error} It gave {type(models).__name__}.") from None

    def _call(self, name: str, tables: Tables) -> Any:
        function = self._names[name]
        try:
            return function(unnamed(dict(tables)))
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # the call itself was right
                raise
            raise TypeError(
                f"{self.path}: `{name}` must be a function of one argument, {name}(table)."
            ) from None
