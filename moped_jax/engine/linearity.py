"""Find the linear parameters from values of ln L, even among the entries of a vector."""

import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.engine.arrays import ndtr
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.linear import LinearPart
from moped_jax.engine.linear_priors import FlatPrior, LinearPrior, NormalPrior, TabulatedPrior
from moped_jax.engine.symmetry import rounding
from moped_jax.priors.maps.base import quantile_reach

_KNOTS = 2**14
_FEW_PARAMETERS = 12
"""With no more, many points are tried. Around a few, one broad mode can pass for a parabola."""


def find_linear_part(model: Evaluator) -> LinearPart:
    """A set of coordinates whose curvatures of ln L do not change when any of them moves."""
    prior, dimension = model.target.prior, model.dimension
    if prior.is_weighted or len(prior.labels) != dimension:
        return LinearPart(dimension)
    identity, rng = np.eye(dimension), np.random.default_rng(0)
    # From each of some points: itself and a move of each coordinate; from those, steps either way.
    count = 3 if dimension > _FEW_PARAMETERS else 32
    starts = (
        rng.normal(size=(count, 1, dimension)) + np.r_[np.zeros((1, dimension)), 0.83 * identity]
    )
    points = starts[:, :, None, None] + np.array([-1.0, 0, 1])[:, None] * identity[:, None]
    values = model.log_likelihood(points.reshape(-1, dimension)).reshape(points.shape[:-1])
    parameters = model.parameters(points.reshape(-1, dimension)).reshape(points.shape)

    strides = np.diff(parameters, axis=3)  # [start, move, axis, side, parameter]
    moves = (strides != 0).any((0, 1, 3))
    slack = rounding() * np.abs(parameters).max(3)
    is_gaussian = (np.abs(np.diff(strides, axis=3))[..., 0, :] <= slack).all((0, 1, 3))
    is_alone = (moves == identity).all(0) & (moves == identity).all(1)
    steps = np.where(is_gaussian[:, None], 1, np.moveaxis(np.diagonal(strides, 0, 2, 4), 2, 3))
    curvature = np.diff(np.diff(values) / steps)[..., 0] / steps.sum(-1)
    blur = rounding() * np.abs(values).max(-1) / np.abs(steps.prod(-1))
    changes = np.abs(curvature[:, 1:] - curvature[:, :1]) > blur[:, 1:] + blur[:, :1]
    clashes = changes.any(0) | changes.any(0).T
    is_curved = (np.abs(curvature) > 10 * blur).any((0, 1)) & np.isfinite(curvature).all(1).any(0)

    chosen: list[int] = []
    for axis in np.argsort(clashes.sum(1), kind="stable").tolist():
        is_known = is_gaussian[axis] or is_alone[axis]
        if is_known and is_curved[axis] and not clashes[axis, [axis, *chosen]].any():
            chosen.append(axis)
    if not 0 < len(chosen) < dimension:
        return LinearPart(dimension)
    owners = np.repeat(prior.names, [int(np.prod(shape)) for shape in prior.shapes])
    names = tuple(sorted(set(owners[moves[chosen].any(0)].tolist())))
    cut = _cut_priors(model, [axis for axis in chosen if not is_gaussian[axis]])
    axes = tuple(sorted(chosen, key=lambda axis: (axis not in cut, axis)))
    return LinearPart(
        dimension, axes, names, tuple(cut.get(axis, NormalPrior(True)) for axis in axes)
    )


def _cut_priors(model: Evaluator, axes: list[int]) -> dict[int, LinearPrior]:
    if not axes:
        return {}
    z = np.linspace(-1, 1, _KNOTS).astype(float_type()).astype(float) * quantile_reach()
    table = model.parameters(np.r_[0, 1, z][:, None] * np.ones(model.dimension))
    priors: dict[int, LinearPrior] = {}
    for axis in axes:
        zero, one, values = table[0, axis], table[1, axis], table[2:, axis]
        x, blur = (values - zero) / (one - zero), rounding() * (1 + abs(zero / (one - zero)))
        is_flat = np.allclose(x, (ndtr(z) - 0.5) / (ndtr(1) - 0.5), 0, min(blur, 1e-3))
        # Towards a bound, rounding gives many z the same value.
        rises = np.isfinite(x) & (x > np.fmax.accumulate(np.r_[-np.inf, x[:-1]]))
        priors[axis] = (
            FlatPrior(len(axes) == 1) if is_flat else TabulatedPrior(False, z[rises], x[rises])
        )
    return priors
