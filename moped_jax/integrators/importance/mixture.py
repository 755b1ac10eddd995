"""The proposal of importance sampling: a heavy-tailed mixture that adapts to weighted points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from moped_jax.base.qmc import unit_points
from moped_jax.integrators.modes.climbing import Peaks, inverse_root
from moped_jax.integrators.modes.missing_mass import shares
from moped_jax.priors.normal import normal_quantile

PRIOR_SHARE = 1 / 16
_GUARD_SHARES = (PRIOR_SHARE, 1 / 8)
"""Of every draw: from a component as wide as the prior, which bounds the weights, and from a halo
around all the fitted ones, which finds the tails that they have not reached."""
UNEVEN = 6.0
"""A weight this many times the mean marks a place that needs a component."""


class Mixture(NamedTuple):
    """Elliptical components with power-law tails. The first two are the guards."""

    weight: Any
    centre: Any
    factor: Any
    """A triangular square root of each component's covariance."""
    inverse: Any

    def shares(self) -> Any:
        """How often each component is drawn: flatter than ``weight``, to keep minor modes."""
        xp, flattened = self.weight.__array_namespace__(), self.weight[2:] ** 0.75
        return xp.append(
            xp.array(_GUARD_SHARES), (1 - sum(_GUARD_SHARES)) * flattened / flattened.sum()
        )

    def draw(self, cube: Array) -> tuple[Array, Array]:
        """Map points ``(M, d + 1)`` of the unit cube to positions, with ln(share x density)."""
        chosen = jnp.sum(cube[:, :1] > jnp.cumsum(self.shares())[:-1], 1)
        offsets = stretch(normal_quantile(cube[:, 1:]))
        positions = self.centre[chosen] + self._coloured(offsets, chosen)
        return positions, self.log_parts(positions)

    def log_parts(self, positions: Array, own: Array | None = None) -> Array:
        """ln(share x density) of each component at each position. A part of a larger mixture
        brings its ``own`` shares."""
        whitened = (positions - self.centre[:, None]) @ self.inverse.mT
        log_scale = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.inverse, axis1=1, axis2=2))), 1)
        shape = stretched_log_density(jnp.sum(whitened**2, -1), positions.shape[1])
        return shape + (jnp.log(self.shares() if own is None else own) + log_scale)[:, None]

    def _coloured(self, offsets: Array, chosen: Array) -> Array:
        if offsets.shape[1] <= len(self.weight):
            return jnp.sum(self.factor[chosen] * offsets[:, None], -1)
        return (offsets @ self.factor.mT)[chosen, jnp.arange(len(chosen))]


def _tail(dimension: int) -> tuple[float, float]:
    """The tail's degrees of freedom, and the scale that keeps the typical radius about right."""
    freedom = 6.0 + 2 * dimension
    return freedom, dimension / math.expm1(dimension / freedom)


def stretch(normal: Array) -> Array:
    """Give standard normals a Student-like tail by a smooth map of the radius alone.

    A true Student draw needs a further coordinate and a chi-squared quantile, which would spoil
    the even spread of quasi-random points.
    """
    freedom, scale = _tail(normal.shape[-1])
    square = jnp.sum(normal**2, -1, keepdims=True) + 1e-20
    return normal * jnp.sqrt(scale * jnp.expm1(square / freedom) / square)


def stretched_log_density(square: Array, dimension: int) -> Array:
    """The density of ``stretch`` at a point of this squared radius.

    These logarithms are most of an integration's time, and a weight needs only float32 of them.
    """
    freedom, scale = _tail(dimension)
    ratio = jnp.minimum(square / scale + 1e-20, 1e30).astype(jnp.float32)
    growth = jnp.log1p(ratio)
    constant = 0.5 * dimension * math.log(freedom / (2 * math.pi * scale))
    shape = (dimension / 2 - 1) * jnp.log(growth / ratio) - (freedom / 2 + 1) * growth
    return constant + shape.astype(square.dtype)


def log_total(parts: Array) -> Array:
    """A mixture's ln density from its ``log_parts``, with the exponentials in float32 too."""
    peak = parts.max(0)
    return peak + jnp.log(jnp.exp((parts - peak).astype(jnp.float32)).sum(0))


def tempering(dimension: int) -> float:
    """The power of the likelihood to which a proposal is fitted.

    Below one, it draws components out along curved tails, which would otherwise hold a percent of
    the evidence and seldom be sampled. This power costs about a quarter of the efficiency.
    """
    return 1 - min(0.5, (0.6 / dimension) ** 0.5)


def from_peaks(peaks: Peaks, size: int) -> Mixture:
    """After the guards: one broad component, one on each peak, and empty slots up to ``size``.

    Until the first refit, the halo is around the first peak.
    """
    count, dimension = peaks.position.shape
    identity, spare = jnp.eye(dimension)[None], size - count - 3

    def laid_out(prior: Array, own: Array, halo: Array) -> Array:
        return jnp.concatenate([prior, halo, prior, own, prior.repeat(spare, 0)])

    wider, widest = tempering(dimension) ** -0.5, 1 + 4 / dimension
    factor, inverse = inverse_root(peaks.root).mT * wider, peaks.root.mT / wider
    weight = shares(peaks, peaks.log_mass[0])
    return Mixture(
        jnp.concatenate([jnp.array([0, 0, 1e-3]), weight / weight.sum().clip(1), jnp.zeros(spare)]),
        laid_out(jnp.zeros((1, dimension)), peaks.position, peaks.position[:1]),
        laid_out(identity, factor, factor[:1] * widest),
        laid_out(identity, inverse, inverse[:1] / widest),
    )


