"""What every way through the rows of a batch starts from."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.comparison.estimate import Estimate
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.lost_signal import lost_signal
from moped_jax.compression.views import Projection
from moped_jax.models.emulated import Inaccuracy, squared_errors
from moped_jax.models.traced import TracedModel

PILOTS = 128
"""How many rows stand for a batch in all that adapts."""
_COARSEST = 0.05
"""Replicates that differ by more than this rest on too few points to give an error."""


class Losses(NamedTuple):
    """The chi-squared that the summaries lose, and that which emulators get wrong."""

    projection: Projection | None
    model: TracedModel
    inaccuracy: Inaccuracy | None


class Rows:
    """One model and the pilots of a batch, in one view."""

    def __init__(self, summaries: Summaries, name: str, pilots: np.ndarray, settings: Settings):
        problem = summaries.problem
        self.name, self.model, self.settings = name, problem.models[name], settings
        self.pilots = problem.target(name, summaries.view, jax.device_put(pilots))
        self.method = settings.first_method(self.model, self.pilots)
        self.proposal = summaries.proposals.get(name)
        self.cycles = summaries.cycles.get(name)
        self.stands_in = summaries.stands_in
        self.key = settings.key_for(name)
        self.tolerance = min(settings.tolerance_for(self.model), _COARSEST)
        # A linear model lies in the span, so none of its signal is lost.
        projection = None if self.model.is_linear else summaries.refined
        self.losses = Losses(projection, self.model, problem.inaccuracy(name))

    def tracker(self, stage: str) -> Any:
        return functools.partial(self.settings.clock.track, description=f"{self.name}: {stage}")


def choose_pilots(observed: np.ndarray) -> np.ndarray:
    """Indices of ``PILOTS`` rows: a central one, then outlying ones, then a spread of all."""
    spread = np.linspace(0, len(observed) - 1, min(len(observed), 4096)).astype(int)
    rows = np.nan_to_num(observed[spread], posinf=0, neginf=0)  # scores hold ln L itself
    rows = rows - rows.mean(0)
    rows = rows / np.maximum(rows.std(0), 1)
    squares = np.sum(rows**2, 1)
    chosen = [np.argmin(squares)]
    distance = np.full(len(rows), np.inf)
    for _ in range(PILOTS // 8 - 1):
        gaps = squares + squares[chosen[-1]] - 2 * rows @ rows[chosen[-1]]
        distance = np.minimum(distance, gaps)
        chosen.append(np.argmax(distance))
    even = np.linspace(0, len(observed) - 1, PILOTS - len(chosen)).astype(int)
    return np.concatenate([spread[chosen], even])


def blank(count: int, invalid_share: float = np.nan, method: str = "") -> Estimate:
    """Figures to be filled in. Until they are, their error is infinite."""
    log_integral, mean, lost, missed = np.zeros((4, count))
    status, methods = np.zeros(count, np.int32), np.full(count, method, object)
    figures = log_integral, np.full(count, np.inf), status, methods, mean, invalid_share, lost
    return Estimate(*figures, emulation_error=missed)


@compiled
def losses_at(losses: Losses, positions: Array) -> Array:
    lost = lost_signal(losses.projection, losses.model, positions)
    return jnp.stack([lost, squared_errors(losses.inaccuracy, positions)], 1)


def set_losses(estimate: Estimate, means: np.ndarray, rows: Any = slice(None)) -> None:
    estimate.compression_error[rows], estimate.emulation_error[rows] = np.sqrt(means.T)
