"""A heavy-tailed mixture, and how it is refitted to weighted points.

It is worked on a few components at a time, so that its cost follows the slots that are in use.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from moped_jax.engine.arrays import (
    accumulate,
    cholesky,
    computed_once,
    inverse_lower,
    largest,
    namespace,
    normals_from,
    put,
    repeat,
    select,
    take,
)
from moped_jax.engine.climbing import Peaks
from moped_jax.priors.normal import squared_length

_State = TypeVar("_State")
PRIOR_SHARE = 1 / 16
_GUARD_SHARES = (PRIOR_SHARE, 1 / 8)
"""Of every draw: from a component as wide as the prior, which bounds the weights, and from a halo
around all the fitted ones, which finds the tails that they have not reached."""
_PIECE = 8


class Mixture(NamedTuple):
    """Elliptical components with power-law tails. The first two are the guards."""

    weight: Any
    floor: Any
    """A component on a mode keeps this weight, even while others learn faster."""
    centre: Any
    factor: Any
    """An upper triangular square root of each component's covariance."""
    inverse: Any

    @staticmethod
    def broad(xp: Any, slots: int, dimension: int) -> "Mixture":
        """After the guards, one light component that is as wide as the prior."""
        centre, _, identity = Peaks.empty(xp, slots, dimension)
        weight = 1e-3 * (xp.arange(slots) == 2) + xp.zeros(slots)
        return Mixture(weight, 0 * weight, centre, identity, identity)

    @staticmethod
    def on(peaks: Peaks, weight: Any, floor: Any) -> "Mixture":
        """A component for each peak, to be ``added`` to a mixture."""
        inverse = peaks.root.mT * tempering(peaks.position.shape[1]) ** 0.5
        return Mixture(weight, floor, peaks.position, inverse_lower(inverse.mT).mT, inverse)

    @property
    def size(self) -> Any:
        """The slots up to the last that is in use."""
        return (np.arange(1, len(self.weight) + 1) * (self.weight > 0)).max()

    def shares(self) -> Any:
        """How often each component is drawn: flatter than ``weight``, to keep minor modes."""
        xp, flattened = namespace(self.weight), self.weight[2:] ** 0.75
        fitted = (1 - sum(_GUARD_SHARES)) * flattened / flattened.sum()
        return xp.concatenate([xp.array(_GUARD_SHARES), fitted])

    def draw(self, cube: Any) -> tuple[Any, Any]:
        """Map points ``(M, d + 1)`` of the unit cube to positions, each with its component."""
        xp, offsets = namespace(cube), stretch(normals_from(cube[:, 1:]))
        edges = self.shares().cumsum()

        def count(slots: Any, total: Any) -> Any:
            return total + (edges[slots][:, None] < cube[:, 0]).sum(0)

        if xp is np:
            chosen = np.searchsorted(edges, cube[:, 0])
        else:  # where a search would go through all the empty slots too
            chosen = self._by_piece(count, xp.zeros(len(cube), int))
        chosen = xp.minimum(chosen, self.size - 1)
        if offsets.shape[1] <= 2 * _PIECE:
            moves = xp.einsum("nij,nj->ni", self.factor[chosen], offsets)
            return self.centre[chosen] + moves, chosen
        if xp is np:
            for slot in np.unique(chosen):
                offsets[chosen == slot] = offsets[chosen == slot] @ self.factor[slot].T
            return self.centre[chosen] + offsets, chosen

        def colour(slots: Any, moves: Any) -> Any:
            places = chosen - slots[0]
            own = (offsets @ self.factor[slots].mT)[places % len(slots), np.arange(len(chosen))]
            return select(places >= 0, own, moves)

        return self.centre[chosen] + self._by_piece(colour, offsets), chosen

    def log_density(self, positions: Any) -> Any:
        xp, columns, log_shares = namespace(positions), _columns(positions), self._log_shares()

        def add(slots: Any, total: Any) -> Any:
            parts = computed_once(take(self, slots).log_parts(columns, log_shares[slots])[0])
            peak = xp.maximum(parts.max(0), total)
            terms = _exp(parts - peak).sum(0) + _exp(total - peak)
            return peak + xp.log(terms)

        none = xp.full(len(positions), -np.inf, np.float32)
        return self._by_piece(add, none).astype(positions.dtype)

    def log_parts(self, columns: Any, log_shares: Any) -> tuple[Any, Any]:
        """ln(share x density) of each component at each column, and the offsets in its sigmas."""
        xp, inverse = namespace(columns), self.inverse
        if xp is np:  # which has the digits for the quicker order
            whitened = (inverse.reshape(-1, len(columns)) @ columns).reshape(-1, *columns.shape)
            whitened -= inverse @ self.centre[..., None]
        else:
            whitened = inverse @ (columns - self.centre[..., None])
        log_scale = xp.log(xp.abs(xp.diagonal(inverse, 0, 1, 2))).sum(1)
        squares = squared_length(whitened, 1).astype(np.float32)
        shape = stretched_log_density(squares, len(columns))
        return shape + (log_shares + log_scale).astype(np.float32)[:, None], whitened

    def refitted(self, positions: Any, log_credit: Any, draws: Any, memory: Any) -> "Mixture":
        """A step of expectation-maximisation, for all the components but the guards.

        Args:
            log_credit: ln of each position's weight over the density that drew it.
            draws: How many of them came from this mixture.
            memory: How many times as much the old components count.
        """
        xp, dimension = namespace(positions), positions.shape[1]
        columns, log_shares = _columns(positions), self._log_shares()

        def refit(slots: Any, new: Mixture) -> Mixture:
            old, is_fitted = take(self, slots), (slots >= 2) & (self.weight[slots] > 0)
            parts, whitened = old.log_parts(columns, log_shares[slots])
            credit = _exp(parts + log_credit.astype(np.float32)).astype(whitened.dtype)
            mass = credit.sum(1)
            credit = credit / mass[:, None]
            effective = xp.where(mass > 1e-18, 1 / (credit * credit).sum(1), 0)
            # The old component counts as some points, or a few heavy ones would collapse the new.
            # Moments are taken in its frame, where they are of order one in any precision.
            inertia = memory * (2 + dimension * (dimension + 3) / 2)
            trust = (effective / (effective + inertia))[:, None, None]
            weighted = credit[:, None] * whitened
            move = trust * weighted.sum(2, keepdims=True)
            spread = trust * (weighted @ whitened.mT) + (1 - trust) * xp.eye(dimension)
            factor = old.factor @ _upper_root(spread - move * move.mT)
            # A component that got few draws keeps its weight, or chance would kill light modes.
            own = draws * xp.exp(log_shares[slots])
            weight = old.weight + 0.75 * own / (own + 16) * (mass - old.weight)
            centre, inverse = old.centre + (old.factor @ move)[..., 0], inverse_lower(factor.mT).mT
            fit = Mixture(xp.maximum(weight, old.floor), old.floor, centre, factor, inverse)
            fit = select(is_fitted & xp.isfinite(inverse.sum((1, 2)) + weight), fit, old)
            return jax.tree.map(lambda all, own: accumulate("set", all, slots, own), new, fit)

        return self._by_piece(refit, jax.tree.map(xp.array, self))

    def added(self, new: "Mixture", room: Any) -> "Mixture":
        """With each new component that outweighs the lightest of the first ``room`` slots.

        The halo is then put around them all.
        """
        xp, places = namespace(self.weight), np.arange(len(self.weight))
        spare = xp.where((places >= 2) & (places < room) & (self.floor == 0), self.weight, np.inf)
        slots = largest(-spare, len(new.weight))[(new.weight > 0).cumsum() - 1]
        slots = xp.where(new.weight > spare[slots], slots, len(places))
        weight, floor, centre, factor, inverse = (
            put(a, slots, b) for a, b in zip(self, new, strict=True)
        )
        weight = weight / weight.sum()

        # Cubed, so that broad components which are dying out do not set the halo's size.
        share = weight * xp.minimum(weight / weight.max() * 30, 1) ** 2
        share, dimension = share / share.sum(), centre.shape[1]
        middle = share @ centre
        parts = xp.concatenate([factor, (centre - middle)[..., None]], 2).mT
        parts = (xp.sqrt(share)[:, None, None] * parts).reshape(-1, dimension)
        root = _upper_root(parts.T @ parts) * (1 + 4 / dimension)
        root = xp.where(xp.isnan(root).any(), xp.eye(dimension), root)
        shapes = zip(
            (centre, factor, inverse), (middle, root, inverse_lower(root.T).T), strict=True
        )
        return Mixture(weight, floor, *(accumulate("set", all, 1, own) for all, own in shapes))

    def like_those_near(self, positions: Any, weight: Any) -> "Mixture":
        """Components at two points. One copies the nearest fitted component, to follow ridges. The
        other shrinks whichever drew it, to fill out broad regions."""
        xp, dimension = namespace(positions), positions.shape[1]
        parts = self.log_parts(positions.T, self._log_shares())[0]
        parents = xp.stack([2 + parts[2:, 0].argmax(), parts[:, 1].argmax()])
        scale = np.array([1.5 ** (1 / dimension), 0.6 ** (2 / dimension)])[:, None, None]
        shapes = scale * self.factor[parents], self.inverse[parents] / scale
        return Mixture(weight, 0 * weight, positions, *shapes)

    def _log_shares(self) -> Any:
        return namespace(self.weight).log(self.shares())

    def _by_piece(self, step: Callable[[Any, _State], _State], state: _State) -> _State:
        size = self.size

        def slots(piece: Any) -> Any:
            own = piece * _PIECE + np.arange(_PIECE)
            return own[own < size] if namespace(size, piece) is np else own

        return repeat((size + _PIECE - 1) // _PIECE, lambda i, own: step(slots(i), own), state)


def tempering(dimension: int) -> float:
    """The power of the likelihood to which a proposal is fitted.

    Below one, it draws components out along curved tails, which would otherwise hold a percent of
    the evidence and seldom be sampled. This power costs about a quarter of the efficiency.
    """
    return 1 - min(0.5, (0.6 / dimension) ** 0.5)


def stretch(normal: Any) -> Any:
    """Give standard normals a Student-like tail by a smooth map of the radius alone.

    A true Student draw needs a further coordinate and a chi-squared quantile, which would spoil
    the even spread of quasi-random points.
    """
    xp, (freedom, scale) = namespace(normal), _tail(normal.shape[-1])
    square = squared_length(normal)[..., None] + 1e-20
    return normal * xp.sqrt(scale * xp.expm1(square / freedom) / square)


def stretched_log_density(square: Any, dimension: int) -> Any:
    """The density of ``stretch`` at a point of this squared radius.

    These logarithms are most of an integration's time, and a weight needs only float32 of them.
    """
    xp, (freedom, scale) = namespace(square), _tail(dimension)
    above_one = xp.clip((1 + square / scale).astype(np.float32, copy=False), 1 + 1e-6, 1e30)
    growth = xp.log(above_one)
    shape = (dimension / 2 - 1) * xp.log(growth / (above_one - 1)) - (freedom / 2 + 1) * growth
    constant = 0.5 * dimension * math.log(freedom / (2 * math.pi * scale))
    return shape.astype(square.dtype, copy=False) + constant


def _tail(dimension: int) -> tuple[float, float]:
    """The tail's degrees of freedom, and the scale that keeps the typical radius about right."""
    freedom = 6.0 + 2 * dimension
    return freedom, dimension / math.expm1(dimension / freedom)


def _exp(x: Any) -> Any:
    """In float32, and never so small that it would be slow."""
    xp = namespace(x)
    return xp.exp(xp.maximum(x.astype(np.float32, copy=False), -60))


def _columns(positions: Any) -> Any:
    return positions.T.copy()


def _upper_root(covariance: Any) -> Any:
    """U with U U^T = covariance. Upper triangular factors multiply and invert among themselves."""
    return cholesky(covariance[..., ::-1, ::-1])[..., ::-1, ::-1]
