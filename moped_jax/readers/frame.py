"""The DataFrame that ``read_table`` returns. Importing this module imports pandas."""

from typing import Any

import pandas as pd


class Table(pd.DataFrame):
    """A DataFrame whose ``table[name]`` ignores case where only one column matches."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def __getitem__(self, key: Any) -> Any:
        key = [self._spelled(name) for name in key] if isinstance(key, list) else self._spelled(key)
        return super().__getitem__(key)

    def _spelled(self, name: Any) -> Any:
        if not isinstance(name, str) or name in self.columns:
            return name
        matches = [column for column in self.columns if str(column).casefold() == name.casefold()]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise KeyError(f"{name!r} could be any of the columns {matches}. Match its case.")
        raise KeyError(f"There is no column {name!r}. The columns are {list(self.columns)}.")
