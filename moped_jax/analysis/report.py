"""A tension as a table to read."""

from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.analysis.statistics import as_sigma, figures_of
from moped_jax.base.display import DisplayTable, with_error
from moped_jax.base.over_rows import mean_and_spread, quantiles, without_nan
from moped_jax.emulation.report import emulation_notes

if TYPE_CHECKING:
    from moped_jax.analysis.result import Tension

_SMALLEST = 1e-300


def table_of(tension: "Tension") -> DisplayTable:
    rows = [
        [name, *(_shown(*pair) for pair in figures_of(comparison))]
        for name, comparison in tension.comparisons.items()
    ]
    ratio, suspiciousness, dimensionality = (
        _shown(getattr(tension, name), getattr(tension, f"{name}_error"))
        for name in ("log_ratio", "suspiciousness", "dimensionality")
    )
    chance = _chance(tension.p_value, tension.p_value_error)
    notes = [
        f"Evidence ratio: ln R = {ratio}.",
        f"Suspiciousness: ln S = {suspiciousness} for d = {dimensionality}{chance}.",
    ]
    if tension.realisations:
        notes.append(_simulations(tension))
    if np.ndim(tension.log_ratio):
        known = ", less any in which it is NaN" if np.isnan(tension.log_ratio).any() else ""
        notes.append(f"Each figure is the mean over the {tension.log_ratio.size:,} rows{known}.")
    for comparison in tension.comparisons.values():
        notes += emulation_notes(comparison.emulation)
    notes += tension.remarks + [f"WARNING: {doubt}" for doubt in tension.doubts]
    return DisplayTable(["data", "ln Z", "mean ln L", "effective parameters"], rows, notes)


def _simulations(tension: "Tension") -> str:
    count, p_value = len(without_nan(tension.simulated_log_ratio)), tension.simulated_p_value
    low, high = quantiles(tension.simulated_log_ratio, [0.025, 0.975])
    place = _chance(p_value, tension.simulated_p_value_error)
    if count and np.all(p_value == 1 / (1 + count)):
        place = f", and none is as low as that observed: p is below about {1 / count:.1g}"
    return f"Of {count:,} simulations that agree, 95% have ln R in ({low:.2f}, {high:.2f}){place}."


def _shown(value: Any, error: Any) -> str:
    if np.isnan(value).all():
        return "unknown"
    return f"{mean_and_spread(value)[0]:.3f}" if np.ndim(value) else with_error(value, error)


def _chance(p_value: Any, error: Any) -> str:
    if np.ndim(p_value) or np.isnan(p_value):
        return ""
    if p_value < _SMALLEST:
        return f": p is below {_SMALLEST} (over {as_sigma(_SMALLEST):.0f} sigma)"
    return f": p = {p_value:.3g} ± {error:.2g} ({as_sigma(p_value):.1f} sigma)"
