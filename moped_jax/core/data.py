"""The data of a problem: the full values, or only the summaries that a compression carries."""

import abc
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import map_chunks, over_rows
from moped_jax.base.inputs import Shape
from moped_jax.base.memory import room_for
from moped_jax.compression.linear import Compression
from moped_jax.compression.views import View
from moped_jax.models.traced import TracedModel


class Data(abc.ABC):
    """One data set, or a batch with one in each row."""

    indices: np.ndarray | None = None
    """For a batch, the number of each row, on which its key depends."""
    shape: Shape = ()
    """Of the batch, as the user has it. Here its rows lie along one axis."""
    points: int = 0
    """How many values of each data set are at hand."""
    may_be_odd: bool = True
    """False if the rows are known to differ by their noise alone."""

    @abc.abstractmethod
    def observe(self, view: View) -> Any:
        """What an integrator sees in this view."""

    @abc.abstractmethod
    def constant(self, view: View) -> Any:
        """What puts ln Z in this view on the scale of the full data. None if they have none."""

    def has_constant(self, view: View) -> bool:
        return view.has_constant

    @property
    def values(self) -> Array:
        raise ValueError("This needs the full `data`, not only their summaries.")

    @property
    def first(self) -> Array:
        """The values of one data set."""
        return self.values if self.indices is None else self.values[0]

    def shaped(self, figures: Any) -> Any:
        """Each array that has a value for each row, in the shape of the user's batch."""
        if len(self.shape) <= 1:
            return figures
        return jax.tree.map(lambda x: x.reshape(self.shape) if np.ndim(x) else x, figures)

    def row(self, index: int) -> "Data":
        """One data set: that row of a batch, or else the only one."""
        return self if self.indices is None else FullData(self.values[index])

    def seen(self, rows: np.ndarray, view: View, other: View) -> np.ndarray:
        """What another view sees of these rows. Noise that ``view`` discards may be left out."""
        if 2 * len(rows) > len(self.values):  # one pass over them all is then the quicker
            return np.asarray(other.observe_rows(self.values))[rows]
        step = functools.partial(_observed_rows, other, self.values)
        return map_chunks(step, (rows,), min(256, room_for(self.points)))

    def in_full(self, rows: np.ndarray, view: View, full: View) -> tuple[np.ndarray, np.ndarray]:
        """What ``full`` sees of these rows, and how far its constant is above that of ``view``."""
        if full is view:
            return self.seen(rows, view, view), np.zeros(len(rows))
        chosen = np.asarray(self.values)[rows]
        observed, constant, own = (
            map_chunks(functools.partial(over_rows, method), (chosen,), 16)
            for method in (full.observe, full.constant, view.constant)
        )
        return observed, constant.astype(float) - own

    def doubts(self, models: Mapping[str, TracedModel]) -> list[str]:
        """What can be said against using these data for these models."""
        return []


class FullData(Data):
    def __init__(self, values: Array):
        self.shape, self.points = values.shape[:-1], values.shape[-1]
        self._values = values.reshape(-1, self.points) if values.ndim > 2 else values
        self.indices = np.arange(len(self._values)) if self.shape else None

    @property
    def values(self) -> Array:
        return self._values

    def observe(self, view: View) -> Array:
        return view.observe_rows(self.values)

    def constant(self, view: View) -> Array | None:
        return over_rows(view.constant, self.values) if view.has_constant else None


class SeenRows(Data):
    """Some rows of a batch, as one view sees them."""

    def __init__(self, observed: np.ndarray, indices: np.ndarray, may_be_odd: bool):
        self._observed, self.indices, self.may_be_odd = observed, indices, may_be_odd

    def observe(self, view: View) -> np.ndarray:
        return self._observed

    def constant(self, view: View) -> None:
        return None

    def seen(self, rows: np.ndarray, view: View, other: View) -> np.ndarray:
        return self._observed[rows]


@compiled
def _observed_rows(view: View, values: Array, rows: Array) -> Array:
    return over_rows(view.observe, values[rows])


class CompressedData(Data):
    """What ``with_data`` attached. It has only the compression's own view, and no check."""

    def __init__(self, compression: Compression):
        self._compression = compression

    def observe(self, view: View) -> Array:
        return jax.device_put(self._compression.observed)

    def constant(self, view: View) -> Any:
        return self._compression.constant

    def has_constant(self, view: View) -> bool:
        return self._compression.constant is not None

    def doubts(self, models: Mapping[str, TracedModel]) -> list[str]:
        saved = self._compression
        warning = saved.metadata.get("warning")  # left by a check that failed when it was made
        found = [warning] if warning and isinstance(warning, str) else []
        for name, model in models.items():
            # A model that was passed on its own, then or now, has no name to go by.
            known = [v for k, v in saved.responses.items() if k == name or "model" in (k, name)]
            if len(model.prior.labels) not in [response.shape[1] for response in known]:
                found.append(
                    f"The compression was not made for {name!r} with these parameters, so it may "
                    "have discarded what that model needs. Compress again with it."
                )
        return found
