"""One quantity of every object of a catalogue, read a few objects at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import Shape


class Column(NamedTuple):
    values: Any
    """With the objects' axes in front. If there are ``starts``, it has their points there."""
    mask: np.ndarray | None
    shape: Shape
    """Of the objects' axes."""
    is_by_point: bool
    starts: np.ndarray | None = None
    """Where each object begins, if they lie end to end."""

    def read(self, rows: np.ndarray, places: np.ndarray | None, fill: Any = np.nan) -> Any:
        """In the working precision, with ``fill`` where it is masked.

        Args:
            places: For each object, which of its points to take, or None for all.
        """
        values = self.picked(self.values, rows, places)
        if is_traced(values):
            return jnp.asarray(values)
        kind = values.dtype.kind
        if self.mask is not None:
            values = np.where(
                self.picked(self.mask, rows, places), fill if kind == "f" else 0, values
            )
        if kind in "iu" and float_type() == np.float32 and np.abs(values).max() >= 2**31:
            kind = "f"  # which is less wrong than to wrap, where a model does use it
        with np.errstate(over="ignore"):
            return values.astype({"f": float_type(), "b": bool}.get(kind, int))

    def picked(self, array: Any, rows: np.ndarray, places: np.ndarray | None) -> Any:
        if self.starts is not None:
            assert places is not None
            return array[self.starts[rows, None] + places]
        index = np.unravel_index(rows, self.shape)
        if places is None or not self.is_by_point:
            return array[index]
        return array[(*(x[:, None] for x in index), places)]

    def is_missing(self, rows: np.ndarray, places: np.ndarray | None) -> np.ndarray:
        """Where it is masked or NaN. A traced value is taken to be neither."""
        known = np.broadcast_to(0, self.values.shape) if is_traced(self.values) else self.values
        missing = np.isnan(self.picked(known, rows, places))
        return missing if self.mask is None else missing | self.picked(self.mask, rows, places)
