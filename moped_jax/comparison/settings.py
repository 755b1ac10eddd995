"""The choices that hold throughout one comparison."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from moped_jax.base.inputs import as_key, as_seconds, as_tolerance
from moped_jax.base.progress import Clock, is_watched
from moped_jax.base.qmc import named_key
from moped_jax.core.evidence import cheapest_integrator
from moped_jax.core.problem import as_method
from moped_jax.engine.target import Target, default_tolerance
from moped_jax.integrators.base import Integrator, strictest
from moped_jax.models.traced import TracedModel
from moped_jax.priors.joint import Prior


@dataclasses.dataclass(frozen=True)
class Settings:
    key: Array
    method: Integrator | None
    """None to choose, and to move on where the choice fails."""
    tolerance: float | None
    """The error wanted in each ln Z, if the user named one in the call or in the integrator."""
    clock: Clock
    tolerance_argument: float | None = None
    """That of the call alone, by which a checkpoint knows its study."""
    samples: Mapping[str, Mapping[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    """The user's draws, by model and by parameter."""

    def draws_for(self, name: str, prior: Prior) -> np.ndarray | None:
        """A row for each. There are none if a change of priors has freed another parameter."""
        own = self.samples.get(name, {})
        if not own or tuple(own[k].shape[1:] for k in prior.names if k in own) != prior.shapes:
            return None
        return np.hstack([own[k].reshape(len(own[k]), -1) for k in prior.names])

    def tolerance_for(self, model: TracedModel) -> float:
        return self.tolerance or default_tolerance(model.prior.dimension)

    def first_method(self, model: TracedModel, target: Target) -> Integrator:
        return (self.method or cheapest_integrator(model, target)).with_tolerance(self.tolerance)

    def key_for(self, label: str) -> Array:
        return named_key(self.key, label)


def as_settings(
    key: Any,
    method: Any = "auto",
    tolerance: Any = None,
    progress: bool = True,
    max_seconds: Any = None,
) -> Settings:
    key, method, tolerance = as_key(key), as_method(method), as_tolerance(tolerance)
    own = None if method is None else method.own_tolerance
    clock = Clock(progress and is_watched(), as_seconds(max_seconds))
    return Settings(key, method, strictest(tolerance, own), clock, tolerance)
