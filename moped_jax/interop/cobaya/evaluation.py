"""A slow code that calls Cobaya, and gives theory vectors, terms of ln L and derived parameters."""

import dataclasses
import functools
import hashlib
import threading
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np

from moped_jax.emulation.codes.code import Recipe
from moped_jax.interop.cobaya.gaussians import Gaussian, gaussian_of
from moped_jax.interop.cobaya.loading import Info, model_of, quietly

_LOCK = threading.Lock()
"""A model of Cobaya's holds its latest point, so threads take turns."""
_IN_WORKER: dict[str, "Evaluation"] = {}
_MOST_IN_WORKER = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation(Recipe):
    """Its output is the vectors, then a term of ln L for each likelihood, then derived values.

    For a likelihood with a vector, the term is what Cobaya's own ln L has beyond the Gaussian. So
    the total is Cobaya's at every call, even where the two should differ.
    """

    info: Info
    vectors: tuple[str, ...]
    """The likelihoods whose theory vectors are taken."""
    fast: dict[str, float]
    """The nuisance parameters that are left out of those, each with a value to give Cobaya."""
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    @functools.cached_property
    def model(self) -> Any:
        return model_of(self.info)

    @functools.cached_property
    def gaussians(self) -> dict[str, Gaussian]:
        found = {name: gaussian_of(self.model.likelihood[name]) for name in self.vectors}
        return {name: own for name, own in found.items() if own is not None}

    @property
    def inputs(self) -> list[str]:
        return [k for k in self.model.parameterization.sampled_params() if k not in self.fast]

    @functools.cached_property
    def places(self) -> dict[tuple[str, str], slice]:
        """Of each ``"vector"``, ``"term"`` and ``"derived"`` value in the output, by its name."""
        derived = [
            k for k in self.model.parameterization.derived_params() if k in self.info["params"]
        ]
        sizes = {("vector", name): len(own.data) for name, own in self.gaussians.items()}
        sizes |= {("term", name): 1 for name in sorted(self.model.likelihood)}
        sizes |= {("derived", name): 1 for name in sorted(derived)}
        ends = np.cumsum(list(sizes.values())).tolist()
        return {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}

    @property
    def size(self) -> int:
        return max(place.stop for place in self.places.values())

    def __call__(self, point: Mapping[str, Any]) -> np.ndarray:
        with _LOCK, quietly():
            model, point = (
                self.model,
                {name: float(point[name]) for name in self.inputs} | self.fast,
            )
            terms, derived = model.loglikes(point, as_dict=True)
            if not np.isfinite(sum(terms.values())):
                return np.full(self.size, np.nan)
            values = {("derived", name): x for name, x in derived.items()}
            values |= {("term", name): x for name, x in terms.items()}
            for name, own in self.gaussians.items():
                vector = own.vector(bare := own.bare(), model.parameterization.input_params())
                values["term", name] = own.remainder(terms[name], vector)
                values["vector", name] = bare if self.is_fast(own) else vector
        return np.hstack([np.array(values[label], float) for label in self.places])

    def is_fast(self, gaussian: Gaussian) -> bool:
        return gaussian.nuisance is not None and gaussian.nuisance.name in self.fast

    def is_like(self, other: Any) -> bool:
        return isinstance(other, Evaluation) and _are_same(self._recipe, other._recipe)

    @property
    def digest(self) -> str:
        """A name for its cache, which does not depend on where its files are."""
        info = {name: own for name, own in self.info.items() if name != "packages_path"}
        return hashlib.sha256(_text([info, *self._recipe[1:]]).encode()).hexdigest()[:12]

    @property
    def _recipe(self) -> list[Any]:
        return [self.info, self.vectors, self.fast]

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, (self.token, *self._recipe)


def _in_worker(token: str, *recipe: Any) -> Evaluation:
    """It is sent with every call, but a worker makes its model only once."""
    if token not in _IN_WORKER and len(_IN_WORKER) >= _MOST_IN_WORKER:
        del _IN_WORKER[next(iter(_IN_WORKER))]
    return _IN_WORKER.setdefault(token, Evaluation(recipe[0], recipe[1], recipe[2], token))


def _are_same(one: Any, other: Any) -> bool:
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_are_same(one[k], other[k]) for k in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_are_same, one, other))
    is_plain = isinstance(one, str | int | float | np.ndarray | np.generic)
    return one is other or (is_plain and np.array_equal(one, other))


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return _text(sorted([str(name), _text(own)] for name, own in value.items()))
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"[{','.join(map(_text, value))}]"
    if callable(value):
        return getattr(value, "__qualname__", type(value).__qualname__)
    return str(value)
