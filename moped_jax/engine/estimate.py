"""One model's figures on the host, and the steps from an integral to them."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.engine.arrays import evenly_by_weight, normalised, on_host
from moped_jax.engine.attempt import Attempt
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import HostEvaluator
from moped_jax.engine.mixture import Mixture
from moped_jax.engine.target import Evidence, Target
from moped_jax.posterior import Posterior
from moped_jax.priors.normal import normal_quantile
from moped_jax.status import Status

DRAWS = 256
"""Equally weighted posterior draws, at which a compression is set against the full data."""
BRIDGED = "Bridge"
"""The method's name, for a figure that comes of the stages for many parameters."""
_BY_ROW = "error", "status", "method", "compression_error", "emulation_error", "fit_variance"


class Unsearched(NamedTuple):
    """How the rows of a batch were served, if that was without a search of their full data."""

    fits: np.ndarray
    """A position in each row's posterior, or NaN if it had such a search."""
    log_drawn: np.ndarray
    """ln of the number of its points that came from the ``mixture`` of the banks."""
    mixture: Mixture | None = None

    @staticmethod
    def none(count: int, dimension: int) -> "Unsearched":
        return Unsearched(
            np.full((count, dimension), np.nan, float_type()), np.full(count, -np.inf)
        )

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.fits).any(1))

    def take(self, rows: np.ndarray) -> "Unsearched":
        return Unsearched(self.fits[rows], self.log_drawn[rows], self.mixture)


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
    emulation_error: Any = 0.0
    """What the emulators of slow codes add to the error."""
    unsearched: Unsearched | None = None
    is_unfinished: bool = False
    """Whether it is of the first stage alone, and needs more."""
    fit_variance: Any = np.nan
    """The posterior variance of ln L, in each row of a batch."""

    @property
    def total_error(self) -> Any:
        return np.sqrt(self.error**2 + self.compression_error**2 + self.emulation_error**2)

    def flagged(self, flag: Status, where: Any = True) -> "Estimate":
        return dataclasses.replace(self, status=self.status | np.where(where, flag.value, 0))

    def take(self, rows: Any) -> "Estimate":
        fields = "log_integral", "mean_log_likelihood", *_BY_ROW
        own = {field: getattr(self, field)[rows] for field in fields}
        return dataclasses.replace(
            self, **own, unsearched=self.unsearched and self.unsearched.take(rows)
        )

    def set_losses(self, means: np.ndarray, rows: Any = slice(None)) -> None:
        self.compression_error[rows], self.emulation_error[rows] = np.sqrt(means.T)

    def filled(self, rows: np.ndarray, other: "Estimate") -> "Estimate":
        """With another's figures in these rows, and with what it knows of all of them."""
        self.overwrite(rows, other)
        if (whole := self.unsearched) is not None:
            own = other.unsearched or Unsearched.none(len(rows), whole.fits.shape[1])
            whole.fits[rows], whole.log_drawn[rows] = own.fits, own.log_drawn
            whole = whole._replace(mixture=own.mixture or whole.mixture)
        invalid = other.invalid_share if np.isnan(self.invalid_share) else self.invalid_share
        return dataclasses.replace(self, invalid_share=invalid, unsearched=whole)

    def overwrite(self, rows: Any, other: "Estimate", shift: Any = 0.0) -> None:
        """Put another's figures in these rows, from a view whose constant is ``shift`` higher."""
        self.log_integral[rows] = other.log_integral + shift
        self.mean_log_likelihood[rows] = other.mean_log_likelihood + shift
        for field in _BY_ROW:
            getattr(self, field)[rows] = getattr(other, field)


def blank(count: int, invalid_share: float = np.nan, method: str = "") -> Estimate:
    """Figures to be filled in. A row that never is has run out of time."""
    (log_integral, mean), (lost, missed) = np.full((2, count), np.nan), np.zeros((2, count))
    status, methods = np.full(count, Status.OUT_OF_TIME, np.int32), np.full(count, method, object)
    figures = log_integral, np.full(count, np.inf), status, methods, mean, invalid_share, lost
    return Estimate(*figures, emulation_error=missed, fit_variance=mean.copy())


def packaged(target: Target, attempt: Attempt) -> Evidence:
    (log_evidence, error, status), samples, invalid, _ = attempt
    return target.evidence(log_evidence, error, *samples, status, invalid)


def checked(target: Target, result: Evidence, key: Array) -> Evidence:
    """With its invalid share, and flagged if rounding could move it."""
    # A scan would count what a constraint cuts, which is no part of the prior.
    if result.invalid_share is None or target.prior.constraint is not None:
        result = dataclasses.replace(result, invalid_share=invalid_share(target, key))
    return rounding_checked(target, result)


def rounding_checked(target: Target, result: Evidence) -> Evidence:
    draws = result.posterior.positions[evenly_by_weight(result.posterior.log_weights, 8)]
    rounding = Status.ROUNDING.where(target.is_unresolved(draws))
    return dataclasses.replace(result, status=result.status | rounding)


def invalid_share(target: Target, key: Array) -> Array:
    positions = normal_quantile(Dice.of(key, jnp).cube(2048, target.dimension))

    def weigh(z: Array) -> tuple[Array, Array]:
        value = target.likelihood(target.prior(z), target.observed)
        return jnp.exp(target.prior.log_weight(z)), ~(value > -jnp.inf)

    weights, invalid = target.map(weigh, positions)
    return jnp.nan_to_num(jnp.sum(weights, where=invalid) / weights.sum())


def fits_at(target: Target, draws: Array) -> Array:
    """ln L, without any weight of the prior."""
    return target.map(lambda z: target.likelihood(target.prior(z), target.observed), draws)


def fits_on_host(target: Target, draws: Any, samples: int | None) -> np.ndarray:
    """The same. A run of the engine with so many ``samples`` has left a program for that, unless
    the prior adds a weight."""
    if samples is None or target.prior.is_weighted:
        return np.asarray(_fits_at(target, draws), float)
    return HostEvaluator(target, tile=samples // 4).log_likelihood(np.asarray(draws))


_fits_at = compiled(fits_at)


@on_host()
def from_the_centre_out(posterior: Posterior, count: int) -> np.ndarray:
    """Draws at even steps in distance, so that a light mode far away gets just its share."""
    positions, log_weights = (
        np.asarray(posterior.positions),
        np.asarray(posterior.log_weights, float),
    )
    weights = normalised(log_weights)
    squares = (positions - weights @ positions) ** 2
    order = np.argsort(squares @ (1 / (weights @ squares + 1e-30)))
    return positions[order[evenly_by_weight(log_weights[order], count)]]
