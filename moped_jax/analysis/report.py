"""The figures of a tension as text to read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from moped_jax.analysis.statistics import as_sigma, figures_of
from moped_jax.base.display import DisplayTable, with_error
from moped_jax.base.over_rows import mean_and_spread, quantiles, without_nan
from moped_jax.comparison.result import Comparison

_SMALLEST = 1e-300


def table_of(comparisons: Mapping[str, Comparison], notes: list[str]) -> DisplayTable:
    rows = [
        [name, *(shown(*pair) for pair in figures_of(own))] for name, own in comparisons.items()
    ]
    return DisplayTable(["data", "ln Z", "mean ln L", "effective parameters"], rows, notes)


def simulations_note(log_ratios: np.ndarray, p_value: Any, error: Any) -> str:
    count, place = len(without_nan(log_ratios)), chance(p_value, error)
    low, high = quantiles(log_ratios, [0.025, 0.975])
    if count and np.all(p_value == 1 / (1 + count)):
        place = f", and none is as low as that observed: p is below about {1 / count:.1g}"
    return f"Of {count:,} simulations that agree, 95% have ln R in ({low:.2f}, {high:.2f}){place}."


def shown(value: Any, error: Any) -> str:
    if np.isnan(value).all():
        return "unknown"
    return f"{mean_and_spread(value)[0]:.3f}" if np.ndim(value) else with_error(value, error)


def chance(p_value: Any, error: Any) -> str:
    if np.ndim(p_value) or np.isnan(p_value):
        return ""
    if p_value < _SMALLEST:
        return f": p is below {_SMALLEST} (over {as_sigma(_SMALLEST):.0f} sigma)"
    return f": p = {p_value:.3g} ± {error:.2g} ({as_sigma(p_value):.1f} sigma)"
