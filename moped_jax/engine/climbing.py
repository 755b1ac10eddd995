"""Climb to the peaks of a posterior by damped Fisher scoring."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from moped_jax.backend.devices import on_cpu
from moped_jax.backend.floats import float_type
from moped_jax.base.small_matrices import small_root
from moped_jax.engine.arrays import (
    cholesky,
    finite_or,
    inverse_lower,
    is_small_on_device,
    namespace,
    normals_from,
    select,
    take,
)
from moped_jax.engine.evaluator import Evaluator, is_least_squares
from moped_jax.engine.stages import CLIMBS, DEAR_STEP, HOST_STEPS
from moped_jax.engine.target import Target
from moped_jax.priors.normal import normal_cdf, normal_log_density, squared_length


class Peaks(NamedTuple):
    """Points of the posterior with the Gaussians that match it there."""

    position: Any
    log_density: Any
    """ln(likelihood x prior), or -inf in an empty slot."""
    root: Any
    """The lower Cholesky factor of the precision."""

    @property
    def log_mass(self) -> Any:
        """The Laplace estimate of each peak's part of the evidence."""
        xp = namespace(self.root)
        log_volume = -xp.log(xp.diagonal(self.root, 0, -2, -1)).sum(-1)
        total = self.log_density + log_volume + 0.5 * self.root.shape[-1] * math.log(2 * math.pi)
        return finite_or(total, -xp.inf)

    @staticmethod
    def empty(xp: Any, count: int, dimension: int) -> "Peaks":
        root = xp.tile(xp.eye(dimension), (count, 1, 1))
        return Peaks(xp.zeros((count, dimension)), xp.full(count, -xp.inf, float), root)

    def squared_distances(self, positions: Any) -> Any:
        """``[i, j]``: from peak i to position j, or to its own j-th, in the sigmas of that peak."""
        return squared_length(self.root.mT @ (positions.mT - self.position[..., None]), -2)


class Expansion(NamedTuple):
    """ln(likelihood x prior) to second order about some points."""

    position: Any
    value: Any
    gradient: Any
    precision: Any

    def peaks(self) -> Peaks:
        return Peaks(self.position, self.value, precision_root(self.precision))


def expand(model: Evaluator, z: Any) -> Expansion:
    value, gradient, curvature = model.expansion(z)
    identity = model.xp.eye(model.dimension)
    return Expansion(z, value + normal_log_density(z), gradient - z, curvature + identity)


class Climbs(NamedTuple):
    """Levenberg-Marquardt from some origins, between two of its steps."""

    steps: Any
    trial: Any
    held: Expansion
    damping: Any
    are_going: Any

    @staticmethod
    def at(xp: Any, origins: Any) -> "Climbs":
        nothing = Peaks.empty(xp, *origins.shape)
        held = Expansion(origins, nothing.log_density, nothing.position, nothing.root)
        return Climbs(xp.zeros((), int), origins, held, xp.zeros(len(origins)), xp.ones((), bool))

    def stepped(self, model: Evaluator, summit: Any, arrived: float) -> "Climbs":
        xp, (count, dimension) = model.xp, self.trial.shape
        identity, has_constraint = xp.eye(dimension), model.target.prior.constraint is not None
        tried = expand(model, self.trial)
        better = tried.value > self.held.value
        z, value, gradient, precision = held = select(better, tried, self.held)
        damping = xp.where(better, self.damping / 5, self.damping * 8 + 0.1 * arrived**0.5)
        # The slopes of a mean miss the curvature of the prior's map, which holds a peak at a bound.
        pressing = (
            is_least_squares(model.target) * model.has_edge * xp.maximum(z * (gradient + z), 0)
        )
        damped = precision * (1 + damping[:, None, None] * identity)
        root, spread = root_and_spread(damped + pressing[..., None] * identity)
        move = finite_or((spread * (spread * gradient[:, None]).sum(2)[..., None]).sum(1), 0)
        gain = (move * gradient).sum(1)
        # Bounded priors flatten the likelihood at large |z|, where a long step would be stranded.
        limit = xp.maximum(1.0, 0.5 * xp.abs(z).max(1))
        move = move * xp.minimum(1, limit / (xp.abs(move).max(1) + 1e-30))[:, None]
        if has_constraint:
            move, gain = model.slid(z, move, gain, root, spread, xp.full(count, self.steps))
        trial = z + move if has_constraint else moved(z, move, model.has_edge)
        # A climb that creeps along far below the summit will never matter.
        creep = 2e-3 * xp.maximum(xp.maximum(summit, value.max()) - value - 10 - dimension, 0)
        resolution = arrived + creep + 4 * np.finfo(float_type()).eps * xp.abs(value)
        return Climbs(self.steps + 1, trial, held, damping, (gain > resolution).any())


