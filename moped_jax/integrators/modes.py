"""Find the modes of a posterior: scan the prior, then climb by damped Fisher scoring."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.integrators.base import Evidence, Target, zero_where_invalid
from moped_jax.integrators.qmc import random_shifts, unit_points
from moped_jax.likelihood import WhitenedLikelihood, whitened_log_density
from moped_jax.posterior import thin
from moped_jax.status import Status
from moped_jax.transforms import normal_log_density, normal_quantile

_MAX_ITERATIONS = 100


class Peaks(NamedTuple):
    """Points of the posterior with the Gaussians that match it there."""

    position: Array
    log_density: Array
    """ln(likelihood x prior), or -inf in an empty slot."""
    root: Array
    """The lower Cholesky factor of the precision."""

    @property
    def log_mass(self) -> Array:
        """The Laplace estimate of each peak's share of the evidence."""
        log_volume = -jnp.sum(jnp.log(jnp.diagonal(self.root, axis1=-2, axis2=-1)), -1)
        return self.log_density + log_volume + 0.5 * self.root.shape[-1] * math.log(2 * math.pi)


class Search(NamedTuple):
    peaks: Peaks
    """Distinct modes, highest first."""
    confirmed: Array
    """Whether a second start matched the best. If not, a better fit may be unseen."""
    invalid_share: Array


