"""The arithmetic of tension (Handley & Lemos 2019)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from moped_jax.comparison.result import Comparison

LEAST_DIMENSIONALITY = 0.5
"""Below this the chi-squared law gives a small p-value even to a data set that says nothing."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


def figures_of(comparison: Comparison) -> list[tuple[Any, Any]]:
    """Of its one model: ln Z, the mean ln L and the effective parameters, each with its error."""
    (name,), own = comparison.names, comparison.information
    return [
        (comparison.log_evidence[name], comparison.log_evidence_error[name]),
        (own.mean_log_likelihood[name], own.mean_log_likelihood_error[name]),
        (own.effective_parameters[name], own.effective_parameters_error[name]),
    ]


@np.errstate(invalid="ignore")
def excess(figures: Sequence[Any]) -> Any:
    """The figure of all the data, which comes first, less the sum of those of each data set."""
    return figures[0] - sum(figures[1:])


def in_quadrature(errors: Sequence[Any]) -> Any:
    return np.sqrt(sum(np.square(error) for error in errors))


@np.errstate(invalid="ignore")  # a flagged evidence may have an infinite error
def chi_squared_tail(
    suspiciousness: Any, suspiciousness_error: Any, dimensionality: Any, dimensionality_error: Any
) -> tuple[Any, Any]:
    """The chance that a chi-squared of d degrees of freedom exceeds d - 2 ln S, and its error.

    Both are NaN unless d is clearly above zero.
    """

    def tail(shift: float, stretch: float) -> Any:
        freedom = np.maximum(dimensionality + stretch * dimensionality_error, 1e-12)
        value = freedom - 2 * (suspiciousness + shift * suspiciousness_error)
        return special.chdtrc(freedom, np.maximum(value, 0))

    # The tail is too steep near a chi-squared of zero for a derivative to carry the errors.
    p_value, steps = tail(0, 0), list(zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True))
    variance = sum(u * v * (tail(x, y) - p_value) ** 2 for x, u in steps for y, v in steps)
    is_defined = dimensionality > 2 * dimensionality_error + 1e-6
    undefined = np.where(is_defined, 0.0, np.nan)
    return p_value + undefined, np.sqrt(variance) + undefined


def as_sigma(p_value: Any) -> Any:
    """How far out a normal's two tails hold this chance."""
    return np.abs(special.ndtri(p_value / 2))
