"""Where posterior samples go when the arguments of the prior move.

Any smooth rule gives the right derivatives of ln Z on average, once each weight allows for how the
rule stretches space. The rule sets only their noise. Samples that move with the prior cross the
likelihood, which is noisy where the data are precise, and wrong where it jumps. Samples that keep
their parameters feel the slope of the prior, which is noisy where the data are weak, and wrong at
a bound that moves. So each direction gets the blend that would be exact for a Gaussian. Near a
bound the samples are pinned to it, and their other parameters shift so as to keep the fit.

That costs the fourth power of the dimension at each sample. So the arguments of independent
Gaussian priors, which have no bounds, move only the parameters that have such priors.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from moped_jax.backend.programs.probing import probe
from moped_jax.base.chunks import bounded_map
from moped_jax.base.derivatives import value_and_gradient
from moped_jax.base.inputs import Shape
from moped_jax.base.small_matrices import inverse_and_log_determinant, inverse_of
from moped_jax.engine.arrays import evenly_by_weight
from moped_jax.engine.target import Target
from moped_jax.priors.conditional import Conditional
from moped_jax.priors.joint import Prior
from moped_jax.priors.normal import normal_cdf

_DEPTHS = np.geomspace(4, 1e-7, 28)
"""The layers that are tried at each bound, as shares of the prior."""
_CLEAR = 6
"""A sample that lies so many depths from a bound is not in its layer."""
_NEAREST = 12
"""So many effective samples stand for the density at a bound, where a thin layer may have none."""
_PROBES, _SHORT, _UNFELT = 512, 0.03, 1e-3
"""So many steps, of this share of the way to another sample, look for a jump in ln L above this."""
_FEW = 8
"""With so few parameters and no bound to fit layers to, as many samples will do for the rest."""
_RIGID = 1e3
"""A likelihood that may jump counts as this much stiffer than the posterior's width suggests."""
_JUMPS = 0.2
"""What its jumps may add to a slope within a layer, in units of that width."""


