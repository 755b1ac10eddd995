"""The choices that hold throughout one comparison."""

import dataclasses
import sys
import zlib
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from moped_jax.integrators.base import Integrator, Target, default_tolerance
from moped_jax.integrators.importance import Importance
from moped_jax.prepared import Prepared
from moped_jax.pure import first_choice

_Item = TypeVar("_Item")


@dataclasses.dataclass(frozen=True)
class Settings:
    key: Array
    method: Integrator | None
    """None to choose, and to move on where the choice fails."""
    tolerance: float | None
    progress: bool

    def goal(self, model: Prepared) -> float:
        """The error in ln Z to aim for."""
        own = self.method.tolerance if isinstance(self.method, Importance) else None
        return self.tolerance or own or default_tolerance(model.prior.dimension)

    def first_method(self, model: Prepared, target: Target) -> Integrator:
        if isinstance(self.method, Importance):
            return Importance(self.method.samples, self.method.tolerance or self.tolerance)
        return self.method or first_choice(model, target, self.tolerance)

    def key_for(self, label: str) -> Array:
        """A key by name, so that a model's figures do not depend on its place among the others."""
        return jax.random.fold_in(self.key, np.uint32(zlib.crc32(label.encode())))

    def track(self, items: Sequence[_Item], description: str) -> Iterable[_Item]:
        """Iterate under a progress bar, which shows only on long runs that someone is watching."""
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        shown = self.progress and watched
        return tqdm(items, description, leave=False, delay=2) if shown else items
