"""Whether any model fits at all, and whether the models fit better than the noise allows."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from scipy import special

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import over_rows
from moped_jax.comparison.outcome import Outcome
from moped_jax.engine.estimate import Estimate
from moped_jax.engine.target import Target
from moped_jax.status import Status

_RARE = 1e-3
"""Right models fit worse than this in one data set of a thousand."""
_COMMON = 0.02
"""If this share of a batch's rows is amiss, the fault is the models' and not chance."""
_NOISE_FREE, _LOW, _FEWEST = 0.005, 0.7, 20
"""A chi-squared for each degree of freedom is too low between the first two. Below the first, the
data are a forecast with no noise. Above the second are real data with cautious errors, such as
Pantheon+. With fewer degrees of freedom than the third, the two cannot be told apart."""


@dataclasses.dataclass(frozen=True)
class GoodnessOfFit:
    """The chi-squared of the part of the data that the summaries discard.

    No model can absorb that part, so it tests them all at once, and the noise with them. Where
    nothing is discarded, it is the best model's chi-squared averaged over its posterior.
    """

    chi_squared: Any
    """One value, or one for each row of a batch."""
    degrees_of_freedom: int
    """The number of values that were tested."""
    p_value: Any
    """The chance that the noise alone gives so high a chi-squared."""
    poor: Any
    """Whether no model fits: p is below 0.001, or every model misses the summaries themselves."""
    too_low: Any = False
    """Whether the chi-squared is far too low for the noise, yet not that of noise-free data."""


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What the fit means for a comparison, once chance in a batch is allowed for."""

    unfit: Any = False
    """Whether no model fits, for each row of a batch."""
    too_low: bool = False
    sample: "GoodnessOfFit | None" = None
    """The fit of the rows that were looked at first: all of them, unless that would be slow."""


def goodness_of_fit(outcome: Outcome) -> GoodnessOfFit | None:
    """None unless the noise is Gaussian and known."""
    if not _is_testable(outcome):
        return None
    return GoodnessOfFit(*outcome.problem.data.shaped(_Misfit(outcome).figures))


def judge_fit(outcome: Outcome) -> Verdict:
    """A large batch is judged by a sample of its rows, and whole only if that shows trouble."""
    if not _is_testable(outcome):
        return Verdict()
    if not outcome.problem.is_batch:
        misfit = _Misfit(outcome)
        return Verdict(misfit.beyond(_RARE), bool(misfit.too_low), GoodnessOfFit(*misfit.figures))

    count, step = len(outcome.problem.data.values), outcome.stride
    extreme = _RARE / 10 / count
    sample = _Misfit(outcome, step)
    poor, too_low = sample.beyond(_RARE), bool(sample.too_low.mean() > _COMMON)
    common = _is_common(poor)
    if step > 1:
        # What the summaries show is known for every row.
        suspect = np.any(_inside(outcome) > special.chdtri(outcome.summaries.view.rank, extreme))
        if not (common or suspect or sample.beyond(extreme).any()):
            return Verdict(np.zeros(count, bool), too_low, GoodnessOfFit(*sample.figures))
    whole = sample if step == 1 else _Misfit(outcome)
    return Verdict(
        whole.beyond(_RARE if common else extreme), too_low, GoodnessOfFit(*sample.figures)
    )


def judge_totals(chi_squared: np.ndarray, points: int) -> tuple[GoodnessOfFit, Verdict]:
    """For rows of which only ``best_chi_squared`` is kept. Those with NaN were not tested."""
    p_value = special.chdtrc(points, chi_squared)
    fit = GoodnessOfFit(chi_squared, points, p_value, p_value < _RARE)
    tested = fit.poor[np.isfinite(chi_squared)]
    return fit, Verdict(fit.poor if _is_common(tested) else p_value < _RARE / 10 / len(p_value))


def best_chi_squared(estimates: Iterable[Estimate], shift: Any = 0.0) -> Any:
    """The best model's chi-squared over its posterior, with ``shift`` added to each ln L."""
    estimates = list(estimates)
    best = np.fmin.reduce([-2 * np.asarray(e.mean_log_likelihood + shift) for e in estimates])
    # Draws that are not from the posterior would make a right model seem to fit badly.
    astray = Status.NOT_GAUSSIAN | Status.OUT_OF_STEPS | Status.POOR_MIXING | Status.OUT_OF_TIME
    return np.where(np.any([e.status & astray.value for e in estimates], 0), np.nan, best)


def _is_common(poor: np.ndarray) -> bool:
    """Whether these are both a fair share of the rows, and more of them than chance would give."""
    is_many = poor.sum() > _COMMON * len(poor)
    return bool(is_many and special.bdtrc(poor.sum() - 1, len(poor), _RARE) < 1.5 * _RARE)


