"""The DataFrame that ``read_table`` returns. Importing this module imports pandas."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from moped_jax.readers.raw_table import RawTable


class Table(pd.DataFrame):
    """A DataFrame whose ``table[name]`` ignores case where only one column matches.

    A vector column is kept as ``flux[0]``, ``flux[1]`` and so on, and ``table["flux"]`` has all.
    """

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, list):
            return super().__getitem__(self._spelled(key))
        found = [self._spelled(name) if isinstance(name, str) else [name] for name in key]
        lists = [each if isinstance(each, list) else [each] for each in found]
        return super().__getitem__([name for each in lists for name in each])

    def _spelled(self, name: Any) -> Any:
        if not isinstance(name, str) or name in self.columns:
            return name
        matches = [column for column in self.columns if _folded(column) == _folded(name)]
        if len(matches) == 1:
            return matches[0]
        element = re.compile(re.escape(name) + r"\[[\d,]+\]", re.IGNORECASE)
        elements = [column for column in self.columns if element.fullmatch(str(column))]
        elements = [each for each in elements if each.startswith(name)] or elements
        if not matches and len({each.rpartition("[")[0] for each in elements}) == 1:
            return elements
        if matches := matches or elements:
            raise KeyError(f"{name!r} could be any of the columns {matches}. Match its case.")
        raise KeyError(f"There is no column {name!r}. The columns are {list(self.columns)}.")


def _folded(name: Any) -> str:
    """Without case, and with accents spelt one way: macOS stores them apart from their letters."""
    return unicodedata.normalize("NFD", str(name)).casefold()


def as_table(columns: RawTable) -> Table:
    flat = {}
    for name, values in columns.arrays.items():
        for index in np.ndindex(values.shape[1:]):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            if label in flat:
                raise ValueError(f"two columns are called {label!r}. Pass names=[...].")
            flat[label] = values[:, *index]
    table = Table(flat)
    if columns.units:
        table.attrs["units"] = dict(columns.units)
    return table
