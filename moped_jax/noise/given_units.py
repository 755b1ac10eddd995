"""The units that a noise was given in, and whether the data are in the same.

They are kept beside the pytree, not in it, so that compiled code is shared whatever the unit. A
noise that JAX has rebuilt, as ``jit`` does with its arguments, holds plain numbers.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax

from moped_jax.base.inputs import warn_of_unit
from moped_jax.base.units import is_fraction, is_same_unit, unit_of
from moped_jax.base.unwrapping import unwrapped
from moped_jax.noise.base import Noise

_POWERS = {"variance": 2, "covariance": 2, "power": 2, "precision": -2}  # of the data's unit


class GivenUnit(NamedTuple):
    argument: str
    unit: Any

    def check_against(self, subject: str, unit: Any) -> None:
        power = _POWERS.get(self.argument, 1)
        if not is_same_unit(self.unit, unit, power):
            wanted = f"'{unit}'" + ("" if power == 1 else f" to the power {power}")
            raise ValueError(
                f"`{subject}` is in '{unit}', but the noise's `{self.argument}` is in "
                f"'{self.unit}', not in {wanted}. Convert them, as with `.to(unit)`, so that both "
                "match the unit of the numbers that the models return."
            )


def units_of(noise: Noise) -> tuple[GivenUnit, ...]:
    return getattr(noise, "_given_units", ())


def with_units(noise: Any, units: Iterable[GivenUnit]) -> Any:
    """Add to the units of a noise that has just been made."""
    if units := tuple(units):
        object.__setattr__(noise, "_given_units", units_of(noise) + units)
    return noise


def keep_unit(noise: Noise, value: Any, argument: str) -> Any:
    """The bare numbers of an argument of this noise, which remembers their unit."""
    value, unit = unwrapped(value, argument)
    with_units(noise, [] if unit is None else [GivenUnit(argument, unit)])
    return value


def bare_data(data: Any, noise: Noise | None, argument: str = "data") -> Any:
    """The bare numbers of data, which must be in the unit of their noise if they have one."""
    values, unit = unwrapped(data, argument)
    if noise is None or data is None:
        return values
    for leaf in jax.tree.leaves(noise):  # a user's own kind of noise may hold quantities
        if (held := unit_of(leaf)) is not None:
            warn_of_unit("noise", held, "The library computes with plain numbers")
    units = units_of(noise)
    if unit is not None:
        for given in units:
            given.check_against(argument, unit)
        if not units:
            _refuse_fraction(argument, unit, "the noise")
    # JAX's arrays, which simulations and means are, have no way to state a unit.
    elif not isinstance(values, jax.Array):
        for given in units:
            _refuse_fraction(given.argument, given.unit, f"`{argument}`")
            warn_of_unit(given.argument, given.unit, f"`{argument}` has no unit")
    return values


def _refuse_fraction(argument: str, unit: Any, other: str) -> None:
    if is_fraction(unit):
        raise ValueError(
            f"`{argument}` is in '{unit}' but {other} has no unit, so it is unclear whether to "
            "apply that scale. Give both the same unit, or neither. Errors that are a share of "
            "the data must first be multiplied by the data."
        )
