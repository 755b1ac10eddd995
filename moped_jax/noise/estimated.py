"""Noise whose covariance is estimated from simulations."""

import math
from typing import Any, Literal

import equinox as eqx
from jax import Array

from moped_jax.noise.base import Noise
from moped_jax.noise.checks import as_reals
from moped_jax.noise.dense import DenseNoise, gram
from moped_jax.noise.given_units import keep_unit, units_of, with_units

_SPARE_SIMULATIONS = {"sellentin-heavens": 1, "hartlap": 3}  # the least N - n


class EstimatedNoise(Noise):
    """Noise from N independent ``simulations`` of the data, of shape ``(N, n)``.

    With S their sample covariance, ``likelihood`` is one of:

    - "sellentin-heavens": the true covariance is marginalised, which gives a likelihood
      proportional to (1 + r^T S^-1 r / (N - 1))^(-N / 2). It needs N > n.
    - "hartlap": a Gaussian with the unbiased precision S^-1 (N - n - 2) / (N - 1), which ignores
      the scatter of S. It needs N > n + 2.
    """

    estimate: DenseNoise  # S
    count: int = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)

    def __init__(
        self,
        simulations: Any,
        *,
        likelihood: Literal["sellentin-heavens", "hartlap"] = "sellentin-heavens",
    ) -> None:
        if likelihood not in _SPARE_SIMULATIONS:
            raise ValueError(
                f'`likelihood` must be "sellentin-heavens" or "hartlap", got {likelihood!r}.'
            )
        draws = as_reals(keep_unit(self, simulations, "simulations"), "simulations")
        if draws.ndim != 2 or draws.size == 0:
            raise ValueError(
                f"`simulations` must have shape (N, n), one simulation a row, got {draws.shape}."
            )
        self.count, size = draws.shape
        self.likelihood = likelihood
        if self.count < (least := size + _SPARE_SIMULATIONS[likelihood]):
            raise ValueError(
                f"`simulations` has {self.count} rows, too few for {size} data points: the "
                f"{likelihood} likelihood needs at least {least}. Run more, or compress first "
                "and estimate the covariance of the summaries."
            )
        shifted = draws - draws[0]  # a column that never varies is then exactly zero
        try:
            self.estimate = DenseNoise(gram(shifted - shifted.mean(axis=0)) / (self.count - 1))
        except ValueError as error:
            raise ValueError(
                "`simulations` has no usable covariance, as happens when simulations repeat or "
                f"a data point does not vary on its own. The sample {error}"
            ) from None

    @property
    def size(self) -> int:
        return self.estimate.size

    @property
    def simulations(self) -> int | None:
        return None if self.likelihood == "hartlap" else self.count

    @property
    def spare_simulations(self) -> float:
        return self.count - self.size

    def whiten(self, vector: Array) -> Array:
        return self.estimate.whiten(vector) * math.sqrt(self._debiasing())

    def colour(self, vector: Array) -> Array:
        return self.estimate.colour(vector) / math.sqrt(self._debiasing())

    def log_determinant(self) -> Array:
        return self.estimate.log_determinant() - self.size * math.log(self._debiasing())

    def select(self, rows: Any) -> "EstimatedNoise":
        """The noise of ``data[rows]``: the same as estimating it from ``simulations[:, rows]``."""
        selected = eqx.tree_at(lambda noise: noise.estimate, self, self.estimate.select(rows))
        return with_units(selected, units_of(self))

    def _debiasing(self) -> float:
        return (self.count - self.size - 2) / (self.count - 1) if self.simulations is None else 1.0
