"""One model's figures on the host, and one run of an integrator to get them."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.integrators.base import Integrator, Target
from moped_jax.integrators.importance.mixture import Mixture
from moped_jax.integrators.integrate import integrate
from moped_jax.posterior import Posterior, thin
from moped_jax.status import Status

DRAWS = 256
"""Equally weighted posterior draws, at which a compression is set against the full data."""
_BY_ROW = "error", "status", "method", "compression_error", "emulation_error"


class Quick(NamedTuple):
    """How the rows of a batch were served, if that was without a search of their full data."""

    fits: np.ndarray
    """A position in each row's posterior, or NaN if it had such a search."""
    log_drawn: np.ndarray
    """ln of the number of its points that came from the ``mixture`` of the banks."""
    mixture: Mixture | None = None

    @staticmethod
    def none(count: int, dimension: int) -> "Quick":
        return Quick(np.full((count, dimension), np.nan, float_type()), np.full(count, -np.inf))

    @property
    def is_quick(self) -> np.ndarray:
        return np.isfinite(self.fits).any(1)

    def take(self, rows: np.ndarray) -> "Quick":
        return Quick(self.fits[rows], self.log_drawn[rows], self.mixture)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Scalars for one data set, and arrays for a batch."""

    log_integral: Any
    """ln Z less the view's constant."""
    error: Any
    status: Any
    method: Any
    mean_log_likelihood: Any
    invalid_share: Any
    compression_error: Any = 0.0
    """What a checked compression adds to the error."""
    posterior: Posterior | None = None
    draws: Any = None
    target: Any = None
    """What was integrated. Like the posterior and its draws, it is kept only for one data set."""
    surveyed: bool = False
    emulation_error: Any = 0.0
    """What the emulators of slow codes add to the error."""
    quick: Quick | None = None

    @property
    def total_error(self) -> Any:
        return np.sqrt(self.error**2 + self.compression_error**2 + self.emulation_error**2)

    def flagged(self, flag: Status, where: Any = True) -> "Estimate":
        return dataclasses.replace(self, status=self.status | np.where(where, flag.value, 0))

    def take(self, rows: np.ndarray) -> "Estimate":
        fields = "log_integral", "mean_log_likelihood", *_BY_ROW
        return dataclasses.replace(self, **{k: getattr(self, k)[rows] for k in fields}, quick=None)

    def overwrite(self, rows: Any, other: "Estimate", shift: Any = 0.0) -> None:
        """Put another's figures in these rows, from a view whose constant is ``shift`` higher."""
        self.log_integral[rows] = other.log_integral + shift
        self.mean_log_likelihood[rows] = other.mean_log_likelihood + shift
        for field in _BY_ROW:
            getattr(self, field)[rows] = getattr(other, field)


def run_once(method: Integrator, target: Target, key: Array) -> Estimate:
    figures, posterior, draws = summarised(method, target, key, DRAWS)
    log_integral, error, status, mean, invalid = (np.asarray(x).item() for x in figures)
    name = method_name(method, target)
    return Estimate(log_integral, error, status, name, mean, invalid, 0.0, posterior, draws, target)


def method_name(method: Integrator, target: Target) -> str:
    return type(method).__name__ if target.dimension else "exact"


def _from_the_centre_out(posterior: Posterior, count: int) -> Array:
    """Draws at even steps in distance, so that a light mode far away gets just its share."""
    positions, weights = posterior.positions, posterior.weights
    squares = (positions - weights @ positions) ** 2
    order = jnp.argsort((squares @ (1 / (weights @ squares + 1e-30))).astype(jnp.float32))
    return positions[order[thin(posterior.log_weights[order], count)]]


@compiled
def summarised(
    method: Integrator, target: Target, key: Array, count: int
) -> tuple[tuple[Array, ...], Posterior, Array]:
    """An integration's figures, its posterior, and ``count`` equally weighted draws from that."""
    result = integrate(method, target, key)
    draws = result.posterior.positions[thin(result.posterior.log_weights, count)]
    if count == DRAWS:  # the few of a batch's row are not worth a sort
        draws = _from_the_centre_out(result.posterior, count)
    values = target.map(lambda z: target.likelihood(target.prior(z), target.observed), draws)
    figures = result.log_evidence, result.error, result.status, jnp.nanmean(values)
    return (*figures, jnp.asarray(result.invalid_share)), result.posterior, draws
