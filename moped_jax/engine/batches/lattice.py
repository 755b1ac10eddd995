"""An even grid over the one or two parameters that are not linear, and its sums for many rows.

The grid is a rank-one lattice, which is about equally good however narrow a posterior is along
either axis. Each doubling of it puts new points midway between the old. It comes in copies that
are shifted at random, whose spread is the error. Where nothing is left but one axis, the copies
take turns along it at even steps, and the error is from the ``roughness`` of the weights.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.base.memory import room_for
from moped_jax.engine.arrays import (
    computed_once,
    finite_or,
    namespace,
    ndtri,
    place_of_largest,
    select,
)
from moped_jax.engine.batches import roughness
from moped_jax.engine.batches.rows import Losses, row_figures
from moped_jax.engine.dice import Dice
from moped_jax.engine.estimate import rounding_checked
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.linear import LinearPart, Parabola
from moped_jax.engine.stages import GRID
from moped_jax.engine.target import Target
from moped_jax.priors.normal import normal_log_density

COPIES = roughness.ORDER
"""Half as many as other stages have, as each must be fine enough on its own."""
_STEPS = np.array([1, 604009, 206573, 861993], np.uint32)
"""Along each axis. Their ratios to 2^7 ... 2^21 were chosen for continued fractions with small
terms, which keep the points apart. Any further axes get random numbers."""
_POINTS, _ROWS = 1024, 64
"""The size of a table that stays in a CPU's cache."""


class Lattice(eqx.Module):
    """A point is known by its *place* along the first axis, from 0 to 2^32."""

    linear: LinearPart
    is_bounded: Any
    """For each of the other axes. The points are then even over the prior, and otherwise in z."""
    dice: Dice

    @property
    def is_even(self) -> bool:
        """Whether the weights are a function of one axis, with no random numbers in them."""
        return len(self.is_bounded) == 1 and self.linear.is_exact

    def cube(self, places: Any) -> Any:
        """From places ``(COPIES, m)`` to points ``(COPIES * m, dimension)``."""
        dimension = self.linear.dimension
        shifts = self.dice.bits(COPIES, 1, 4) * np.array([not self.is_even, 1, 1, 1], np.uint32)
        bits = places[..., None] * _STEPS[:dimension] + shifts[..., :dimension]
        spare = Dice(self._seeds(places)[..., None]).child(np.arange(4, dimension)).seed
        bits = namespace(places).concatenate([bits, spare], 2).reshape(-1, dimension)
        dropped = 0 if float_type() == np.float64 else 9
        return ((bits >> dropped).astype(float) + 0.5) * 2.0 ** (dropped - 32)

    def positions(self, cube: Any) -> tuple[Any, Any]:
        """With their linear coordinates at zero, and ln(prior / density) of the others."""
        xp, own = namespace(cube), cube[:, : len(self.is_bounded)]
        # Under a prior that is far too wide, the whole posterior may lie next to a bound.
        normal = ndtri(own)
        z = xp.where(self.is_bounded, normal + normal**5 / 25, GRID.reach * (2 * own - 1))
        log_slope = xp.log1p(normal**4 / 5) - normal_log_density(normal[..., None])
        log_slope = xp.where(self.is_bounded, log_slope, math.log(2 * GRID.reach))
        log_ratio = log_slope.sum(1) + normal_log_density(z)
        return self.linear.embedded(xp.clip(z, -GRID.reach, GRID.reach)), log_ratio

    def luck(self, places: Array) -> Array:
        """Gumbel noise. The point with the most ln weight plus this is a draw by weight."""
        return -jnp.log(-jnp.log(((self._seeds(places) >> 9) + 0.5) * 2.0**-23))

    def _seeds(self, places: Any) -> Any:
        return Dice(self.dice.split(1)[0].bits(COPIES, 1)).child(places).seed