def _with_halo(weight: Array, centre: Array, factor: Array) -> Mixture:
    dimension = centre.shape[1]
    # Cubed, so that broad components which are dying out do not set the halo's size.
    share = jnp.where(weight > 0.01, weight, weight**3).at[:2].set(0)
    share = share / share.sum()
    middle = share @ centre
    parts = jnp.concatenate([factor, (centre - middle)[..., None]], 2)
    root = _upper_root(jnp.einsum("k,kia,kja->ij", share, parts, parts)) * (1 + 4 / dimension)
    factor = factor.at[1].set(jnp.where(jnp.isnan(root).any(), factor[0], root))
    inverse = solve_triangular(factor, jnp.broadcast_to(jnp.eye(dimension), factor.shape))
    return Mixture(weight, centre.at[1].set(middle), factor, inverse)


def _upper_root(covariance: Array) -> Array:
    """U with U U^T = covariance. Upper triangular factors multiply and invert among themselves."""
    return jnp.linalg.cholesky(covariance[..., ::-1, ::-1])[..., ::-1, ::-1]


def adapt(
    mixture: Mixture, weigh: Callable[[Array, Array], Array], shifts: Array, size: int
) -> tuple[Mixture, Array]:
    """Refit a mixture to its own weighted draws until the weights are even.

    ``weigh(positions, log_proposal)`` gives the importance weights, which sum to one. The number of
    rounds, at most one for each row of ``shifts``, is returned too, as a measure of how far from
    Gaussian the posterior is.
    """
    shifts = shifts[:, : mixture.centre.shape[1] + 1]

    def one_round(state: tuple) -> tuple:
        index, mixture, owed = state
        positions, parts = mixture.draw(unit_points(shifts[index], size))
        log_proposal = log_total(parts)
        weights = jnp.nan_to_num(weigh(positions, log_proposal))
        even = (size * jnp.sum(weights**2) < 2.5) & (size * weights.max() < UNEVEN)
        duty = jnp.exp((parts - log_proposal).astype(jnp.float32))
        mixture = _refit(mixture, positions, weights, parts, duty.astype(parts.dtype))
        # A tail shows only now and then, so each uneven round asks for more even ones after it.
        return index + 1, mixture, jnp.where(even, owed - 1, jnp.minimum(owed + 1, 4))

    state = (0, mixture, 1)
    rounds, mixture, _ = jax.lax.while_loop(
        lambda s: (s[0] < len(shifts)) & (s[2] > 0), one_round, state
    )
    return mixture, jnp.asarray(rounds)


def fit_components(old: Mixture, positions: Array, credit: Array) -> tuple[Array, Array, Array]:
    """A step of expectation-maximisation: each component's mass, centre and factor.

    ``credit[k, j]`` is the part of the weight of position j that falls to component k.
    """
    dimension = positions.shape[1]
    mass = credit.sum(1)
    credit = credit / (mass[:, None] + 1e-30)
    effective = jnp.where(mass > 1e-20, 1 / (jnp.sum(credit**2, 1) + 1e-30), 0)

    # The old component counts as some points, or a few heavy ones would collapse the new one.
    # Moments are taken in its frame, where they are of order one in any precision.
    trust = effective / (effective + 2 + dimension * (dimension + 3) / 2)
    whitened = (positions - old.centre[:, None]) @ old.inverse.mT
    weighted = credit[..., None] * whitened
    move = trust[:, None] * weighted.sum(1)
    spread = (
        trust[:, None, None] * (weighted.mT @ whitened)
        + (1 - trust[:, None, None]) * jnp.eye(dimension)
        - move[:, None] * move[..., None]
    )
    root = _upper_root(spread)
    failed = jnp.isnan(root).any((1, 2), keepdims=True)
    factor = jnp.where(failed, old.factor, old.factor @ root)
    centre = old.centre + jnp.matvec(old.factor, move)
    return mass, centre, factor


def _refit(old: Mixture, positions: Array, weights: Array, parts: Array, duty: Array) -> Mixture:
    """Fit the components but for the guards, and add new ones where the weights are high."""
    size, dimension = positions.shape
    mass, centre, factor = fit_components(old, positions, (duty * weights).at[:2].set(0))
    weight = 0.25 * old.weight + 0.75 * mass

    # The heaviest point of each half takes over a spare slot. One copies the nearest fitted
    # component, to follow ridges; one shrinks whichever drew it, to fill out broad regions.
    halves = weights.reshape(2, -1)
    heaviest = jnp.argmax(halves, 1) + jnp.array([0, size // 2])
    parents = jnp.stack([2 + jnp.argmax(parts[2:, heaviest[0]]), jnp.argmax(parts[:, heaviest[1]])])
    slots = 2 + jax.lax.top_k(-weight[2:], 2)[1]
    claim = jnp.minimum(10 * weights[heaviest], 0.2)
    needed = (size * weights[heaviest] > UNEVEN) & (claim > weight[slots])
    slots = jnp.where(needed, slots, len(weight))  # out of range, so nothing is set
    shrink = jnp.array([1.5 ** (1 / dimension), 0.6 ** (2 / dimension)])[:, None, None]
    factor = factor.at[slots].set(shrink * factor[parents])
    return _with_halo(
        weight.at[slots].set(claim), centre.at[slots].set(positions[heaviest]), factor
    )
