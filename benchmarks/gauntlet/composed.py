"""Means composed at random, with indexing, ``where``, and NaN or infinity that no datum reads.

A node of an expression tree is a function ``(xp, parameters)`` that returns a table. The tree's
number fixes its form, and the seed fixes the arrays that it holds.
"""

import itertools

import numpy as np

from benchmarks.gauntlet.problem import Program, log_uniform, on_a_grid

TABLE, POINTS = 24, 48

UNARY = [
    lambda xp, x: xp.sin(2 * x),
    lambda xp, x: xp.tanh(x),
    lambda xp, x: xp.exp(-(x**2)),
    lambda xp, x: xp.abs(x),
    lambda xp, x: xp.cumsum(x, -1) / 4,
    lambda xp, x: x[..., ::-1],
    # The branch that is not taken is NaN.
    lambda xp, x: xp.where(x > 0, xp.log1p(x), x),
]
BINARY = [
    lambda xp, x, y: x + y,
    lambda xp, x, y: x * y,
    lambda xp, x, y: xp.where(x > y, x, y),
    lambda xp, x, y: xp.concatenate([x[..., ::2], y[..., 1::2]], -1),
]


def leaf(rng, which):
    slope, offset = rng.normal(size=(2, TABLE))
    return lambda xp, p: slope * p[which] + offset


def spoiled(rng, node, kind, size):
    """Make a quarter of a table NaN or infinite, and then read ``size`` of the other entries."""
    bad = rng.permutation(TABLE) < TABLE // 4
    index = rng.choice(np.flatnonzero(~bad), size)
    factor = np.where(bad, [-1, 0, np.nan, np.inf][kind], 1.0)
    if kind < 2:
        return lambda xp, p: xp.log(factor * (1 + xp.exp(node(xp, p))))[..., index]
    if kind == 2:
        return lambda xp, p: xp.take(factor * node(xp, p), index, axis=-1)
    return lambda xp, p: xp.where(bad, 0.0, factor + node(xp, p))[..., index]


def grow(form, rng, depth, parameters):
    """``form`` draws the tree and ``rng`` its arrays. The leaves take the parameters in turn."""
    if depth == 0:
        return leaf(rng, next(parameters))
    first, kind = grow(form, rng, depth - 1, parameters), form.integers(7)
    if kind < 3:
        unary = UNARY[form.integers(len(UNARY))]
        return lambda xp, p: unary(xp, first(xp, p))
    if kind == 3:
        return spoiled(rng, first, form.integers(4), TABLE)
    second = grow(form, rng, depth - 1, parameters)
    if kind == 4:
        mask = rng.random(TABLE) < 0.5
        return lambda xp, p: xp.where(mask, first(xp, p), second(xp, p))
    binary = BINARY[form.integers(len(BINARY))]
    return lambda xp, p: binary(xp, first(xp, p), second(xp, p))


def composed_means(rng, tree):
    """Trees 0 to 3 have one parameter and the others two. Odd trees end in a matrix product."""
    form, bounds = np.random.default_rng(tree), [(-2, 2)] * (1 if tree < 4 else 2)
    parameters = itertools.cycle(range(len(bounds)))
    first, second = (grow(form, rng, depth, parameters) for depth in (3, 2))
    table = spoiled(rng, lambda xp, p: first(xp, p) + second(xp, p), (tree + tree // 4) % 4, POINTS)
    blur = np.eye(POINTS) + rng.normal(0, 0.1, (POINTS, POINTS))

    def mean(xp, *point):
        return table(xp, point) @ blur if tree % 2 else table(xp, point)

    draws = rng.uniform(-2, 2, (len(bounds), 50, 1))
    with np.errstate(all="ignore"):
        signal = np.linalg.norm(mean(np, *draws).std(0))
    return on_a_grid(rng, mean, bounds, draws[:, 0, 0], signal / log_uniform(rng, 2, 40))


PROGRAMS = [Program(composed_means, 16, (tree,)) for tree in range(8)]