class Sums(NamedTuple):
    """For each row and each copy."""

    log_sum: Any
    log_squares: Any
    """On an even lattice, those of the part of the weights that is rough."""
    log_largest: Any
    last: Any
    """The ln weight of the last point."""
    mean: Any
    """Of some of the ln weights that are finite."""
    score: Any
    place: Any
    terms: Any
    """Those three are of one point that is drawn by weight. The terms are those of ln L in the
    linear parameters there: a row for the gradient, and then the precision."""

    @staticmethod
    def of(logs: Array, luck: Array, places: Array, before: Any, terms_at: Callable) -> "Sums":
        """Over the last axis, whose length is a power of two. On an even lattice, ``before`` has
        the ln weights that come just before these."""
        top, copies, count = logs.max(-1), np.arange(COPIES), logs.shape[-1]
        level = finite_or(top, 0)
        weights = jnp.exp((logs - level[..., None]).astype(jnp.float32))
        best = place_of_largest(weights * jnp.exp(luck).astype(jnp.float32))[..., None]
        value, luck, place = (
            jnp.take_along_axis(jnp.broadcast_to(x, logs.shape), best, -1)[..., 0]
            for x in (logs, luck, places)
        )
        log_sum, log_squares = (jnp.log((weights**n).sum(-1)) + n * level for n in (1, 2))
        if before is not None:
            line = jnp.concatenate([before, logs.mT.reshape(*logs.shape[:-2], -1)], -1)
            each = roughness.log_variance(computed_once(line)) - math.log(COPIES)
            log_squares = jnp.broadcast_to(each[..., None], top.shape)
        usual = logs[..., copies, (2 * copies + 1) * count // (2 * COPIES)]
        drawn = value + luck, place, terms_at(copies * count + best[..., 0])
        return Sums(log_sum, log_squares, top, logs[..., -1], finite_or(usual, level), *drawn)

    def plus(self, other: "Sums", share: Any) -> "Sums":
        """With a ``share`` of all the points in the other."""
        xp = namespace(self.log_sum)
        return Sums(
            xp.logaddexp(self.log_sum, other.log_sum),
            xp.logaddexp(self.log_squares, other.log_squares),
            xp.maximum(self.log_largest, other.log_largest),
            other.last,
            self.mean + share * (other.mean - self.mean),
            *select(other.score > self.score, other[-3:], self[-3:]),
        )


def slab_size(pilots: Target) -> int:
    """The rows that share each evaluation of the model, on one device."""
    return max(_ROWS, min(GRID.rows, room_for(pilots.observed.shape[1])))


@compiled
@with_quick_sines
def sum_lattice(
    pilots: Target, lattice: Lattice, size: Any, offset: Any, observed: Array, later: Array
) -> Sums:
    """Over ``size`` points of each copy from the place ``offset`` on.

    ``later`` counts the rows that follow each one, by which a slab's padding is passed over.
    """
    linear, centre, tiles = lattice.linear, pilots.observed[0], slab_size(pilots) // _ROWS
    points = int(np.clip(room_for(pilots.footprint * (len(linear.axes) + 1)), COPIES, _POINTS))
    # The first axis is that of the devices, so it stays whole.
    observed = (observed - centre).reshape(-1, tiles, _ROWS, len(centre))
    widest = jnp.sum((pilots.observed - centre) ** 2, 1).max()
    each = np.uint32(points // COPIES)
    within = np.arange(each, dtype=np.uint32)
    turns = np.arange(COPIES, dtype=np.uint32)[:, None] * lattice.is_even

    def add_block(block: Array, sums: Sums) -> Sums:
        indices, step = block.astype(np.uint32) * each + within, np.uint32(2**31) // size * 2
        places = indices * step + turns * (step // COPIES) + offset
        positions, log_ratio = lattice.positions(cube := lattice.cube(places))
        means, slopes = jax.vmap(lambda z: linear.templates(pilots, z), out_axes=(0, 1))(positions)
        gaps, slopes = computed_once((centre - means, slopes))
        shared, luck, log_ratio, cube = computed_once(
            (Parabola.of(gaps, slopes), lattice.luck(places), log_ratio, cube)
        )
        is_valid = jnp.isfinite(shared.value + shared.precision.sum((0, 1)))
        squares = jnp.maximum(-2 * shared.value, jnp.trace(shared.precision))
        is_compact = jnp.max(squares, where=is_valid, initial=0) * widest < GRID.compact**2
        products = [_products_with(x.reshape(-1, len(centre)), is_compact) for x in (gaps, slopes)]

        def of_row(row: Array, along_gaps: Array, along_slopes: Array) -> Array:
            value = shared.value - along_gaps - row @ row / 2
            gradient = shared.gradient + along_slopes.reshape(shared.gradient.shape)
            parabola = Parabola(value, gradient, shared.precision)
            logs = linear.integrated(parabola, cube[:, len(linear.others) :]) + log_ratio
            return jnp.where(is_valid, logs, -jnp.inf).reshape(places.shape)

        def terms(along_slopes: Array, at: Array) -> Array:
            gradient = shared.gradient[:, at] + along_slopes.reshape(shared.gradient.shape)[:, at]
            return jnp.concatenate([gradient[None], shared.precision[..., at]]).transpose(2, 0, 1)

        def add_tile(tile: Array, sums: Sums) -> Sums:
            old = jax.tree.map(lambda x: x[:, tile], sums)
            rows = observed[:, tile]
            # Without the barriers, each later step would work out the whole table again.
            matches = computed_once([own(rows) for own in products])
            table = computed_once(jax.vmap(jax.vmap(of_row))(rows, *matches))
            terms_at = functools.partial(jax.vmap(jax.vmap(terms)), matches[1])
            own = Sums.of(table, luck, places, old.last if lattice.is_even else None, terms_at)
            new = old.plus(own, 1 / (block + 1))
            return jax.tree.map(lambda x, own: x.at[:, tile].set(own), sums, new)

        return jax.lax.fori_loop(0, jnp.minimum(tiles, later[0] // _ROWS + 1), add_tile, sums)

    none = jnp.full((*observed.shape[:3], COPIES), -jnp.inf, observed.dtype)
    zero, count = jnp.zeros_like(none), len(linear.axes)
    flat = jnp.zeros((*none.shape, count + 1, count), none.dtype)
    sums = Sums(none, none, none, none, zero, none, zero.astype(np.uint32), flat)
    sums = jax.lax.fori_loop(0, (size // each).astype(int), add_block, sums)
    return jax.tree.map(lambda x: x.reshape(len(later), *x.shape[3:]), sums)


def _products_with(templates: Array, is_compact: Array) -> Callable[[Array], Array]:
    """They are most of a grid's time. They take half as long in float32, and next to none where
    the templates are all the same, as is the background of a signal whose amplitude is free."""
    short = computed_once(templates.astype(jnp.float32))
    way = jnp.where((templates == templates[:1]).all(), 2, is_compact)
    ways = (
        lambda rows: rows @ templates.T,
        lambda rows: (rows.astype(short.dtype) @ short.T).astype(rows.dtype),
        lambda rows: jnp.repeat(rows @ templates[:1].T, len(templates), -1),
    )
    return functools.partial(jax.lax.switch, way, ways)


@compiled
@with_quick_sines
def confirm_rows(
    pilots: Target, lattice: Lattice, losses: Losses, sums: Sums, figures: Any, observed: Array
) -> tuple[Array, ...]:
    """The ``row_figures``, from the model as it is written at each row's draws.

    Any miss of the grid's own weights there is added to the error.
    """
    linear, others = lattice.linear, lattice.linear.others

    def one(own: Sums, figures: Array, row: Array) -> tuple[Array, ...]:
        target, cube = dataclasses.replace(pilots, observed=row), lattice.cube(own.place[:, None])
        model, (positions, log_ratio) = Evaluator(target), lattice.positions(cube)
        is_far = jnp.any(~lattice.is_bounded & (abs(cube[:, : len(others)] - 0.5) > 0.4), 1)
        parabola = Parabola(jnp.zeros(COPIES), own.terms[:, 0].T, own.terms[:, 1:].T)
        positions, log_factor, _ = linear.drawn(model, positions, cube[:, len(others) :], parabola)
        due = own.score - lattice.luck(own.place[:, None])[:, 0]
        values = model.log_likelihood(positions)
        misses = abs(values + log_factor + log_ratio - due) + is_far
        shares = jax.nn.softmax(own.log_sum)
        error = jnp.hypot(figures[1], jnp.sum(shares * misses, where=shares > 1e-6))
        result = target.evidence(figures[0], error, positions, own.log_sum, 0, jnp.zeros(()))
        return row_figures(target, losses, rounding_checked(target, result), values)

    return jax.vmap(one)(sums, figures, observed)
