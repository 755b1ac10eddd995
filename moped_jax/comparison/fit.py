"""Whether any model fits at all, and whether the models fit better than the noise allows."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from scipy import special

from moped_jax.comparison.run import Run
from moped_jax.compression.views import Projection, Whitened, over_rows
from moped_jax.noise import BlockNoise, EstimatedNoise, Noise
from moped_jax.status import Status

_RARE = 1e-3
_SAMPLED_ROWS = 256
_CHEAP_WORK = 2**27  # multiplications, with which a whole batch is whitened in a blink


@dataclasses.dataclass(frozen=True)
class GoodnessOfFit:
    """The chi-squared of the part of the data that the summaries discard.

    No model can absorb that part, so it tests them all at once, and the noise with them. Where
    nothing is discarded, it is the best model's chi-squared averaged over its posterior.
    """

    chi_squared: Any
    degrees_of_freedom: int
    p_value: Any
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


def goodness_of_fit(run: Run) -> GoodnessOfFit | None:
    """None unless the noise is Gaussian and known."""
    if not _is_testable(run):
        return None
    misfit = _Misfit(run)
    chi_squared, freedom = misfit.chi_squared[()], misfit.freedom
    p_value = misfit.tail(freedom, chi_squared)
    return GoodnessOfFit(chi_squared, freedom, p_value, misfit.beyond(_RARE), misfit.too_low)


def verdict(run: Run) -> Verdict:
    """A large batch is judged by a sample of its rows, and whole only if that shows trouble."""
    if not _is_testable(run):
        return Verdict()
    assert run.problem.data is not None
    if run.problem.data.ndim == 1:
        misfit = _Misfit(run)
        return Verdict(misfit.beyond(_RARE), bool(misfit.too_low))

    count, step = len(run.problem.data), _step(run)
    extreme = _RARE / 10 / count
    sample = _Misfit(run, step)
    poor, too_low = sample.beyond(_RARE), bool(sample.too_low.mean() > 0.02)
    # Both a fair share of the rows, and more of them than chance would give.
    common = poor.mean() > 0.02 and special.bdtrc(poor.sum() - 1, len(poor), _RARE) < 1.5 * _RARE
    if step > 1:
        # What the summaries show is known for every row.
        assert isinstance(run.choice.view, Projection)
        suspect = np.any(_inside(run) > special.chdtri(len(run.choice.view.weights), extreme))
        if not (common or suspect or sample.beyond(extreme).any()):
            return Verdict(np.zeros(count, bool), too_low)
    whole = sample if step == 1 else _Misfit(run)
    return Verdict(whole.beyond(_RARE if common else extreme), too_low)


def _is_testable(run: Run) -> bool:
    problem = run.problem
    return not (problem.noise is None or problem.noise.simulations or problem.data is None)


def _step(run: Run) -> int:
    """Every how many rows of a batch to look at."""
    assert run.problem.data is not None
    count = len(run.problem.data)
    work = count * sum(np.size(leaf) for leaf in jax.tree.leaves(run.problem.noise))
    is_cheap = isinstance(run.choice.view, Whitened) or work <= _CHEAP_WORK
    return 1 if is_cheap else math.ceil(count / _SAMPLED_ROWS)


def _inside(run: Run) -> Any:
    """The best model's chi-squared in the view that was integrated, over its posterior."""
    estimates = run.estimates.values()
    best = np.fmin.reduce([-2 * np.asarray(e.mean_log_likelihood) for e in estimates])
    # Draws that are not from the posterior would make a right model seem to fit badly.
    astray = Status.NOT_GAUSSIAN | Status.OUT_OF_STEPS | Status.POOR_MIXING
    return np.where(np.any([e.status & astray.value for e in estimates], 0), np.nan, best)


class _Misfit:
    """The chi-squared of every ``step``-th row, split into what is discarded and what is kept."""

    def __init__(self, run: Run, step: int = 1):
        problem, view, inside = run.problem, run.choice.view, _inside(run)
        assert problem.noise is not None and problem.data is not None
        self.points, self.spare = problem.noise.size, _spare_simulations(problem.noise)
        self.is_linear = all(model.is_linear for model in problem.models.values())
        self.parameters = max(model.prior.dimension for model in problem.models.values())
        data = problem.data
        if step > 1:
            data, inside = jax.lax.slice_in_dim(data, 0, None, step), inside[::step]

        def discarded(projection: Any) -> np.ndarray:
            return np.asarray(over_rows(projection.discarded, data), float)

        self.summaries, self.total = 0, np.asarray(inside)
        self.chi_squared = self.total
        if not isinstance(view, Whitened):
            plain = run.choice.fit_view or view
            assert isinstance(plain, Projection)
            outside = discarded(plain)
            self.total = np.asarray(inside + (outside if plain is view else discarded(view)))
            self.chi_squared = self.total
            if (size := int(np.any(np.asarray(plain.weights), 1).sum())) < self.points:
                # Signal that only the direction of the data caught is no misfit.
                self.summaries, self.chi_squared = size, np.asarray(np.fmin(outside, self.total))
        self.freedom = self.points - self.summaries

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
        floor = 0.005 * self.freedom + (0 if is_exact else 2 * self.parameters + 2)
        ceiling = min(self._limit(self.freedom, 1 - _RARE**2), 0.7 * self.freedom)
        return (floor < self.chi_squared) & (self.chi_squared < ceiling) & (self.freedom >= 20)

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


def _spare_simulations(noise: Noise) -> float:
    """N - n for a covariance from N simulations, and infinity for one that is known."""
    if isinstance(noise, EstimatedNoise):
        return noise.count - noise.size
    if isinstance(noise, BlockNoise):  # as many as would give the same scatter
        scatter = sum(block.size**2 / _spare_simulations(block) for block in noise.blocks)
        return noise.size**2 / scatter if scatter else math.inf
    return math.inf
