"""Compare the units of astropy, pint, unyt and the like, without importing any of them.

Nothing is converted. Means and priors are plain numbers, so where two units differ there is no
telling which of them the model was written in.
"""

import math
import re
from typing import Any

# An error of one degree Celsius is an error of one kelvin.
_KELVIN = frozenset({"K", "deg_C", "degC", "°C", "Δ°C", "delta_degC"})
_FRACTIONS = {"": 1.0, "1": 1.0, "%": 1e-2, "percent": 1e-2, "ppm": 1e-6}


def unit_of(value: Any) -> Any:
    """The unit that an array carries, or None if it has none or is a plain number."""
    if hasattr(value, "iloc"):  # pandas would answer with a column or a row called "unit"
        value = getattr(value, "dtype", None)
    for name in ("unit", "units"):
        if (unit := getattr(value, name, None)) is not None:
            # The error of an AB magnitude is in plain magnitudes.
            unit = getattr(unit, "function_unit", unit)
            return None if _factor(unit, "") == 1 else unit
    return None


def is_fraction(unit: Any) -> bool:
    """Whether this is a multiple of a plain number, as percent is."""
    return _factor(unit, "") is not None


def is_same_unit(unit: Any, base: Any, power: int = 1) -> bool:
    """Whether numbers in ``unit`` are, as they stand, numbers in ``base ** power``."""
    spelt, spelt_base = _spelling(unit), _spelling(base)
    names = _KELVIN if spelt_base in _KELVIN else {spelt_base}
    if spelt in {name if power == 1 else f"{name}{power}" for name in names}:
        return True
    try:
        factor = _factor(unit, base**power)
    except (TypeError, ValueError):  # a unit that is only text
        return False
    return factor is not None and math.isclose(factor, 1)


def _factor(unit: Any, other: Any) -> float | None:
    """How many of ``other`` make one ``unit``, if its library can say."""
    if isinstance(unit, str):
        return _FRACTIONS.get(unit.strip()) if other == "" else None
    try:
        converted = (1.0 * unit).to(other)
    except Exception:  # each library has errors of its own, with no common base
        return None
    return float(converted.magnitude if hasattr(converted, "magnitude") else converted.value)


def _spelling(unit: Any) -> str:
    try:
        text = format(unit, "~")  # pint's symbols, which are those of the other libraries
    except (TypeError, ValueError):
        text = str(unit)
    return re.sub(r"\s*(\*\*|\^)\s*", "", text.strip())