def climb(
    model: Evaluator, origins: Any, summit: Any = -np.inf, steps: int = 100, arrived: float = 1e-4
) -> Expansion:
    """From every origin at once.

    Args:
        summit: The highest ln density that is known so far.
        arrived: A climb ends once it expects to gain less than half of this in ln density.
    """
    return model.loop(
        lambda own: (own.steps < steps) & own.are_going,
        lambda own: own.stepped(model, summit, arrived),
        Climbs.at(model.xp, origins),
        may_stop=False,
    ).held


def peaks_from(model: Evaluator, origins: Any, known: Peaks) -> Peaks:
    """Where the climbs of a search end. Where the host has many steps to take, it compiles them."""
    summit = known.log_density.max()
    if model.xp is not np or (model.expansions < HOST_STEPS and len(known.root) <= 2):
        return climb(model, origins, summit).peaks()
    return model.tiled(_peaks, (model.target,), (origins, np.full(len(origins), summit)), CLIMBS)


def _peaks(target: Target, rows: tuple[Any, Any]) -> Peaks:
    model, origins, summit = Evaluator(target), rows[0], rows[1][0]
    copies = (target.dimension + 1) * (1 if is_least_squares(target) else 3)
    if target.footprint * copies < DEAR_STEP or not on_cpu():
        return climb(model, origins, summit).peaks()

    def alone(summit: Any, origin: Any) -> tuple[Any, Expansion]:
        end = take(climb(model, origin[None], summit), 0)
        return model.xp.maximum(summit, end.value), end

    return jax.lax.scan(alone, summit, origins, reverse=True)[1].peaks()


def moved(z: Any, move: Any, has_edge: Any) -> Any:
    """A long step of a bounded parameter is taken in its quantile, where ridges are straighter."""
    xp = namespace(z)
    outward, tail = xp.where(z > 0, 1, -1), normal_cdf(-xp.abs(z))
    aim = tail - outward * move * xp.exp(normal_log_density(z[..., None]))
    curved = -outward * normals_from(xp.clip(aim, tail / 10, 0.9 + tail / 10))
    return xp.where(has_edge & (xp.abs(move) > 0.01) & (xp.abs(z) < 4), curved, z + move)


def precision_root(precision: Any) -> Any:
    """A Cholesky factor for a proposal. Where rounding spoils it, the diagonal serves."""
    xp, root = namespace(precision), cholesky(precision)
    diagonal = xp.sqrt(xp.abs(precision)) * xp.eye(precision.shape[-1])
    return xp.where(xp.isnan(root).any((-2, -1), keepdims=True), diagonal, root)


def root_and_spread(precision: Any) -> tuple[Any, Any]:
    """The ``precision_root`` and its inverse."""
    dimension = precision.shape[-1]
    if not is_small_on_device(precision):
        return (root := precision_root(precision)), inverse_lower(root)
    both = small_root(precision)
    scales = jnp.sqrt(jnp.abs(jnp.diagonal(precision, 0, -2, -1)))[..., None]
    diagonal = scales * jnp.eye(dimension), jnp.eye(dimension) / scales
    return select(jnp.isnan(both[0]).any((-2, -1)), diagonal, both)
