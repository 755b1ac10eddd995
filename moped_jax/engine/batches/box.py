"""A Gaussian that is cut off at the edges of the prior, as a map from a standard normal.

Where the prior is normal, a posterior at an edge is skewed and bent. In the prior's own quantiles
it is a Gaussian with a corner missing, which can be drawn one coordinate at a time (Genz 1992).
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.engine.arrays import computed_once, ndtri
from moped_jax.engine.climbing import Expansion, precision_root, root_and_spread
from moped_jax.engine.cut_normal import cut_normal
from moped_jax.priors.normal import normal_cdf, normal_log_density

_FLAT = 0.5
"""The precision of a Gaussian that is about flat across a prior's quantiles."""
_WRITTEN_OUT = 4
"""In so few coordinates, a quadratic form is quickest as one kernel."""
REACH = 5.3
"""How far out a standard normal coordinate can still be told from its neighbours in float32."""


class Box(NamedTuple):
    """Coordinates x: the prior's quantile where it has an edge, and z elsewhere."""

    has_edge: Array

    def x(self, z: Array) -> Array:
        return jnp.where(self.has_edge, normal_cdf(z), z)

    def z(self, x: Array) -> Array:
        margin = jnp.finfo(x.dtype).eps
        tail = jnp.maximum(jnp.minimum(x, 1 - x), margin / 2)
        z = computed_once(ndtri(computed_once(tail.astype(jnp.float32)))).astype(x.dtype)
        if x.dtype != jnp.float32:  # a step of Newton's method is far quicker than float64's own
            miss = computed_once(normal_cdf(z)) - tail
            z -= miss * math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2)
        return computed_once(jnp.where(self.has_edge, jnp.where(x > 0.5, -z, z), x))

    def log_prior(self, x: Array) -> Array:
        return -0.5 * jnp.sum(jnp.where(self.has_edge, 0, x**2 + math.log(2 * math.pi)), -1)

    def in_x(self, at: Expansion, is_least_squares: bool) -> Expansion:
        """One expansion in z, as that of ln(likelihood x prior) in x."""
        z, x = at.position, self.x(at.position)
        slope = jnp.where(self.has_edge, jnp.exp(normal_log_density(z[:, None])), 1)
        gradient = at.gradient + self.has_edge * z
        own = self.has_edge * (_FLAT * slope**2 - 1 - (not is_least_squares) * z * gradient)
        precision = (at.precision + jnp.diag(own)) / slope / slope[:, None]
        value = at.value - normal_log_density(z) + self.log_prior(x)
        return Expansion(x, value, gradient / slope, precision)


def drop(parabola: Expansion, x: Array) -> Array:
    """How far below its ``value`` it lies at these points."""
    steps = computed_once(x.T) - parabola.position[:, None]
    if len(steps) <= _WRITTEN_OUT:
        pairs = itertools.product(range(len(steps)), repeat=2)
        square: Any = sum(parabola.precision[i, j] * steps[i] * steps[j] for i, j in pairs)
        return square / 2 - sum(
            slope * own for slope, own in zip(parabola.gradient, steps, strict=True)
        )
    pulls = 0.5 * parabola.precision @ steps - parabola.gradient[:, None]
    return sum(jnp.unstack(pulls * steps), jnp.zeros(()))


class CutGaussian(NamedTuple):
    """Its coordinates are in ``order``, with those that an edge cuts the most in front."""

    order: Array
    centre: Array
    factor: Array

    @staticmethod
    def of(box: Box, parabola: Expansion) -> "CutGaussian":
        root = root_and_spread(parabola.precision)[1]
        covariance = root.T @ root
        centre = parabola.position + covariance @ parabola.gradient
        room = jnp.minimum(centre, 1 - centre) / jnp.sqrt(jnp.diagonal(covariance))
        order = jnp.argsort(jnp.where(box.has_edge, room, jnp.inf))
        return CutGaussian(order, centre[order], precision_root(covariance[order][:, order]))

    def carry(self, box: Box, normals: Array) -> tuple[Array, Array, Array]:
        """Points x for standard normals ``(d, m)``, ln of their density over the normals', and the
        Gaussian's own ln density there but for a constant. They differ where several edges cut."""
        has_edge = box.has_edge[self.order]

        def step(moves: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            index, normal, row, is_cut = own
            mean, width = self.centre[index] + row @ moves, row[index]
            ends = -mean / width, (1 - mean) / width
            quantile = normal_cdf(jnp.clip(normal, -REACH, REACH).astype(jnp.float32))
            cut, shift, log_mass = cut_normal(quantile, *ends)
            drawn = jnp.where(is_cut, cut, normal)
            moved = drawn + jnp.where(is_cut, shift, 0)
            log_density = 0.5 * (normal**2 - drawn**2) - jnp.where(is_cut, log_mass, 0)
            return moves.at[index].set(moved), log_density

        rows = jnp.arange(len(normals)), normals, self.factor, has_edge
        moves, log_densities = jax.lax.scan(step, jnp.zeros_like(normals), rows)
        back = jnp.argsort(self.order)
        log_ratio = log_densities.sum(0) - jnp.log(jnp.diagonal(self.factor)).sum()
        return self.centre[back] + moves.T @ self.factor[back].T, log_ratio, -(moves**2).sum(0) / 2