def find_modes(
    target: Target, key: Array, draws: int, starts: int = 16, max_rounds: int = 32
) -> Search:
    """Search in rounds of ``draws`` prior points and ``starts`` climbs.

    One round serves a posterior with one or two modes. A rugged one gets half of ``max_rounds``,
    and one whose best fit turned up only once gets up to all of them.
    """
    dimension = target.dimension
    shift = random_shifts(key, dimension)
    guess = None if target.guess is None else target.prior.position(target.guess)

    def one_round(state: tuple) -> tuple:
        index, peaks, best_two, margin, invalid = state
        cube = unit_points(shift, draws, index, max_rounds)
        # Every fourth round looks further out, where a mode can still hold a thousandth.
        widened = index % 4 == 3
        points = normal_quantile(cube) * jnp.where(widened, 2.0, 1.0)
        values = target.map(target.raw_log_likelihood, points)
        origins = points[_choose_starts(cube, zero_where_invalid(values), starts)]
        if guess is not None:
            origins = origins.at[0].set(jnp.where(index == 0, guess, origins[0]))
        found, stationary = _climb(target, origins)
        # A true summit must be reached again. At a kink or a jump, climbs stop short of each other.
        top = jnp.argmax(found.log_density)
        needed = jnp.where(stationary[top], 0.05, 2.0 + dimension / 2)
        margin = jnp.where(found.log_density[top] > best_two[0], needed, margin)
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), peaks, found)
        best_two = jax.lax.top_k(jnp.concatenate([best_two, found.log_density]), 2)[0]
        invalid = invalid + jnp.mean(jnp.isnan(values) & ~widened, dtype=invalid.dtype)
        return index + 1, distinct(both, starts, 0.5), best_two, margin, invalid

    def is_confirmed(best_two: Array, margin: Array) -> Array:
        return best_two[1] >= best_two[0] - margin

    def unfinished(state: tuple) -> Array:
        index, peaks, best_two, margin, _ = state
        rugged = jnp.sum(jnp.isfinite(peaks.log_density)) > 2
        wanted = jnp.where(rugged, max_rounds // 2, 1)
        return index < jnp.where(is_confirmed(best_two, margin), wanted, max_rounds)

    empty = Peaks(
        jnp.zeros((starts, dimension)),
        jnp.full(starts, -jnp.inf),
        jnp.tile(jnp.eye(dimension), (starts, 1, 1)),
    )
    state = (0, empty, jnp.full(2, -jnp.inf), jnp.full((), jnp.nan, float), jnp.zeros(()))
    rounds, peaks, best_two, margin, invalid = jax.lax.while_loop(unfinished, one_round, state)
    return Search(peaks, is_confirmed(best_two, margin), invalid / (rounds - rounds // 4))


def review(target: Target, key: Array, result: Evidence) -> Evidence:
    """Flag a sampler's result if a search finds a mode of weight that its samples never visit."""
    search = find_modes(target, key, 1024, max_rounds=8)
    peaks, positions = search.peaks, result.posterior.positions
    positions = positions[thin(result.posterior.log_weights, 1024)]
    squares = jnp.sum(((positions - peaks.position[:, None]) @ peaks.root) ** 2, -1)
    unvisited = squares.min(1) > 10 + 4 * target.dimension
    lost = jnp.sum(jnp.exp(peaks.log_mass - result.log_evidence), where=unvisited)
    status = result.status | Status.MODES_UNCERTAIN.where(
        lost > jnp.maximum(result.error / 2, 0.02)
    )
    return dataclasses.replace(result, status=status, invalid_share=search.invalid_share)


def distinct(peaks: Peaks, count: int, separation: float) -> Peaks:
    """The ``count`` highest peaks, less those within ``separation`` sigma of a higher one."""
    offsets = peaks.position[None] - peaks.position[:, None]
    near = jnp.sum((offsets @ peaks.root) ** 2, -1) < separation**2 * peaks.position.shape[1]
    height, order = peaks.log_density, jnp.arange(len(near))
    higher = (height[:, None] > height) | ((height[:, None] == height) & (order[:, None] < order))
    repeated = jnp.any(near & near.T & higher, axis=0)
    log_density, kept = jax.lax.top_k(jnp.where(repeated, -jnp.inf, height), count)
    return Peaks(peaks.position[kept], log_density, peaks.root[kept])


def _choose_starts(cube: Array, values: Array, count: int) -> Array:
    """Half are the best points. Half are far from any better one, so likely in other basins."""
    values, best = jax.lax.top_k(values, min(len(values), 512))
    rank = jnp.arange(len(best))
    points = cube[best]
    norms = jnp.sum(points**2, 1)
    distances = norms[:, None] + norms - 2 * points @ points.T
    isolation = jnp.min(distances, 1, where=rank < rank[:, None], initial=jnp.inf)
    priority = jnp.where(rank < count // 2, jnp.inf, jnp.where(jnp.isfinite(values), isolation, -1))
    # Reversed, so that the guess replaces the least promising start.
    return best[jax.lax.top_k(priority, count)[1][::-1]]


def _climb(target: Target, origins: Array) -> tuple[Peaks, Array]:
    """Levenberg-Marquardt from every origin at once, with the model evaluated in one place.

    Also tells which climbs ended where the gradient vanishes.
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
        scales = jnp.diagonal(precision, axis1=1, axis2=2) * damping[:, None]
        move = jnp.linalg.solve(precision + scales[:, None] * identity, gradient[..., None])[..., 0]
        move = jnp.nan_to_num(move)
        # Bounded priors flatten the likelihood at large |z|, where a long step would be stranded.
        limit = jnp.maximum(1.0, 0.5 * jnp.max(jnp.abs(position), 1))
        gain = jnp.sum(move * gradient, 1)
        move = move * jnp.minimum(1, limit / (jnp.max(jnp.abs(move), 1) + 1e-30))[:, None]
        resolution = 1e-4 + 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        return index + 1, position + move, held, damping, gain > resolution

    held = (origins, jnp.full(count, -jnp.inf), 0 * origins, jnp.tile(identity, (count, 1, 1)))
    state = (0, origins, held, jnp.zeros(count), jnp.ones(count, bool))
    state = jax.lax.while_loop(lambda s: (s[0] < _MAX_ITERATIONS) & jnp.any(s[-1]), step, state)
    position, value, gradient, precision = state[2]
    stationary = jnp.sum(gradient**2 / jnp.diagonal(precision, axis1=1, axis2=2), 1) < 1e-3
    return Peaks(position, value, precision_root(precision)), stationary


def precision_root(precision: Array) -> Array:
    """A Cholesky factor for a proposal. Where rounding spoils it, the diagonal serves."""
    root = jnp.linalg.cholesky(precision)
    diagonal = jnp.sqrt(jnp.abs(precision)) * jnp.eye(precision.shape[-1])
    return jnp.where(jnp.isnan(root).any((-2, -1), keepdims=True), diagonal, root)


def _expand(target: Target, z: Array) -> tuple[Array, Array, Array]:
    """The log-posterior, its gradient and a positive definite curvature, in forward mode."""
    likelihood = target.likelihood
    if isinstance(likelihood, WhitenedLikelihood) and not target.prior.is_weighted:
        slopes, prediction = jax.jacfwd(
            lambda z: (likelihood.predict(target.prior(z)),) * 2, has_aux=True
        )(z)
        residual = target.observed - prediction
        value, slope = jax.value_and_grad(whitened_log_density)(
            residual @ residual, likelihood.simulations
        )
        gradient, curvature = -2 * slope * residual @ slopes, -2 * slope * slopes.T @ slopes
    else:
        value, gradient, hessian = second_order(target, z)
        levels, axes = jnp.linalg.eigh(jnp.nan_to_num(-hessian, posinf=0, neginf=0))
        # Upward curvature of the likelihood is real up to the prior's own; beyond, it is a saddle.
        curvature = (axes * jnp.where(levels > -0.9, levels, -levels)) @ axes.T
    smooth = jnp.isfinite(gradient.sum() + curvature.sum())
    return (
        zero_where_invalid(value) + normal_log_density(z),
        jnp.where(smooth, gradient - z, 0),
        jnp.where(smooth, curvature, 0) + jnp.eye(len(z)),
    )


def second_order(target: Target, z: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood with its gradient and Hessian."""

    def first_order(z: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = value_and_gradient(target, z)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first_order, has_aux=True)(z)
    return value, gradient, hessian


def value_and_gradient(target: Target, z: Array) -> tuple[Array, Array]:
    """In reverse mode, or in forward mode for a model with a ``while_loop``, which has no other."""
    try:
        return jax.value_and_grad(target.raw_log_likelihood)(z)
    except ValueError:
        return target.raw_log_likelihood(z), jax.jacfwd(target.raw_log_likelihood)(z)
