"""How fine a grid must be, so that no peak of any row's posterior can hide between its points.

That depends on the model alone. Over a step along which the prediction is about straight, a good
fit anywhere leaves a trace at the ends.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.engine.arrays import computed_once, joined, ndtr
from moped_jax.engine.batches.lattice import Lattice
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import HostEvaluator
from moped_jax.engine.linear import LinearPart
from moped_jax.engine.stages import GRID
from moped_jax.engine.target import Target

_PROBES, _FEW_PROBES = 128, 32
_UNRESOLVED = 2
"""So many probes may lie on a kink, which no step resolves."""


def is_rugged(model: HostEvaluator, dice: Dice) -> bool:
    """Whether the prediction turns many times along some axis, as for a line or a period."""
    lattice = Lattice(LinearPart(model.dimension), model.is_bounded, dice)
    probes, axes = _probes(lattice, _FEW_PROBES)
    is_bent = _bends(model, lattice, probes, axes, 1 / GRID.turns)[0]
    return bool(is_bent.reshape(model.dimension, -1).mean(1).max() > 0.2)


def points_needed(model: HostEvaluator, lattice: Lattice) -> float:
    """One for each cell, where the cells are as small as almost anywhere in the prior.

    Half of the probes lean towards the bounds, and the last is the guess, if there is one.
    """
    probes, axes = _probes(lattice, _PROBES)
    leans = lattice.is_bounded & (np.arange(len(axes)) % _PROBES < _PROBES // 2)[:, None]
    probes = np.where(leans, ndtr(5 * probes - 2.5), probes)
    if has_guess := np.isfinite(model.guess).all():
        probes[_PROBES - 1 :: _PROBES] = _cube_at(lattice, model.guess)
    room = 0.5 - abs(probes[np.arange(len(axes)), axes] - 0.5)
    cells, quiet, pending = np.ones(len(axes)), np.zeros(len(axes)), np.arange(len(axes))
    # Along one axis, longer steps could not ask for more than the least grid.
    is_valid, step = np.zeros(len(axes), bool), 0.25 if axes.any() else 4 / GRID.points[0]
    while len(pending) and step * GRID.most_points >= 1:
        is_bent, bend = _bends(model, lattice, probes[pending], axes[pending], step)
        cells[pending[is_bent]], is_valid[pending] = 2 / step, np.isfinite(bend)
        # Finer structure would bend a longer step too, unless that one kept time with it.
        quiet[pending] = np.where((bend > 1) | (room[pending] < step), 0, quiet[pending] + 1)
        pending, step = pending[quiet[pending] < 3], step / 2
    if is_valid.mean() < 0.25:
        return np.inf
    cells = cells.reshape(-1, _PROBES).prod(0)
    return max(np.sort(cells)[-1 - _UNRESOLVED], has_guess * cells[-1])


def _cube_at(lattice: Lattice, position: np.ndarray) -> np.ndarray:
    knots, others = (np.arange(2**14) + 0.5) / 2**14, lattice.linear.others
    table = lattice.positions(np.tile(knots[:, None], len(others)))[0]
    return np.array([np.interp(position[axis], table[:, axis], knots) for axis in others])


def _probes(lattice: Lattice, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of the unit cube, once for each axis of the lattice."""
    axes = len(lattice.is_bounded)
    cube = lattice.dice.cube(count, axes + 1)
    cube = cube[cube[:, 0].argsort(), 1:]  # so that each half is spread evenly too
    return np.tile(cube, (axes, 1)), np.repeat(np.arange(axes), count)


def _bends(
    model: HostEvaluator, lattice: Lattice, probes: np.ndarray, axes: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Whether a step either way is far from straight, and its second difference in sigma."""
    along = axes[:, None] == np.arange(probes.shape[1])
    centres = np.where(along, np.clip(probes, 1.01 * step, 1 - 1.01 * step), probes)
    triples = centres[:, None] + step * np.array([-1, 0, 1])[:, None] * along[:, None]
    positions = lattice.positions(triples.reshape(-1, probes.shape[1]))[0]
    linear = LinearPart(model.dimension, lattice.linear.axes, lattice.linear.names)
    first, second = model.tiled(
        _differences, (model.target, linear), positions.reshape(len(probes), 3, -1), _PROBES
    )
    bend = second * np.array([1, *(own.span / 2 for own in lattice.linear.priors)])
    return ((bend > 1) & (second > first / 2)).any(1), bend.max(1)


def _differences(target: Target, linear: LinearPart, triples: Array) -> Any:
    def one(triple: Array) -> tuple[Array, Array]:
        mean, slopes = computed_once(target.map(lambda z: linear.templates(target, z), triple))
        return joined(lengths(*mean[:, None]), lengths(*slopes))

    def lengths(before: Array, at: Array, after: Array) -> tuple[Array, Array]:
        first, second = after - before, after - 2 * at + before
        return jnp.linalg.norm(first, axis=1), jnp.linalg.norm(second, axis=1)

    return target.map(one, triples, 3 * len(linear.axes) + 3)
