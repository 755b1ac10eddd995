"""The points that one round of a search tries, and those of them from which it climbs."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import (
    inverse_lower,
    joined,
    largest,
    namespace,
    normals_from,
    select,
    take,
    when,
)
from moped_jax.engine.dice import Dice
from moped_jax.engine.modes import Modes
from moped_jax.engine.stages import CLIMBS, SEARCH
from moped_jax.engine.symmetry import Symmetry
from moped_jax.engine.task import Task
from moped_jax.engine.walkers import Walkers, likely_swaps
from moped_jax.priors.normal import normal_cdf, normal_log_density


class Kind(enum.IntEnum):
    PRIOR = 0
    TAILS = 1
    """Twice as far out in all parameters, or four times in a few, as a good fit there can still
    outweigh the rest."""
    LOCAL = 2
    """Half look within the modes for a narrower peak. Half hop from them: they draw a few
    parameters anew or flip their signs, which finds a weak component beside a strong one."""
    WALKERS = 3
    LEAPS = 4
    """The shift, swap or change of sign that leads from one mode to another is applied to a third.
    That fills in lattices of modes, and symmetries that the prior does not share."""


class Scan(NamedTuple):
    points: Any
    log_likelihood: Any
    scores: Any
    """The promise of each as a start."""


def parents_of(modes: Modes, dice: Dice) -> Any:
    """For each of ``CLIMBS`` groups of points in a local scan, the mode that it is about."""
    return namespace(modes.hits).tile(dice.by_weight(modes.whole.log_mass / 2, CLIMBS // 2), 2)


def blocks_for(task: Task, kind: Any, is_long: Any) -> Any:
    """How many tiles a scan has. A narrow peak takes less of a mode with each dimension."""
    model, xp = task.model, task.model.xp
    cost = task.tile * (model.target.footprint + model.dimension**2 // 4)
    doublings = min(model.dimension, (task.room.scan_cost // cost >> 1).bit_length())
    blocks = xp.where(is_long, 2**doublings, 1)
    if task.comb is None:
        return blocks
    in_a_scan = np.clip(SEARCH.per_cycle * task.comb.cycles, 2**14, 2**21) // task.tile
    in_a_hop = (
        np.clip(SEARCH.per_cycle_in_a_hop * task.comb.cycles, 2**10, 2**15) * CLIMBS // task.tile
    )
    return xp.where(kind == Kind.PRIOR, in_a_scan, xp.where(kind == Kind.WALKERS, in_a_hop, blocks))


def scan(
    task: Task,
    kind: Any,
    blocks: Any,
    modes: Modes,
    parents: Any,
    walkers: Walkers,
    symmetry: Symmetry,
    heights: Any,
    dice: Dice,
) -> tuple[Scan, Any, Any]:
    """The best point over all blocks for each place in a tile; the share of all where
    the likelihood is zero; and the ``heights`` of the comb, if there is one."""
    model, xp, dimension = task.model, task.model.xp, task.model.dimension
    shape, (for_hops, for_leaps) = (CLIMBS, task.tile // CLIMBS, dimension), dice.split(2)
    around = take(modes.peaks, parents)
    centre, spread = around.position[:, None], inverse_lower(around.root)
    is_first_half = np.arange(CLIMBS) < CLIMBS // 2
    scale = np.where(np.arange(shape[1]) % 4 == 3, 2.5, 1.0)[:, None]

    def points_of(block: Any) -> tuple[Any, Any]:
        cube = dice.child(block).cube(task.tile, dimension)
        normals = normals_from(cube).reshape(shape)
        chance = (cube * 4096).reshape(shape)
        chance = (chance - xp.floor(chance)) * dimension  # the last digits, as further dice
        drawn = normals
        if task.comb is not None:
            cube = xp.where(
                np.arange(dimension) == task.comb.axes[0], (block + cube) / blocks, cube
            )
            drawn = task.comb.placed(normals.reshape(cube.shape), cube).reshape(shape)

        def wide(_: Any) -> Any:
            return normals * select(is_first_half, 2 + 0 * chance, xp.where(chance < 1.2, 4, 1))

        def local(_: Any) -> Any:
            hopped = xp.where(chance < 1.2, normals, xp.where(chance < 1.6, -centre, centre))
            return select(is_first_half, centre + (scale * normals) @ spread, hopped)

        def hops(own: tuple) -> tuple:
            return walkers.hops(own[0], symmetry, model.target.prior.shapes, for_hops)

        def leaps(_: Any) -> tuple:
            points, handicaps = _leaps(task, modes, for_leaps)
            return points.reshape(shape), handicaps.reshape(shape[:2])

        points = when(kind == Kind.LOCAL, local, when(kind == Kind.TAILS, wide, drawn))
        own = when(task.if_thorough(kind == Kind.WALKERS), hops, (points, xp.zeros(shape[:2])))
        return when(task.if_thorough(kind == Kind.LEAPS), leaps, own)

    def begun(block: Any) -> tuple[Any, Callable[[], tuple[Any, Any]]]:
        points, handicaps = points_of(block)
        return handicaps, task.linear.fitted(model, points.reshape(-1, dimension))

    ahead: list[tuple] = []

    def add_block(state: tuple) -> tuple:
        block, best, invalid, heights = state
        handicaps, coming = ahead.pop() if ahead else begun(block)
        if xp is np and block + 1 < blocks:  # the device works on the next, as the host scores this
            ahead.append(begun(block + 1))
        points, values = coming()
        height = (values + normal_log_density(points)).reshape(shape[:2])
        squares = around.squared_distances(points.reshape(shape))
        left = xp.where(squares > 25 + 4 * dimension, height, -np.inf)
        local = select(is_first_half, height + squares / 4, left) - around.log_density[:, None]
        scores = xp.where(kind == Kind.WALKERS, height, values.reshape(shape[:2])) + handicaps
        scores = xp.fmax(xp.where(kind == Kind.LOCAL, local, scores).ravel(), -np.inf)
        if task.comb is not None:
            heights = task.comb.seen(heights, points, xp.where(kind == Kind.PRIOR, values, -np.inf))
        best = select((block == 0) | (scores > best.scores), Scan(points, values, scores), best)
        return (
            block + 1,
            best,
            invalid + (values == -np.inf).mean(dtype=values.dtype) / blocks,
            heights,
        )

    nothing = Scan(xp.zeros((task.tile, dimension)), xp.zeros(task.tile), xp.zeros(task.tile))
    return model.loop(lambda s: s[0] < blocks, add_block, (0, nothing, xp.zeros(()), heights))[1:]


def shortlist(scores: Any) -> Any:
    """Indices of the best points in each half of a scan, from the top down."""
    return largest(scores.reshape(2, -1), 256) + np.array([[0], [len(scores) // 2]])


def starts_among(points: Any, is_open: Any) -> Any:
    """Of each half of a shortlist: its best points, and those that are far from any better one."""
    xp, cube = namespace(points), normal_cdf(points).astype(np.float32)
    norms, distances = (cube**2).sum(-1), -2 * cube @ cube.mT
    distances += norms[:, None]
    distances += _ahead_alone(is_open.shape[1])
    priority = xp.where(is_open.cumsum(1) <= CLIMBS // 4, np.inf, distances.min(2) + norms)
    # Reversed, so that a lead replaces the least promising start.
    return largest(xp.where(is_open, priority, -1), CLIMBS // 2)[:, ::-1]


@functools.cache
def _ahead_alone(count: int) -> np.ndarray:
    """Zero towards the points of a better rank, and otherwise infinite."""
    return np.where(np.tri(count, k=-1, dtype=bool), 0, np.inf).astype(np.float32)


def _leaps(task: Task, modes: Modes, dice: Dice) -> tuple[Any, Any]:
    """Made among the parameters, where a period or an exchange is the same for any prior."""
    xp, (for_modes, for_triples, for_swaps, for_order) = task.model.xp, dice.split(4)
    # The step to a heavy mode that is still unknown may be seen only between two light ones.
    known = joined(
        *(for_modes.by_weight(modes.whole.log_mass / n, task.tile // 2) for n in (2, 16))
    )
    places = for_triples.below(task.tile, 3, task.tile)
    start, after, before = task.model.parameters(modes.peaks.position[known])[places]
    old, new = xp.abs(before)[:, None], xp.abs(after)[..., None]
    # Among equal values, a parameter stays where it is.
    sources = (xp.abs(new - old) / (new + old + 1e-30) - 1e-3 * np.eye(old.shape[2])).argmin(2)
    swapped, signs = (xp.take_along_axis(x, sources, 1) for x in (start, before))
    is_swap = np.arange(task.tile) % 2 == 0
    leaps = select(is_swap, xp.sign(after * signs) * swapped, start + after - before)
    is_idle = (known[places[:2]] == known[places[2]]).any(0)
    # The modes that are known may be closed under their own swaps, so a quarter are guessed.
    orders = for_swaps.choice(
        likely_swaps(start.shape[1], task.model.target.prior.shapes), task.tile
    )
    is_guess = np.arange(task.tile) % 4 == 2
    leaps = select(is_guess, xp.take_along_axis(start, orders, 1), leaps)
    is_idle = xp.where(is_guess, (orders == np.arange(start.shape[1])).all(1), is_idle)
    # Many leaps land on each mode. By their fit alone, a few modes would fill the shortlist.
    return task.model.positions(leaps), xp.where(is_idle, -np.inf, 4 * for_order.uniform(task.tile))