class Transport(NamedTuple):
    widths: Array
    """Of the posterior, in each parameter."""
    stiffness: Array
    """The covariance of the likelihood's slopes, with those widths as units."""
    depths: Array
    """For each coordinate, those of the layers at its two ends and at its kink."""
    names: tuple[str, ...]
    """Of the parameters that it moves."""

    @staticmethod
    def of(
        target: Target, names: tuple[str, ...], positions: Array, weights: Array, has_gaps: Array
    ) -> "Transport":
        """Fitted to a weighted sample. ``has_gaps`` says that the likelihood is zero in places."""
        whole, prior = target.prior, target.prior.only(names)
        chart = _Chart(*prior.breaks())
        if not chart.has_ends.any() and whole.dimension <= _FEW and len(weights) > _PROBES:
            positions = positions[evenly_by_weight(jnp.log(weights), _PROBES)]
            weights = jnp.full(_PROBES, 1 / _PROBES, weights.dtype)
        values = target.map(lambda z: whole.flatten(whole(z)), positions)
        slopes, is_rough = _slopes(target, values, weights)
        if names != whole.names:
            own = _places(whole, names, whole.shapes)
            values, slopes = values[:, own], slopes[:, own]
            positions = positions[:, _coordinates(whole, names)]
        may_jump = has_gaps | is_rough
        widths = jnp.sqrt(_variance(values, weights))
        widths = jnp.where(widths > 0, widths, 1)
        slopes, identity = slopes * widths, jnp.eye(len(widths))
        rows = slopes - weights @ slopes
        stiffness = (weights * rows.T) @ rows + may_jump * _RIGID * identity
        if not chart.has_ends.any():
            return Transport(widths, stiffness, jnp.ones((prior.dimension, 3)), names)

        def frame(row: tuple[Array, Array]) -> tuple[Array, Array]:
            jacobian = _jacobian(prior, row[0]) / chart.slope(row[0]) / widths[:, None]
            freedom = _freedom(stiffness, jacobian)
            return freedom, math.sqrt(12) * row[1] @ jacobian @ freedom

        freedoms, pulls = bounded_map(frame, (positions, slopes), _footprint(prior))
        offsets = jax.vmap(chart.offsets)(positions)
        caution = may_jump * _JUMPS**2 / (_variance(offsets[..., 0], weights) + 1e-30)
        depths = _quietest_depths(offsets, freedoms, pulls, weights, caution)
        return Transport(widths, stiffness, depths, names)

    def __call__(self, whole: Prior, z: Array) -> tuple[Array, Array]:
        """A sample's position, and ln of how space is stretched there.

        Only their derivatives in the arrays of the prior mean anything.
        """
        prior, own = whole.only(self.names), _coordinates(whole, self.names)
        if not probe(prior, z[own]).is_plain:
            return z, jnp.zeros(())
        jacobian, moved = jax.jacfwd(lambda z: (self._carried(prior, z),) * 2, has_aux=True)(z[own])
        moved = moved if len(own) == len(z) else z.at[own].set(moved)
        return moved, inverse_and_log_determinant(jacobian)[1]

    def _carried(self, prior: Prior, z: Array) -> Array:
        still = stop_gradient(prior)
        chart = _Chart(*still.breaks())
        jacobian, start = _jacobian(still, z), still.flatten(still(z))
        inverse = _pseudo_inverse(jacobian)

        def step(_: Array, shift: Array) -> Array:
            return shift - inverse @ (prior.flatten(prior(z + shift)) - start)

        # Two steps keep the parameters as they were, to second order.
        keeping = chart.from_z(z, jax.lax.fori_loop(0, 2, step, jnp.zeros_like(z)))
        jacobian = jacobian / chart.slope(z) / self.widths[:, None]
        freedom, allowed = _freedom(self.stiffness, jacobian), jnp.eye(len(z))
        if chart.has_ends.any() or chart.is_held.any():
            pins = 1 - jnp.prod(1 - _pinned(chart.offsets(z), self.depths), 1) * ~chart.is_held
            allowed -= freedom @ _pinning(freedom, pins) * pins
        shift = allowed @ (keeping - freedom @ keeping)
        if len(z) > 1:  # a ridge turns as the prior moves, which a second derivative would feel
            moved = prior.flatten(prior(z + chart.to_z(z, shift))) - start
            off = moved / self.widths - jacobian @ (shift - keeping)
            shift -= allowed @ (freedom @ (off @ self.stiffness @ jacobian))
        return z + chart.to_z(z, shift)


def gaussian_names(prior: Prior) -> tuple[str, ...]:
    """The parameters that can be moved on their own, or else all."""
    if any(isinstance(own, Conditional) for own in prior.maps):
        return prior.names
    pairs = zip(prior.names, prior.maps, strict=True)
    return tuple(name for name, own in pairs if own.is_affine) or prior.names


def _coordinates(prior: Prior, names: tuple[str, ...]) -> np.ndarray:
    return _places(prior, names, [own.shape for own in prior.maps])


def _places(prior: Prior, names: tuple[str, ...], shapes: Sequence[Shape]) -> np.ndarray:
    """Of these parameters, in a vector that has a part of each shape."""
    return np.flatnonzero(np.isin(prior.names, names).repeat(list(map(math.prod, shapes))))


