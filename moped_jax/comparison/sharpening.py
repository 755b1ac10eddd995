"""The maximum of a likelihood within the support of its prior.

The posterior's peaks are followed while ln L is multiplied by ever more. The prior then counts for
ever less, but still keeps each point off its bounds, as in an interior-point method.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.base.progress import Clock
from moped_jax.engine.arrays import finite_or, on_host, select
from moped_jax.engine.climbing import climb
from moped_jax.engine.estimate import fits_at
from moped_jax.engine.evaluator import BriefEvaluator, HostEvaluator, is_least_squares
from moped_jax.engine.objects.searching import climbed
from moped_jax.engine.objects.stack import Stack, StackEvaluator
from moped_jax.engine.stages import CLIMBS, SAMPLES
from moped_jax.engine.target import Target
from moped_jax.models.likelihood import Tempered

_POWERS = [10.0**order for order in range(1, 11)]
"""At a bound, ln L is short of its maximum by about one over the power."""
_CLOSE = 1e-5
"""After a gain in ln L as small as this, a point goes no nearer to a bound."""
_FOLLOWED = 3
"""The best points of each of many rows, which go on after the first power."""


class _Scaled(BriefEvaluator):
    """Its expansions are those of ln L times a power, by the program that a search has made."""

    power = 1.0

    def expansion(self, positions: Any) -> Any:
        return tuple(self.power * x for x in super().expansion(positions))


@on_host()
def highest(target: Target, starts: np.ndarray) -> np.ndarray:
    """The position that is reached from some others."""
    plain = _Scaled(target)

    def climb_at(power: float, _: Any, positions: np.ndarray) -> np.ndarray:
        plain.power = power
        if is_least_squares(target) and not target.prior.is_weighted:
            return climb(plain, positions[0]).position[None]
        # Only the whole Hessian shows the curvature near a constraint.
        model = HostEvaluator(_sharp(target, power, keeps_form=False))
        return climb(model, positions[0]).position[None]

    def values_at(_: Any, positions: np.ndarray) -> np.ndarray:
        if target.prior.is_weighted:
            return plain.tiled(fits_at, (target,), positions[0], CLIMBS)[None]
        return HostEvaluator.expansion(plain, positions[0])[0][None]

    return _followed(climb_at, values_at, starts[None], len(starts))[0]


@on_host()
def highest_of_each(targets: Stack[Target], starts: np.ndarray) -> np.ndarray:
    """For the first targets, from ``(rows, starts, dimension)``. They must have no constraint."""
    plain = StackEvaluator(targets, Clock())
    has_edge = plain.of_row(0, SAMPLES).has_edge

    def climb_at(power: float, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        sharp = targets.part(functools.partial(_sharp, power=power))
        return climbed(
            StackEvaluator(sharp, Clock()), rows, positions, has_edge, arrived=1e-4
        ).position

    def values_at(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        each = rows.repeat(positions.shape[1]), positions.reshape(-1, plain.dimension)
        return plain.begun(_fits_of_each, *each, 128)().reshape(len(rows), -1)

    return _followed(climb_at, values_at, starts, _FOLLOWED)


def _followed(
    climb_at: Callable[..., np.ndarray],
    values_at: Callable[..., np.ndarray],
    starts: np.ndarray,
    kept: int,
) -> np.ndarray:
    rows, found = np.arange(len(starts)), np.zeros_like(starts[:, 0])
    positions = best = starts
    values, gains = finite_or(values_at(rows, starts), -np.inf), np.full(starts.shape[:2], np.inf)
    for number, power in enumerate(_POWERS):
        positions = climb_at(power, rows, positions)
        new = finite_or(values_at(rows, positions), -np.inf)
        before, gains = gains, new - values
        best, values = select(gains >= 0, (positions, new), (best, values))
        found[rows] = best[np.arange(len(rows)), values.argmax(1)]
        # Under a prior that is far narrower than the likelihood, the gains start small and grow.
        goes_on = ((np.abs(gains) >= _CLOSE) | (gains > before) | (number < 2)).any(1)
        if not len(rows := rows[goes_on]):
            break
        chosen = np.flatnonzero(goes_on)[:, None], _unlike_best(values[goes_on], kept)
        positions, best, values, gains = (x[chosen] for x in (positions, best, values, gains))
    return found


def _unlike_best(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the highest in each row. Those that repeat a higher one come last."""
    order = np.argsort(-values, 1)
    steps = np.diff(np.take_along_axis(values, order, 1), axis=1, prepend=np.inf)
    return np.take_along_axis(order, np.argsort(steps > -1e-3, 1, kind="stable"), 1)[:, :count]


def _sharp(target: Target, power: float, keeps_form: bool = True) -> Target:
    sharp = Tempered(target.likelihood, np.array(power, float_type()), keeps_form)
    return dataclasses.replace(target, likelihood=sharp)


def _fits_of_each(targets: Stack[Target], rows: Array, positions: Array) -> Array:
    return jax.vmap(lambda row, z: fits_at(targets[row], z[None])[0])(rows, positions)
