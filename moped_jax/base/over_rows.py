"""Statistics over realisations. One whose figure is NaN says nothing, so it is left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def without_nan(values: Any) -> np.ndarray:
    return np.ravel(values)[~np.isnan(np.ravel(values))]


@np.errstate(invalid="ignore")
def mean_and_spread(values: Any) -> tuple[float, float]:
    kept = without_nan(values)
    return (float(kept.mean()), float(kept.std())) if kept.size else (np.nan, np.nan)


@np.errstate(invalid="ignore")
def quantiles(values: Any, levels: Any) -> np.ndarray:
    """As NumPy's, but infinite where they lie beside an infinite value."""
    kept = without_nan(values) if not np.isnan(values).all() else np.full(1, np.nan)
    between = np.quantile(kept, levels)
    if not np.isinf(kept).any():
        return between
    low, high = (np.quantile(kept, levels, method=side) for side in ("lower", "higher"))
    return np.where(np.isfinite(between), between, np.where(np.isinf(low), low, high))[()]


def winners(log_evidences: Mapping[str, Any]) -> np.ndarray:
    """The number of the best model in each realisation: NaN if any is unknown or all are zero."""
    values = np.array(list(log_evidences.values()), float)
    return np.where(values.max(0) > -np.inf, values.argmax(0), np.nan)


def win_rates(log_evidences: Mapping[str, Any]) -> dict[str, float]:
    best = without_nan(winners(log_evidences))
    return {name: mean_and_spread(best == index)[0] for index, name in enumerate(log_evidences)}


def left_out_notes(*log_evidences: Mapping[str, Any]) -> list[str]:
    count = np.isnan([winners(own) for own in log_evidences]).any(0).sum()
    note = f"Each figure leaves out the realisations in which it is NaN: at most {count:,}."
    return [note] if count else []
