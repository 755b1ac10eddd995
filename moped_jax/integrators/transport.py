"""Where posterior samples go when the arguments of the prior move.

Any smooth rule gives the right derivatives of ln Z on average, once each weight allows for how the
rule stretches space. The rule sets only their noise. Samples that move with the prior cross the
likelihood, which is noisy where the data are precise, and wrong where it jumps. Samples that keep
their parameters feel the slope of the prior, which is noisy where the data are weak, and wrong at
a bound that moves. So each direction gets the blend that would be exact for a Gaussian. Near a
bound the samples are pinned to it, and their other parameters shift so as to keep the fit.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from moped_jax.backend.programs.probing import has_corners, probe
from moped_jax.base.chunks import bounded_map
from moped_jax.base.derivatives import value_and_gradient
from moped_jax.integrators.base import Target
from moped_jax.priors.joint import Prior
from moped_jax.priors.normal import normal_cdf, normal_log_density

_DEPTHS = np.geomspace(4, 1e-7, 40)
"""The layers that are tried at each bound, as shares of the prior."""
_NEAREST = 8
"""So many samples stand for the density at a bound, where a thin layer may have none."""
_RIGID = 1e3
"""A likelihood that may jump counts as this much stiffer than the posterior's width suggests."""
_JUMPS = 0.2
"""What its jumps may add to a slope within a layer, in units of that width."""


class Transport(NamedTuple):
    stiffness: Array
    """A root of the covariance of the likelihood's slopes in the parameters."""
    depths: Array
    """For each coordinate, those of the layers at its two ends and at its kink."""

    @staticmethod
    def of(target: Target, positions: Array, weights: Array, has_gaps: Array) -> "Transport":
        """Fitted to a weighted sample. ``has_gaps`` says that the likelihood is zero in places."""
        prior = target.prior

        def log_likelihood(vector: Array) -> Array:
            return target.likelihood(prior.unflatten(vector), target.observed)

        values = target.map(lambda z: prior.flatten(prior(z)), positions)
        slopes = target.map(lambda x: value_and_gradient(log_likelihood, x)[1], values, 2)
        slopes = jnp.nan_to_num(slopes, posinf=0, neginf=0)
        may_jump = has_gaps | has_corners(jax.make_jaxpr(log_likelihood)(values[0]).jaxpr)
        spread = _variance(values, weights)
        rigid = jnp.where(may_jump & (spread > 0), jnp.sqrt(_RIGID / spread), 0)
        rows = jnp.sqrt(weights)[:, None] * (slopes - weights @ slopes)
        stiffness = jnp.linalg.qr(jnp.concatenate([rows, jnp.diag(rigid)]), mode="r")
        if not (chart := _Chart.of(prior)).has_ends.any():
            return Transport(stiffness, jnp.ones((prior.dimension, 3)))

        def pulls(row: tuple[Array, Array]) -> Array:
            """The slope of ln L along each coordinate, as the others shift to keep the fit."""
            jacobian = _jacobian(prior, row[0]) / chart.slope(row[0])
            freedom = _freedom(stiffness @ jacobian)
            return math.sqrt(12) * (row[1] @ jacobian @ freedom) / jnp.diagonal(freedom)

        slopes = bounded_map(pulls, (positions, slopes), _footprint(prior))
        offsets = jax.vmap(chart.offsets)(positions)
        caution = may_jump * _JUMPS**2 / (_variance(offsets[..., 0], weights) + 1e-30)
        each = jax.vmap(_quietest_depth, (1, None, None, None))
        depths = jax.lax.map(
            lambda own: each(own[0], own[1], weights, own[2]),
            (offsets.swapaxes(0, 1), slopes.T, caution),
        )
        return Transport(stiffness, depths)

    def __call__(self, prior: Prior, z: Array) -> Array:
        """A sample's parameters as a vector, and then ln of its prior mass.

        Only their derivatives in the arrays of the prior mean anything.
        """
        stretch = 0.0
        if probe(prior, z).is_plain:
            jacobian, z = jax.jacfwd(lambda z: (self._carried(prior, z),) * 2, has_aux=True)(z)
            stretch = jnp.linalg.slogdet(jacobian)[1]
        log_mass = normal_log_density(z) + prior.log_weight(z) + stretch
        return jnp.append(prior.flatten(prior(z)), log_mass)

    def _carried(self, prior: Prior, z: Array) -> Array:
        still = stop_gradient(prior)
        chart, jacobian, start = _Chart.of(still), _jacobian(still, z), still.flatten(still(z))
        inverse = _pseudo_inverse(jacobian)

        def step(_: Array, shift: Array) -> Array:
            return shift - inverse @ (prior.flatten(prior(z + shift)) - start)

        # Two steps keep the parameters as they were, to second order.
        keeping = chart.from_z(z, jax.lax.fori_loop(0, 2, step, jnp.zeros_like(z)))
        freedom = _freedom(self.stiffness @ jacobian / chart.slope(z))
        shift = keeping - freedom @ keeping
        if chart.has_ends.any() or chart.is_held.any():
            loose = jnp.prod(1 - _pinned(chart.offsets(z), self.depths), 1) * ~chart.is_held
            system = (1 - loose[:, None]) * freedom + jnp.diag(loose * jnp.diagonal(freedom))
            shift -= freedom @ jnp.linalg.solve(system, (1 - loose) * shift)
        return z + chart.to_z(z, shift)