def _is_testable(outcome: Outcome) -> bool:
    return outcome.problem.noise is not None and not outcome.problem.noise.simulations


def _inside(outcome: Outcome) -> Any:
    """The best model's chi-squared in the view that was integrated, over its posterior."""
    if not any(model.factor for model in outcome.problem.models.values()):
        return best_chi_squared(outcome.estimates.values())
    if outcome.problem.is_batch:
        # Its rows keep no draws at which to take the factor out, so only the rest is tested.
        rank, count = outcome.summaries.view.rank, len(outcome.problem.data.values)
        return np.full(count, 0 if rank and rank < outcome.problem.data.points else np.nan)
    return best_chi_squared(map(_without_factor, outcome.estimates.values()))


def _without_factor(estimate: Estimate) -> Estimate:
    mean = np.nan if estimate.draws is None else _mean_factor(estimate.target, estimate.draws)
    return dataclasses.replace(
        estimate, mean_log_likelihood=estimate.mean_log_likelihood - float(mean)
    )


@compiled
def _mean_factor(target: Target, draws: jax.Array) -> jax.Array:
    return target.map(lambda z: target.likelihood.log_factor(target.prior(z)), draws).mean()


class _Misfit:
    """The chi-squared of every ``step``-th row, split into what is discarded and what is kept."""

    def __init__(self, outcome: Outcome, step: int = 1):
        problem, view, inside = outcome.problem, outcome.summaries.view, _inside(outcome)
        assert problem.noise is not None
        self.points, self.spare = problem.noise.size, problem.noise.spare_simulations
        self.is_linear = all(model.is_linear for model in problem.models.values())
        self.parameters = max(model.prior.dimension for model in problem.models.values())
        data = problem.data.values
        if step > 1:
            data, inside = jax.lax.slice_in_dim(data, 0, None, step), inside[::step]

        def discarded(view: Any) -> np.ndarray:
            if data.ndim == 1:  # by the program that the choice of summaries has compiled
                return np.sum(np.asarray(over_rows(view.residual, data), float) ** 2)
            return np.asarray(over_rows(view.discarded, data), float)

        self.summaries, self.total = 0, np.asarray(inside)
        self.chi_squared = self.total
        if view.rank is not None:
            plain = outcome.summaries.unbiased or view
            outside = discarded(plain)
            self.total = np.asarray(inside + (outside if plain is view else discarded(view)))
            self.chi_squared = self.total
            if (size := plain.rank or 0) < self.points:
                # Signal that only the direction of the data caught is no misfit.
                self.summaries, self.chi_squared = size, np.asarray(np.fmin(outside, self.total))
        self.freedom = self.points - self.summaries

    @property
    def figures(self) -> tuple[Any, ...]:
        """The fields of a ``GoodnessOfFit``."""
        p_value = self.tail(self.freedom, self.chi_squared[()])
        return self.chi_squared[()], self.freedom, p_value, self.beyond(_RARE), self.too_low

    def beyond(self, chance: float) -> Any:
        """Where the misfit is one that right models have with no more than this chance."""
        high = self.chi_squared > self._limit(self.freedom, chance)
        if not self.is_linear:  # some of what is discarded may be signal that a model does fit
            high &= self.total > self._limit(self.points, chance)
        # An estimated covariance scatters the summaries further (Dodelson & Schneider 2013).
        with np.errstate(invalid="ignore"):
            kept = (self.total - self.chi_squared) / (1 + self.chi_squared / (self.spare - 2))
        size = max(self.summaries, 1)
        return high | (kept > _limit(size, chance * _RARE, self.spare))

    @property
    def too_low(self) -> Any:
        # Noise-free data leave about one for each parameter, from the spread of the posterior.
        is_exact = self.is_linear and self.summaries
        floor = _NOISE_FREE * self.freedom + (0 if is_exact else 2 * self.parameters + 2)
        ceiling = min(self._limit(self.freedom, 1 - _RARE**2), _LOW * self.freedom)
        return (floor < self.chi_squared) & (self.chi_squared < ceiling) & (self.freedom >= _FEWEST)

    def tail(self, freedom: int, value: Any) -> Any:
        if math.isinf(self.spare):
            return special.chdtrc(freedom, value)
        rest = self.spare + self.points - freedom
        return special.fdtrc(freedom, rest, value * rest / freedom / (self.spare - 2))

    def _limit(self, freedom: int, chance: float) -> float:
        return _limit(freedom, chance, self.spare, self.points - freedom)


def _limit(freedom: int, chance: float, spare: float, dropped: int = 0) -> float:
    """What a chi-squared exceeds with this chance: by Hotelling's law if the noise is estimated."""
    if math.isinf(spare):
        return special.chdtri(freedom, chance)
    rest = spare + dropped
    return freedom * (spare - 2) / rest / special.fdtri(rest, freedom, chance)