def _slopes(target: Target, values: Array, weights: Array) -> tuple[Array, Array]:
    """Of ln L at each sample, and whether it has a jump or a kink among them.

    Over a short step, the mean of the slopes at its ends gives the rise of a smooth function.
    """

    def log_likelihood(vector: Array) -> Array:
        return target.likelihood(target.prior.unflatten(vector), target.observed)

    chosen = evenly_by_weight(jnp.log(weights), _PROBES)
    steps = _SHORT * (values[jnp.roll(chosen, _PROBES // 3)] - values[chosen])
    points = jnp.concatenate([values, values[chosen] + steps])
    heights, slopes = target.map(lambda x: value_and_gradient(log_likelihood, x), points, 2)
    slopes = jnp.nan_to_num(slopes, posinf=0, neginf=0)
    start, end = (jnp.sum(own * steps, 1) for own in (slopes[chosen], slopes[-_PROBES:]))
    miss = heights[-_PROBES:] - heights[chosen] - (start + end) / 2
    rounding = 16 * jnp.finfo(values.dtype).eps * jnp.abs(heights[chosen])
    is_smooth = jnp.abs(miss) < _UNFELT + rounding + _SHORT * jnp.abs(end - start)
    return slopes[:-_PROBES], ~is_smooth.all()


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


def _pinning(freedom: Array, pins: Array) -> Array:
    """From shifts times the strengths of their pins, to the forces that hold them back."""
    system = pins[:, None] * freedom + jnp.diag((1 - pins) * jnp.diagonal(freedom))
    return inverse_and_log_determinant(system)[0]


def _quietest_depths(
    offsets: Array, freedoms: Array, pulls: Array, weights: Array, caution: Array
) -> Array:
    """The layers in which these samples measure the density at each bound with the least error.

    Each depth is tried at all bounds at once, as a ridge needs one of its parameters to be loose.
    """
    distances = jnp.moveaxis(jnp.where(weights[:, None, None] > 0, jnp.abs(offsets), 1e9), 0, 2)
    nearness, nearest = jax.lax.top_k(-distances.astype(jnp.float32), max(1, len(weights) // 4))
    masses, squares = weights[nearest].cumsum(-1), (weights[nearest] ** 2).cumsum(-1)
    enough = jnp.argmax((masses**2 > _NEAREST * squares).at[..., -1].set(True), -1, keepdims=True)
    reach, squares = (jnp.take_along_axis(x, enough, -1)[..., 0] for x in (-nearness, squares))

    def squared_errors(depth: Array) -> Array:
        pinned, rise = jax.jvp(lambda x: _pinned(x, depth), (offsets,), (jnp.ones_like(offsets),))
        forces = jax.vmap(_pinning)(freedoms, 1 - jnp.prod(1 - pinned, -1))
        terms = rise + pinned * jnp.vecmat(pulls, forces)[..., None]
        mean = functools.partial(jnp.tensordot, weights, axes=1)
        scatter = mean(weights[:, None, None] * (terms - mean(terms)) ** 2)
        unseen = jnp.where(depth < reach, squares / (reach * depth), 0)
        return scatter + unseen + caution[:, None] * mean(pinned) ** 2

    def deeper(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, state[1].at[state[0]].set(squared_errors(depths[state[0]]))

    # Of the layers that no sample is in, the deepest is the best. It is, too, where the samples
    # end well short of every bound.
    depths, gaps = jnp.asarray(_DEPTHS, offsets.dtype), -nearness[..., 0]
    last = jnp.sum(depths[:-1] * _CLEAR > gaps.min())
    first = jnp.where((gaps > reach / 4).all(), last, 0)
    errors = jnp.full((len(depths), *gaps.shape), jnp.inf, offsets.dtype)
    errors = jax.lax.while_loop(lambda state: state[0] <= last, deeper, (first, errors))[1]
    return depths[jnp.argmin(jnp.where(jnp.isnan(errors), jnp.inf, errors), 0)]


def _jacobian(prior: Prior, z: Array) -> Array:
    return jax.jacfwd(lambda z: prior.flatten(prior(z)))(z)


def _freedom(stiffness: Array, jacobian: Array) -> Array:
    """What the data leave of a unit covariance, in coordinates with this Jacobian."""
    return inverse_of(jacobian.T @ stiffness @ jacobian + jnp.eye(jacobian.shape[1]))


def _pseudo_inverse(matrix: Array) -> Array:
    """Of a matrix whose rows and columns may each have their own units, or be zero."""
    squares = jnp.sum(matrix**2, 1)
    weighted = matrix.T / jnp.where(squares > jnp.finfo(squares.dtype).tiny ** 0.25, squares, 1)
    gram = weighted @ matrix
    return inverse_of(gram + jnp.diag(jnp.diagonal(gram) < 1e-20)) @ weighted


def _variance(values: Array, weights: Array) -> Array:
    return weights @ (values - weights @ values) ** 2