def footprint(prior: Prior) -> int:
    """About how many numbers it takes to carry one sample."""
    return prior.dimension * _footprint(prior)


def _footprint(prior: Prior) -> int:
    return prior.dimension * max(prior.footprint, len(prior.labels))


class _Chart(NamedTuple):
    """Coordinates of unit variance under the prior: its quantile where it has ends, and else z."""

    has_ends: np.ndarray
    kinks: Array
    is_held: np.ndarray

    @staticmethod
    def of(prior: Prior) -> "_Chart":
        return _Chart(*prior.breaks())

    def slope(self, z: Array) -> Array:
        return jnp.where(self.has_ends, math.sqrt(6 / math.pi) * jnp.exp(-(self._z(z) ** 2) / 2), 1)

    def from_z(self, z: Array, shift: Array) -> Array:
        return self.slope(z) * shift * (1 - self._z(z) * shift / 2)

    def to_z(self, z: Array, shift: Array) -> Array:
        shift = shift / self.slope(z)
        return shift * (1 + self._z(z) * shift / 2)

    def offsets(self, z: Array) -> Array:
        """In quantile, from each end and from the kink. Where there is none, it is far away."""
        below, above = normal_cdf(z), normal_cdf(-z)
        offsets = jnp.stack([below, -above, below - jnp.nan_to_num(self.kinks, nan=-1e3)], 1)
        return jnp.where(self.has_ends[:, None], offsets, 1e3)

    def _z(self, z: Array) -> Array:
        return jnp.where(self.has_ends, jnp.clip(z, -8, 8), 0)


def _pinned(offset: Array, depth: Array) -> Array:
    """One at no offset, where all its derivatives vanish, and soon zero beyond the depth."""
    ratio = jnp.clip(jnp.abs(offset) / depth, 0.02, 9)
    return jax.nn.sigmoid(0.7 / ratio - 0.7 * ratio**2)


def _quietest_depth(offsets: Array, slopes: Array, weights: Array, caution: Array) -> Array:
    """The layer in which these samples measure the density at a bound with the least error."""
    distances = jnp.where(weights > 0, jnp.abs(offsets), jnp.inf)
    nearest = jax.lax.top_k(-distances.astype(jnp.float32), min(_NEAREST, len(weights)))[1]
    unseen = weights[nearest].sum() ** 2 / (_NEAREST * distances[nearest].max() + 1e-30)

    def squared_error(depth: Array) -> Array:
        pinned, rise = jax.jvp(lambda x: _pinned(x, depth), (offsets,), (jnp.ones_like(offsets),))
        terms = rise + pinned * slopes
        scatter = jnp.sum((weights * (terms - weights @ terms)) ** 2)
        return scatter + unseen / depth + caution * (weights @ pinned) ** 2

    depths = jnp.asarray(_DEPTHS, offsets.dtype)
    return depths[jnp.argmin(jnp.nan_to_num(jax.lax.map(squared_error, depths), nan=jnp.inf))]


def _jacobian(prior: Prior, z: Array) -> Array:
    return jax.jacfwd(lambda z: prior.flatten(prior(z)))(z)


def _freedom(root: Array) -> Array:
    """The covariance that is left of a unit one, after data with this root of their precision."""
    return _inverse(root.T @ root + jnp.eye(root.shape[1]))


def _pseudo_inverse(matrix: Array) -> Array:
    """Of a matrix whose rows and columns may each have their own units, or be zero."""
    squares = jnp.sum(matrix**2, 1)
    weighted = matrix.T / jnp.where(squares > jnp.finfo(squares.dtype).tiny ** 0.25, squares, 1)
    gram = weighted @ matrix
    return _inverse(gram + jnp.diag(jnp.diagonal(gram) < 1e-20)) @ weighted


def _inverse(matrix: Array) -> Array:
    """Of a positive matrix, which rounding must not make singular."""
    margin = 8 * len(matrix) * jnp.finfo(matrix.dtype).eps
    return jnp.linalg.inv(matrix * (1 + margin * jnp.eye(len(matrix))))


def _variance(values: Array, weights: Array) -> Array:
    return weights @ (values - weights @ values) ** 2
