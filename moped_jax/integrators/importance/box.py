"""A Gaussian that is cut off at the edges of the prior, as a map from a standard normal.

Where the prior is normal, a posterior at an edge is skewed and bent. In the prior's own quantiles
it is a Gaussian with a corner missing, which can be drawn one coordinate at a time (Genz 1992).
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.scipy.special import ndtri

from moped_jax.integrators.base import Target
from moped_jax.integrators.modes.climbing import expand_likelihood, inverse_root, precision_root
from moped_jax.priors.joint import Prior
from moped_jax.priors.normal import normal_cdf

_LEVELS_OFF = 0.03
"""A parameter has an edge if it moves from 3 to 5 sigma by under this share of its move before."""
_FLAT = 0.5
"""The precision of a Gaussian that is about flat across a prior's quantiles."""
_FURTHEST = 10.0
"""In sigma. A centre that is further beyond an edge is taken to be there, as float32 must."""
_ARRIVED = 0.1
"""A climb that expects to gain less than half of this in ln density is a third of a sigma away."""
REACH = 5.3
"""How far out a standard normal coordinate can still be told from its neighbours in float32."""


class Box(NamedTuple):
    """Coordinates x: the prior's quantile where it has an edge, and z elsewhere."""

    has_edge: Array

    @staticmethod
    def of(prior: Prior) -> "Box":
        def along(axis: Array) -> Array:
            places = jnp.array([1.0, 3.0, 5.0])[:, None] * axis
            values = jax.vmap(lambda z: prior.flatten(prior(z)))(places)
            near, far = jnp.abs(jnp.diff(values, axis=0))
            return jnp.all(far <= _LEVELS_OFF * near)

        axes = jnp.eye(prior.dimension)
        edges = jax.lax.map(along, jnp.concatenate([axes, -axes]))
        return Box(edges.reshape(2, -1).any(0))

    def x(self, z: Array) -> Array:
        return jnp.where(self.has_edge, normal_cdf(z), z)

    def z(self, x: Array) -> Array:
        margin = jnp.finfo(x.dtype).eps
        inside = jnp.clip(2 * x - 1, margin - 1, 1 - margin)
        return jnp.where(self.has_edge, math.sqrt(2) * jax.lax.erf_inv(inside), x)

    def log_prior(self, x: Array) -> Array:
        return -0.5 * jnp.sum(jnp.where(self.has_edge, 0, x**2 + math.log(2 * math.pi)), -1)

    def parabola(self, target: Target, x: Array) -> "Parabola":
        """ln(likelihood x prior) to second order about a point."""
        value, gradient, curvature = expand_likelihood(target, x, self.z)
        precision = curvature + jnp.diag(jnp.where(self.has_edge, _FLAT, 1.0))
        gradient = gradient - jnp.where(self.has_edge, 0, x)
        return Parabola(x, value + self.log_prior(x), gradient, precision)

    def walled(self, parabola: "Parabola") -> "Parabola":
        """Times x (1 - x) at each edge, which puts the peak of a cut Gaussian near its mean."""
        x = jnp.where(self.has_edge, parabola.x, 0.5)
        return Parabola(
            parabola.x,
            parabola.value + jnp.log(4 * x * (1 - x)).sum(),
            parabola.gradient + 1 / x - 1 / (1 - x),
            parabola.precision + jnp.diag(self.has_edge * (x**-2 + (1 - x) ** -2)),
        )

    def climb(self, target: Target, x: Array, steps: Any) -> "Parabola":
        """Levenberg-Marquardt, which here takes half the steps that it does in z."""
        identity, margin = jnp.eye(len(x)), 4 * jnp.finfo(x.dtype).eps

        def step(state: tuple) -> tuple:
            index, trial, held, damping, _ = state
            tried = self.parabola(target, trial)
            better = (index == 0) | (self.walled(tried).value > self.walled(held).value)
            held = jax.tree.map(functools.partial(jnp.where, better), tried, held)
            damping = jnp.where(better, damping / 5, damping * 8 + 0.02)
            x, _, gradient, precision = self.walled(held)
            move = cho_solve((precision_root(precision * (1 + damping * identity)), True), gradient)
            move = jnp.where(jnp.isfinite(move), move, 0)
            low = jnp.where(self.has_edge, jnp.maximum(x / 10, margin), x - 2)
            high = jnp.where(self.has_edge, 1 - jnp.maximum((1 - x) / 10, margin), x + 2)
            return index + 1, jnp.clip(x + move, low, high), held, damping, move @ gradient

        x = jnp.where(self.has_edge, jnp.clip(x, 0.02, 0.98), x)
        start = 0, x, Parabola(x, jnp.zeros(()), 0 * x, identity), jnp.zeros(()), jnp.ones(())
        return jax.lax.while_loop(lambda s: (s[0] < steps) & (s[-1] > _ARRIVED), step, start)[2]


class Parabola(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    precision: Array

    def drop(self, x: Array) -> Array:
        """How far below its ``value`` it lies at these points."""
        steps = x - self.x
        return jnp.sum((0.5 * steps @ self.precision - self.gradient) * steps, -1)


class CutGaussian(NamedTuple):
    """Its coordinates are in ``order``, with those that an edge cuts the most in front."""

    order: Array
    centre: Array
    factor: Array

    @staticmethod
    def of(box: Box, parabola: Parabola) -> "CutGaussian":
        root = inverse_root(precision_root(parabola.precision))
        covariance = root.T @ root
        centre = parabola.x + covariance @ parabola.gradient
        room = jnp.minimum(centre, 1 - centre) / jnp.sqrt(jnp.diagonal(covariance))
        order = jnp.argsort(jnp.where(box.has_edge, room, jnp.inf))
        return CutGaussian(order, centre[order], precision_root(covariance[order][:, order]))

    def carry(self, box: Box, normals: Array) -> tuple[Array, Array]:
        """Points x for standard normals ``(d, m)``, and ln of their density over the normals'."""
        has_edge = box.has_edge[self.order]

        def step(moves: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            index, normal, row, is_cut = own
            mean, width = self.centre[index] + row @ moves, row[index]
            ends = (-mean / width).astype(jnp.float32), ((1 - mean) / width).astype(jnp.float32)
            cut, shift, log_mass = _cut_normal(normal.astype(jnp.float32), *ends)
            drawn = jnp.where(is_cut, cut.astype(normal.dtype), normal)
            moved = drawn + jnp.where(is_cut, shift, 0)
            log_density = 0.5 * (normal**2 - drawn**2) - jnp.where(is_cut, log_mass, 0)
            return moves.at[index].set(moved), log_density

        rows = jnp.arange(len(normals)), normals, self.factor, has_edge
        moves, log_densities = jax.lax.scan(step, jnp.zeros_like(normals), rows)
        back = jnp.argsort(self.order)
        log_ratio = log_densities.sum(0) - jnp.log(jnp.diagonal(self.factor)).sum()
        return self.centre[back] + moves.T @ self.factor[back].T, log_ratio


def _cut_normal(normal: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The same quantile of a normal between two ends, a shift to add to it, and ln of its mass."""
    sign = jnp.where(low + high > 0, -1.0, 1.0).astype(normal.dtype)  # into the accurate tail
    low, high = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
    shift = jnp.minimum(high + _FURTHEST, 0)
    below, above = normal_cdf(low - shift), normal_cdf(high - shift)
    quantile = below + normal_cdf(sign * jnp.clip(normal, -REACH, REACH)) * (above - below)
    drawn = jnp.clip(ndtri(quantile), low - shift, high - shift)
    return sign * drawn, sign * shift, jnp.log(above - below)
