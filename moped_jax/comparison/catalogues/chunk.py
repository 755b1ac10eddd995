"""Every model for one chunk of a catalogue's objects."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.base.shared_work import Results
from moped_jax.comparison.catalogues.block import Block
from moped_jax.comparison.catalogues.lines import LEVELS, lines_of
from moped_jax.comparison.settings import Settings
from moped_jax.core.catalogues.groups import Groups
from moped_jax.core.catalogues.objects import Treatment, arrays_of, on_the_host
from moped_jax.emulation.pipeline import is_slow
from moped_jax.status import Status

_CHUNK = 2**24, 16, 2**13
"""About the numbers in the Jacobians of a chunk's objects, and its least and most objects."""
_SAMPLES = 2**23, 64, 1024
"""The samples of a model that are stored in all, and the least and most for each object."""
_SUMMARISED = 512
"""The least from which an object's quantiles are taken."""


class ChunkRunner:
    def __init__(self, groups: dict[str, Groups], settings: Settings, size: int | None):
        self.groups, self.settings = groups, settings
        self.contents = next(iter(groups.values())).contents
        self.templates = {name: own.widest.template for name, own in groups.items()}
        for name, own in self.templates.items():
            if own.model.moved is not None or is_slow(*own.model.functions):
                raise ValueError(
                    f"{name!r} holds a slow code or its emulator, which is checked for one data "
                    "set or a batch with one noise, and not for a Catalogue. Write the model in "
                    "JAX, or call `compare` for each object."
                )
        self.used = list(dict.fromkeys(name for own in groups.values() for name in own.used))
        self.reasons = [*self.contents.reasons(self.used), "a prior with invalid arguments"]
        work = sum(
            own.target.footprint * (own.target.dimension + 1) for own in self.templates.values()
        )
        self.size = size or _power_of_two(_CHUNK[0] / work, *_CHUNK[1:])
        self.stored = _power_of_two(_SAMPLES[0] / self.contents.count, *_SAMPLES[1:])

    def __call__(self, rows: np.ndarray) -> Results:
        faults = self.contents.faults(rows, self.used)
        found: Results = {"rows": rows, "faults": faults}
        for number, (name, groups) in enumerate(self.groups.items()):
            lines = self._blank(name, len(rows))
            usable = np.flatnonzero(faults == 0)
            for treatment, members in groups(rows[usable]):
                for some, own in self._blocks(groups, treatment, rows, usable[members]):
                    faults[some[own["is_invalid"]]] = len(self.reasons) - 1
                    for label, whole in lines.items():
                        whole[some] = own[label]
            found |= {f"{label}/{number}": values for label, values in lines.items()}
        for number, name in enumerate(self.groups):
            for label, blank in self._blank(name, 1, Status.UNUSABLE).items():
                found[f"{label}/{number}"][faults > 0] = blank
        return found

    def _blocks(
        self, groups: Groups, treatment: Treatment, rows: np.ndarray, members: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Results]]:
        """A later one may replace some objects of an earlier one."""
        for may_compress in (True, False):
            held, misled = (
                groups.held(treatment, min(self.size, self.contents.count), may_compress),
                [],
            )
            for some in np.array_split(members, math.ceil(len(members) / held)):
                if self.settings.clock.is_late:
                    return
                arrays = arrays_of(self.contents, rows[some], treatment)
                objects = on_the_host(groups.builder(treatment, may_compress), arrays, held)
                points, kept = self.contents.points[rows[some]], max(self.stored, _SUMMARISED)
                block = Block(objects, rows[some], groups.name, self.settings, kept)
                block.integrate(points)
                yield some, (own := lines_of(block, points, self.stored))
                misled += some[own["is_misled"]].tolist()
            if not len(members := np.array(misled, int)):
                return

    def _blank(self, name: str, count: int, status: Status = Status.OUT_OF_TIME) -> Results:
        prior = self.templates[name].target.prior
        numbers = sum(map(math.prod, shapes_of(prior).values()))

        def unknown(*shape: int, kind: Any = float) -> np.ndarray:
            return np.full((count, *shape), np.nan, kind)

        figures = "log_evidence", "invalid_share", "mean_fit", "fit_variance", "chi_squared"
        return {label: unknown() for label in figures} | {
            "error": np.full(count, np.nan if status == Status.UNUSABLE else np.inf),
            "status": np.full(count, status, np.int32),
            "method": np.full(count, "", "S16"),
            "quantiles": unknown(numbers, len(LEVELS)),
            "ends": unknown(len(prior.labels), 2),
            "values": unknown(self.stored, numbers, kind=float_type()),
            "positions": unknown(self.stored, prior.dimension, kind=np.float32),
            "priors": unknown(self.stored, len(prior.names), kind=np.float32),
            "log_weights": unknown(self.stored, kind=np.float32),
        }


def shapes_of(prior: Any) -> dict[str, tuple[int, ...]]:
    """Of the free parameters, and then of the derived ones."""
    shapes = [*prior.shapes, *(own.shape for own in prior.derived)]
    return dict(zip(prior.names + prior.derived_names, shapes, strict=True))


def _power_of_two(size: float, least: int, most: int) -> int:
    return int(np.clip(2 ** math.floor(math.log2(size)), least, most))
