"""Whether any model fits at all."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import chdtrc

from moped_jax.comparison.run import Run
from moped_jax.compression.views import Projection, Whitened, over_rows

_RARE = 1e-3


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


def goodness_of_fit(run: Run, rows: int | None = None) -> GoodnessOfFit | None:
    """For a batch's first ``rows``, or all. None unless the noise is Gaussian and known."""
    problem, view = run.problem, run.choice.view
    if problem.noise is None or problem.noise.simulations or problem.data is None:
        return None
    inside = np.fmin.reduce(
        [-2 * np.asarray(e.mean_log_likelihood) for e in run.estimates.values()]
    )
    data, points = problem.data, problem.noise.size
    if data.ndim == 2 and rows is not None and rows < len(data):
        data, inside = data[:rows], inside[:rows]
    if isinstance(view, Whitened):
        return _judged(inside, points, np.zeros_like(inside), 0)

    def discarded(projection: Any) -> np.ndarray:
        return np.asarray(over_rows(projection.discarded, data), float)

    plain = run.choice.fit_view or view
    assert isinstance(plain, Projection)
    size = int(np.any(np.asarray(plain.weights), 1).sum())
    outside = discarded(plain)
    total = inside + (outside if plain is view else discarded(view))
    if size == points:
        return _judged(total, points, np.zeros_like(total), 0)
    # Signal that only the direction of the data caught is no misfit.
    outside = np.fmin(outside, total)
    return _judged(outside, points - size, total - outside, size)


def _judged(chi_squared: Any, freedom: int, in_summaries: Any, summaries: int) -> GoodnessOfFit:
    p_value = chdtrc(freedom, chi_squared)
    poor = (p_value < _RARE) | (chdtrc(max(summaries, 1), in_summaries) < _RARE**2)
    return GoodnessOfFit(np.asarray(chi_squared)[()], freedom, p_value, poor)
