"""What a comparison of a catalogue holds beyond that of a batch, as plain values."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc

from moped_jax.base.inputs import Shape
from moped_jax.base.shared_work import ChunkFolder, Results, concatenated
from moped_jax.posterior import Posterior

SAMPLED = "values", "positions", "priors", "log_weights"
"""What is kept of each sample: its parameters, its z, their ln prior densities, and its weight."""
_MOST_SAVED = 2**28
"""The bytes of samples that are saved unasked."""


@dataclasses.dataclass(frozen=True)
class ForModel:
    """Each array has an axis of objects in front."""

    shapes: dict[str, Shape]
    """Of the free parameters, and then of the derived ones."""
    free: int
    is_constrained: bool
    chi_squared: np.ndarray | None
    """Averaged over the posterior. None for a model that brings its own likelihood."""
    quantiles: np.ndarray
    ends: np.ndarray
    """The bounds of each object's prior, for each number among the free parameters."""

    def named(self, columns: Any) -> dict[str, Any]:
        """From one column for each number, along the last axis."""
        found, start = {}, 0
        for name, shape in self.shapes.items():
            own, start = columns[..., start : start + math.prod(shape)], start + math.prod(shape)
            if start <= columns.shape[-1]:
                found[name] = own.reshape(columns.shape[:-1] + tuple(shape))
        return found


@dataclasses.dataclass(frozen=True)
class Objects:
    labels: list[np.ndarray]
    label_names: list[Any]
    """The levels of their index, and the names of those."""
    points: np.ndarray
    faults: np.ndarray
    """For each object, 0 or the place in ``reasons`` of why it has no figure."""
    reasons: list[str]
    models: dict[str, ForModel]
    chunks: list[Results]
    """The samples of some ``rows`` each, unless those are in the ``folder``."""
    folder: ChunkFolder | None = None

    @property
    def index(self) -> Any:
        import pandas

        if len(self.labels) > 1:
            return pandas.MultiIndex.from_arrays(self.labels, names=self.label_names)
        return pandas.Index(self.labels[0], name=self.label_names[0])

    def p_value(self, name: str) -> np.ndarray | None:
        chi_squared = self.models[name].chi_squared
        return None if chi_squared is None else chdtrc(self.points, chi_squared)

    def row_of(self, label: Any) -> int | None:
        """None if that is no label, but could be a place."""
        index = self.index
        if (isinstance(label, tuple) or index.nlevels == 1) and label in index:
            rows = np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
            if len(rows) > 1:
                raise ValueError(f"{len(rows)} objects have the label {label!r}.")
            return int(rows[0])
        are_own = index.nlevels == 1 and index.dtype.kind in "iu"
        are_own = are_own and not np.array_equal(index, np.arange(len(index)))
        if are_own or np.asarray(label).dtype.kind not in "iu":
            raise KeyError(
                f"No object has the label {label!r}. The first is {index[:1].tolist()[0]!r}."
            )
        return None

    def samples(self, name: str, rows: np.ndarray) -> Results:
        """Those of some objects, in rising order."""
        number = list(self.models).index(name)
        parts = list(self._parts(rows, [f"{kind}/{number}" for kind in SAMPLED]))
        if sum(len(part["rows"]) for part in parts) < len(rows):
            raise ValueError(
                "The samples of these objects were not saved. Pass them as `rows` to `save`, or "
                "call `compare` again with its `checkpoint`."
            )
        whole = concatenated(parts)
        return {kind: whole[f"{kind}/{number}"] for kind in SAMPLED}

    def posterior(self, name: str, row: int) -> Posterior:
        own = {k: x[0].astype(float) for k, x in self.samples(name, np.array([row])).items()}
        if np.isnan(own["log_weights"]).any():
            reason = f": it has {self.reasons[self.faults[row]]}" if self.faults[row] else ""
            raise ValueError(f"{name!r} has no posterior for this object{reason}.")
        model, log_weights = self.models[name], own["log_weights"]
        log_weights = log_weights - np.logaddexp.reduce(log_weights)
        values: Any = model.named(own["values"]), log_weights, own["positions"], tuple(model.shapes)
        return Posterior(*values)

    def keeping(self, rows: list[int] | None) -> "Objects":
        """With the samples of these objects in memory. The default is all, if they are not many."""
        held = np.concatenate([np.zeros(0, int), *(chunk["rows"] for chunk in self.chunks)])
        labels = [f"{kind}/{number}" for kind in SAMPLED for number in range(len(self.models))]
        if rows is None:
            size = sum(x.nbytes for part in self._parts(held[:1], labels) for x in part.values())
            wanted = held if size * len(held) <= _MOST_SAVED else held[:0]
        else:
            wanted = np.unique(np.array(rows, int))
        parts = list(self._parts(wanted, labels))
        return dataclasses.replace(self, chunks=[concatenated(parts)] if parts else [], folder=None)

    def _parts(self, rows: np.ndarray, labels: list[str]) -> Iterator[Results]:
        for chunk in self.chunks:
            if (is_wanted := np.isin(chunk["rows"], rows)).any():
                if labels[0] not in chunk:
                    assert self.folder is not None
                    chunk = chunk | self.folder.read(int(chunk["rows"][0]))
                yield {label: chunk[label][is_wanted] for label in ("rows", *labels)}
