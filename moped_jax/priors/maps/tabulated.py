"""Quantile functions that have no closed form, as tables made by quadrature."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtri

from moped_jax.backend.compiling import compiled
from moped_jax.base.inputs import Shape
from moped_jax.priors.maps.base import PriorMap

LIMIT = 8.0
"""The |z| at which tables end."""


class Tabulated(PriorMap):
    """Matching columns of z and of values, of shape ``(points, *batch)``. The batch broadcasts."""

    normals: Array
    values: Array
    is_monotone = True

    def __call__(self, z: Array) -> Array:
        return interpolate(jnp.clip(z, -LIMIT, LIMIT), self.normals, self.values)

    def inverse(self, value: Array) -> Array:
        z = interpolate(value, self.values, self.normals)
        return jnp.where(jnp.abs(z) > LIMIT, z * jnp.inf, z)


def interpolate(x: Array, xs: Array, ys: Array) -> Array:
    """Between rising columns, whose even rows bound cells and whose odd rows lie inside them.

    In a cell it is the ratio of two linear functions through its three points. That is of third
    order, always rises, needs no smoothness across cells, and is inverted by swapping the columns.
    """
    x, cell, at = _located(x, xs)
    (x0, x1, x2), (y0, y1, y2) = ([at(t, 2 * cell + i) for i in range(3)] for t in (xs, ys))
    across, up = (jnp.clip(_share(*p), 0.01, 0.99) for p in ((x1, x0, x2), (y1, y0, y2)))
    share, bend = _share(x, x0, x2), across * (1 - up) / (up * (1 - across))
    return y0 + (y2 - y0) * share / (share + bend * (1 - share))


def smoothly(x: Array, xs: Array, ys: Array) -> Array:
    """``interpolate``, with the derivatives of a quartic through rows that lie well apart.

    Its own third derivative is not that of what was tabulated, and in a second derivative of ln Z
    that is the curvature of the prior. Where the quartic is plainly off, its own serve.
    """
    x, cell, at = _located(x, xs)
    stride = 16 if x.dtype == jnp.float64 else 32
    middle = jnp.clip(2 * cell + 1, 2 * stride, len(xs) - 1 - 2 * stride)
    rows = middle + stride * np.arange(-2, 3).reshape(-1, *(1,) * x.ndim)
    nodes, heights, plain = at(xs, rows), at(ys, rows), interpolate(x, xs, ys)
    gaps = jnp.diff(stop_gradient(nodes), axis=0)
    is_even = gaps.min(0) > 0.1 * gaps.max(0)
    origin, unit = stop_gradient(x), jnp.where(is_even, gaps.max(0), 1)
    nodes = jnp.where(is_even, (nodes - origin) / unit, rows - middle)
    heights = jnp.where(is_even, heights - stop_gradient(plain), 0)
    terms = [heights[0]]  # Newton's divided differences
    for order in range(1, 5):
        heights = jnp.diff(heights, axis=0) / (nodes[order:] - nodes[:-order])
        terms.append(heights[0])
    quartic = terms[4]
    for order in (3, 2, 1, 0):
        quartic = terms[order] + ((x - origin) / unit - nodes[order]) * quartic
    return jnp.where(is_even, stop_gradient(plain) + (quartic - stop_gradient(quartic)), plain)


def _located(x: Array, xs: Array) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
    """x over the whole batch, its cell in each column, and a way to read rows of such tables."""
    cells, batch = len(xs) // 2, xs.shape[1:]
    x, column = jnp.broadcast_arrays(x, np.arange(math.prod(batch)).reshape(batch))

    def at(table: Array, row: Array) -> Array:
        return table.ravel().at[row * math.prod(batch) + column].get(mode="clip")

    def halve(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, step = state
        trial = jnp.minimum(cell + step, cells - 1)
        return jnp.where(at(xs, 2 * trial) <= x, trial, cell), step // 2

    steps = cells.bit_length()
    cell, _ = jax.lax.fori_loop(0, steps, halve, (0 * column, jnp.asarray(2 ** (steps - 1))))
    return x, cell, at


def _share(x: Array, low: Array, high: Array) -> Array:
    """How far x is from low to high, between 0 and 1. Unlike a clip, it has its slope at a knot."""
    inside = (low <= x) & (x <= high) & (high - low > 1e4 * jnp.finfo(x.dtype).tiny)
    return jnp.where(
        inside, jnp.where(inside, x - low, 0) / jnp.where(inside, high - low, 1), x > low
    )


def with_midpoints(knots: Array) -> Array:
    pairs = jnp.stack([knots[:-1], knots[:-1] / 2 + knots[1:] / 2], 1)
    return jnp.concatenate([pairs.reshape(2 * len(pairs), *knots.shape[1:]), knots[-1:]])


def normals_of(below: Array, above: Array) -> Array:
    """The z with these probabilities on its two sides. The smaller has the more digits."""
    is_low = below < above
    tail = ndtri(jnp.maximum(jnp.where(is_low, below, above), 1e-19))
    return jnp.where(is_low, tail, -tail)


def knots_about(centre: Array, width: Array) -> Array:
    """Close together within a few widths of the centre, and reaching out to 1e17 widths."""
    centre, width = stop_gradient(jnp.broadcast_arrays(centre, width))
    steps = np.sinh(np.sinh(np.linspace(-4.4, 4.4, 2049))).astype(centre.dtype)
    return centre + width * steps.reshape(-1, *(1,) * centre.ndim)


def tabulate(
    log_density: Callable[[Array], Array], knots: Array, shape: Shape
) -> tuple[Tabulated, Array]:
    """The map for a density on the real line, and the logarithm of that density's integral."""
    values = with_midpoints(knots)
    widths = jnp.diff(values, axis=0)
    gauss = 0.5 + np.array([-0.5, 0.5], values.dtype) / math.sqrt(3)
    nodes = values[:-1] + widths * gauss.reshape(2, *(1,) * values.ndim)
    evaluate = jax.vmap(jax.vmap(log_density))
    # Evaluate twice, so that the points where the density overflows give no NaN gradient.
    first = stop_gradient(evaluate(nodes) + jnp.log(widths))
    first = jnp.where(jnp.isfinite(first), first, -jnp.inf)
    peak = first.max((0, 1))
    usable = first > peak - 60
    safe = jnp.max(nodes, (0, 1), where=first == peak, initial=-jnp.inf)
    logs = evaluate(jnp.where(usable, nodes, safe)) + jnp.log(jnp.where(usable, widths, 1)) - peak
    masses = jnp.where(usable, jnp.exp(jnp.where(usable, logs, 0)), 0).mean(0)
    total, none = masses.sum(0), jnp.zeros_like(masses[:1])
    below = jnp.concatenate([none, jax.lax.cumsum(masses / total)])
    above = jnp.concatenate([jax.lax.cumsum(masses / total, reverse=True), none])
    return Tabulated(shape, normals_of(below, above), values), peak + jnp.log(total)


@compiled
def log_gamma(concentration: Array, shape: Shape) -> Tabulated:
    """For ln(x / its mean), where x has a gamma distribution."""
    knots = knots_about(jnp.zeros(()), jnp.minimum(concentration**-0.5, 4))
    return tabulate(lambda y: concentration * (y - jnp.expm1(y)), knots, shape)[0]


@compiled
def logit_beta(a: Array, b: Array, shape: Shape) -> Tabulated:
    """For ln(x / (1 - x)), where x has a beta distribution."""

    def log_density(y: Array) -> Array:
        return a * jax.nn.log_sigmoid(y) + b * jax.nn.log_sigmoid(-y)

    knots = knots_about(jnp.log(a) - jnp.log(b), jnp.minimum(jnp.sqrt(1 / a + 1 / b), 4))
    return tabulate(log_density, knots, shape)[0]


@compiled
def student(freedom: Array, shape: Shape) -> Tabulated:
    """For Student's t with no shift and unit scale."""
    knots = knots_about(jnp.zeros(()), jnp.ones_like(freedom))
    return tabulate(lambda y: -(freedom + 1) / 2 * jnp.log1p(y**2 / freedom), knots, shape)[0]
