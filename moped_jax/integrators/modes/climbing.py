"""Climb to the peaks of a posterior by damped Fisher scoring."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from moped_jax.base.derivatives import second_order, value_and_jacobian
from moped_jax.integrators.base import Target
from moped_jax.integrators.modes.sliding import along_the_edge
from moped_jax.models.likelihood import zero_where_invalid
from moped_jax.priors.normal import normal_log_density

MAX_STEPS = 100
_ARRIVED = 1e-4
"""A climb that expects to gain less than this in ln density is a hundredth of a sigma away."""


class Peaks(NamedTuple):
    """Points of the posterior with the Gaussians that match it there, in JAX or in NumPy."""

    position: Any
    log_density: Any
    """ln(likelihood x prior), or -inf in an empty slot."""
    root: Any
    """The lower Cholesky factor of the precision."""

    @property
    def log_mass(self) -> Any:
        """The Laplace estimate of each peak's part of the evidence."""
        xp = self.root.__array_namespace__()
        log_volume = -xp.log((self.root * xp.eye(self.root.shape[-1])).sum(-1)).sum(-1)
        return self.log_density + log_volume + 0.5 * self.root.shape[-1] * math.log(2 * math.pi)

    @staticmethod
    def empty(shape: tuple[int, ...], dimension: int) -> "Peaks":
        root = jnp.broadcast_to(jnp.eye(dimension), (*shape, dimension, dimension))
        return Peaks(jnp.zeros((*shape, dimension)), jnp.full(shape, -jnp.inf, float), root)

    def take(self, chosen: Any) -> "Peaks":
        return Peaks(*(field[chosen] for field in self))


def climb(
    target: Target, origins: Array, summit: ArrayLike, steps: Array | int = MAX_STEPS
) -> tuple[Peaks, Array]:
    """Levenberg-Marquardt from every origin at once, with the model evaluated in one place.

    Also tells which climbs were still going after ``steps``, of which the first only measures the
    curvature at the origins. ``summit`` is the highest ln density known so far.
    """
    count, dimension = origins.shape
    identity = jnp.eye(dimension)

    def step(state: tuple) -> tuple:
        index, trial, held, damping, _ = state
        tried = (trial, *target.map(lambda z: _expand(target, z), trial, dimension + 1))
        better = tried[1] > held[1]
        held = jax.tree.map(
            lambda new, old: jnp.where(better.reshape(-1, *(1,) * (new.ndim - 1)), new, old),
            tried,
            held,
        )
        position, value, gradient, precision = held
        damping = jnp.where(better, damping / 5, damping * 8 + 1e-3)
        root = precision_root(precision * (1 + damping[:, None, None] * identity))
        move = cho_solve((root, True), gradient[..., None])[..., 0]
        move = jnp.where(jnp.isfinite(move), move, 0)
        # Bounded priors flatten the likelihood at large |z|, where a long step would be stranded.
        limit = jnp.maximum(1.0, 0.5 * jnp.max(jnp.abs(position), 1))
        gain = jnp.sum(move * gradient, 1)
        move = move * jnp.minimum(1, limit / (jnp.max(jnp.abs(move), 1) + 1e-30))[:, None]
        if target.prior.constraint is not None:
            move, gain = along_the_edge(target.prior, position, move, gain, root, index)
        resolution = _ARRIVED + 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        # A climb that creeps along far below the summit will never matter.
        below = jnp.maximum(summit, value.max()) - value
        resolution += 2e-3 * jnp.maximum(below - 10 - dimension, 0)
        return index + 1, position + move, held, damping, gain > resolution

    held = (origins, jnp.full(count, -jnp.inf), 0 * origins, jnp.tile(identity, (count, 1, 1)))
    state = (0, origins, held, jnp.zeros(count), jnp.ones(count, bool))
    state = jax.lax.while_loop(lambda s: (s[0] < steps) & jnp.any(s[-1]), step, state)
    position, value, _, precision = state[2]
    return Peaks(position, value, precision_root(precision)), state[-1]


def precision_root(precision: Array) -> Array:
    """A Cholesky factor for a proposal. Where rounding spoils it, the diagonal serves."""
    root = jnp.linalg.cholesky(precision)
    diagonal = jnp.sqrt(jnp.abs(precision)) * jnp.eye(precision.shape[-1])
    return jnp.where(jnp.isnan(root).any((-2, -1), keepdims=True), diagonal, root)


def inverse_root(root: Array) -> Array:
    """Standard normals, as rows, times this are offsets from the peak with its covariance."""
    return solve_triangular(root, jnp.broadcast_to(jnp.eye(root.shape[-1]), root.shape), lower=True)


def _expand(target: Target, z: Array) -> tuple[Array, Array, Array]:
    """The log-posterior, its gradient and a positive definite curvature."""
    value, gradient, curvature = expand_likelihood(target, z, lambda z: z, -0.9)
    return value + normal_log_density(z), gradient - z, curvature + jnp.eye(len(z))


def expand_likelihood(
    target: Target, x: Array, position: Callable[[Array], Array], lowest: float = 0.0
) -> tuple[Array, Array, Array]:
    """ln L at ``position(x)``, with its gradient and a curvature no less than ``lowest``."""
    likelihood, prior = target.likelihood, target.prior
    if likelihood.is_whitened and not prior.has_weighted_maps:
        prediction, slopes = value_and_jacobian(
            lambda x: likelihood.predict(prior(position(x))), x, standard=True
        )
        residual = target.observed - prediction
        value, slope = likelihood.slope(residual @ residual)
        gradient, curvature = -2 * slope * residual @ slopes, -2 * slope * slopes.T @ slopes
        if prior.is_weighted:  # by a constraint, whose region has about unit width here
            weight, pull = value_and_jacobian(lambda x: prior.log_weight(position(x)), x, True)
            value, gradient = value + weight, gradient + pull
    else:
        value, gradient, hessian = second_order(
            lambda x: target.raw_log_likelihood(position(x)), x, standard=True
        )
        levels, axes = jnp.linalg.eigh(jnp.nan_to_num(-hessian, posinf=0, neginf=0))
        # Upward curvature of the likelihood is real up to the prior's own; beyond, it is a saddle.
        curvature = (axes * jnp.where(levels > lowest, levels, -levels)) @ axes.T
    smooth = jnp.isfinite(gradient.sum() + curvature.sum())
    return (
        zero_where_invalid(value),
        jnp.where(smooth, gradient, 0),
        jnp.where(smooth, curvature, 0),
    )
