"""What every way through the rows of a batch starts from."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.base.chunks import map_chunks
from moped_jax.base.progress import Clock
from moped_jax.engine.arrays import evenly_by_weight
from moped_jax.engine.estimate import Estimate, Unsearched, blank, fits_at
from moped_jax.engine.evaluator import HostEvaluator
from moped_jax.engine.stages import BANKS, BATCHES, PILOTS
from moped_jax.engine.target import Evidence, Target
from moped_jax.engine.walk import Itinerary
from moped_jax.priors.normal import squared_length

Losses = Callable[[Array], Array]
"""A pytree that gives, at each position, the chi-squared that the summaries lose and that which
emulators get wrong."""


@dataclasses.dataclass(frozen=True)
class Rows:
    """One model and the pilots of a batch."""

    name: str
    pilots: Target
    itinerary: Itinerary
    key: Array
    clock: Clock
    losses: Losses
    is_in_full: bool
    """Whether a search here sees all that the figures stand for."""

    @property
    def tolerance(self) -> float:
        """That of the shortcuts."""
        return min(self.itinerary.tolerance, BATCHES.coarsest)

    def lie_within(self, chi_squared: float) -> bool:
        """Whether the pilots are whitened, and all so near the central one."""
        if not self.pilots.likelihood.is_whitened:
            return False
        observed = np.asarray(self.pilots.observed)
        return bool(np.sum((observed - observed[0]) ** 2, 1).max() < chi_squared)

    def target(self, observed: Any) -> Target:
        return dataclasses.replace(self.pilots, observed=observed)

    def evaluator(self, observed: Any) -> HostEvaluator:
        return HostEvaluator(self.target(observed), self.clock, self.itinerary.samples // 4)

    def tracker(self, stage: str) -> Callable[[Sequence[Any]], Any]:
        self.clock.stage = f"{self.name}: {stage}"
        return lambda items: self.clock.track(items, self.clock.stage)

    def in_time(self, items: Sequence[Any], stage: str) -> Iterator[Any]:
        """The first, and then as many as there is time for."""
        counted = enumerate(self.tracker(stage)(items))
        return (
            x for _, x in itertools.takewhile(lambda x: not (x[0] and self.clock.is_late), counted)
        )

    def until_late(
        self, step: Callable[..., Any], arrays: tuple, size: int, stage: str, least: int = 1
    ) -> Any:
        """As ``map_chunks`` for costly rows, but the results may be of the first rows only."""
        track = functools.partial(self.in_time, stage=stage)
        return map_chunks(step, arrays, size, track, least, self.clock.has_deadline and least == 1)

    def estimate(self, figures: tuple[np.ndarray, ...], count: int, method: str) -> Estimate:
        """Of so many rows, from the ``row_figures`` of the first of them."""
        *own, invalid, lost, fits = figures
        share = np.nan if np.isnan(invalid).all() else float(np.nanmean(invalid))
        rows, done = blank(count, share, method), slice(len(fits))
        for field, values in zip(
            (
                rows.log_integral,
                rows.error,
                rows.status,
                rows.mean_log_likelihood,
                rows.fit_variance,
            ),
            own,
            strict=True,
        ):
            field[done] = values
        rows.set_losses(lost, done)
        unsearched = Unsearched.none(count, self.pilots.dimension)
        unsearched.fits[done] = fits
        return rows if self.is_in_full else dataclasses.replace(rows, unsearched=unsearched)


def row_figures(
    target: Target, losses: Losses, result: Evidence, values: Array | None = None
) -> tuple[Array, ...]:
    """``values`` are ln L at the result's samples, if those are known."""
    chosen = evenly_by_weight(result.posterior.log_weights, BATCHES.draws)
    draws = result.posterior.positions[chosen]
    fits = fits_at(target, draws) if values is None else values[chosen]
    # Two draws that are one and the same add nothing to the variance.
    is_same = (draws[:, None] == draws).all(2).mean(dtype=draws.dtype)
    moments = jnp.nanmean(fits), jnp.nanvar(fits) / (1 - jnp.minimum(is_same, 0.5))
    figures = result.log_evidence, result.error, result.status, *moments
    return (*figures, jnp.asarray(result.invalid_share), losses(draws).mean(0), draws[0])


def choose_pilots(observed: np.ndarray) -> np.ndarray:
    """Indices of ``PILOTS`` rows: a central one, then outlying ones, then a spread of all."""
    spread = np.linspace(0, len(observed) - 1, min(len(observed), 4096)).astype(int)
    rows = observed[spread]
    rows[~np.isfinite(rows)] = 0  # scores hold ln L itself
    rows -= rows.mean(0)
    rows /= np.maximum(np.sqrt(np.einsum("rn,rn->n", rows, rows) / len(rows)), 1)
    squares = squared_length(rows := rows.astype(np.float32))
    chosen = [np.argmin(squares)]
    distance = np.full(len(rows), np.inf)
    for _ in range(PILOTS // 8 - 1):
        gaps = squares + squares[chosen[-1]] - rows @ (2 * rows[chosen[-1]])
        distance = np.minimum(distance, gaps)
        chosen.append(np.argmax(distance))
    even = np.linspace(0, len(observed) - 1, PILOTS - len(chosen)).astype(int)
    return np.concatenate([spread[chosen], even])


def lie_apart(pilots: Any, dimension: int, pooled: float = 1.0) -> bool:
    """Whether whitened pilots scatter too widely for a model's posteriors to share a bank.

    ``pooled`` is the variance of the posteriors of rows with one truth, taken together, over that
    of each. It is 2, and with 1 only the scatter of the truths counts.
    """
    rows = np.unique(np.asarray(pilots, float)[PILOTS // 8 :], axis=0)
    if len(rows) < 2:
        return False
    rows = rows - rows.mean(0)
    variances = np.linalg.eigvalsh(rows @ rows.T)[::-1][:dimension] / (len(rows) - 1)
    # The most that unit noise alone would give (Marchenko & Pastur 1967).
    of_noise = (1 + np.sqrt(rows.shape[1] / len(rows))) ** 2
    cells = np.log1p(np.maximum(variances - of_noise, 0) / 2).sum() + dimension * np.log(pooled)
    return bool(cells / 2 > np.log(BANKS.cells))
