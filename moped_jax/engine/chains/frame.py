"""Coordinates u in which a posterior is close to a standard normal.

The chains move in u, so the frame is their mass matrix. A standard normal in u is the proposal.
"""

from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import namespace, ndtr, ndtri

KNEE = 1.5
"""In sigma: about where a skewed coordinate has passed from one slope to the other."""
HARD = 6
"""The most coordinates that others may follow."""
_FACTORS = 1 + 2 * HARD
_LOG_TWO_PI = float(np.log(2 * np.pi))
_REACH = 6.0
"""In sigma. They follow no further, or a chain that is sent far away would overflow."""


class Margins(NamedTuple):
    """Reshapes each coordinate on its own, as for a rate that presses on zero."""

    centre: Any
    width: Any
    skew: Any
    is_quantile: Any
    """Whether those give the coordinate's quantile. A ridge that is straight in parameters with
    uniform priors is straight in these, and bent in z."""

    def __call__(self, x: Any) -> tuple[Any, Any]:
        """Like each layer, it also gives ln of the volume that a unit one becomes."""
        xp = namespace(x)
        bent = xp.sqrt(KNEE**2 + x**2)
        plain = self.centre + self.width * (x + self.skew * bent)
        is_inside = self.is_quantile & (plain > 0) & (plain < 1)
        z = ndtri(xp.where(is_inside, plain, 0.5))
        stretch = xp.where(
            is_inside, (z**2 + _LOG_TWO_PI) / 2, xp.where(self.is_quantile, -np.inf, 0)
        )
        log_volume = xp.log(self.width * (1 + self.skew * x / bent)) + stretch
        return xp.where(self.is_quantile, z, plain), log_volume.sum(-1)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        x = (np.where(self.is_quantile, ndtr(z), z) - self.centre) / self.width
        rest = 1 - self.skew**2
        return (x - self.skew * np.sqrt(x**2 + rest * KNEE**2)) / rest

    def pulled_back(self, z: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and the slopes of a ln density before this layer, from those after it."""
        x, stretch = self.inverse(z), np.exp((z**2 + _LOG_TWO_PI) / 2)
        slopes = np.where(self.is_quantile, (slopes + z) * stretch, slopes)
        bent = np.sqrt(KNEE**2 + x**2)
        rate = 1 + self.skew * x / bent
        return x, slopes * self.width * rate + self.skew * KNEE**2 / (bent * bent * bent * rate)


class Following(NamedTuple):
    """The means and widths of most coordinates follow a few hard ones, which it leaves alone.

    That opens the funnel of a hierarchy's effects and their scale, and straightens a bent ridge.
    """

    picks: Any
    """A column for each hard coordinate, with a one in its place. Spare columns are zero."""
    growth: Any
    """Of ln width, with a row for each hard coordinate."""
    shifts: Any
    """Of the mean, with a row for each of their ``products``."""

    def __call__(self, y: Any) -> tuple[Any, Any]:
        log_widths = (hard := self._hard(y)) @ self.growth
        return y * namespace(y).exp(log_widths) + products(hard) @ self.shifts, log_widths.sum(-1)

    def inverse(self, x: np.ndarray) -> np.ndarray:
        hard = self._hard(x)
        return (x - products(hard) @ self.shifts) * np.exp(-hard @ self.growth)

    def pulled_back(self, x: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hard = self._hard(y := self.inverse(x))
        direct = slopes * np.exp(hard @ self.growth)
        table = (slopes @ self.shifts.T).reshape(*y.shape[:-1], _FACTORS, _FACTORS)
        plain, level = np.split(((table + table.mT) @ _factors(hard)[..., None])[..., 1:, 0], 2, -1)
        shifting = plain + level / (1 + hard**2) ** 1.5
        pulls = (direct * y + 1) @ self.growth.T + shifting
        return y, direct + pulls * (np.abs(hard) < _REACH) @ self.picks.T

    def _hard(self, y: Any) -> Any:
        return namespace(y).clip(y @ self.picks, -_REACH, _REACH)


def products(hard: Any) -> Any:
    """Each pair of the ``_factors``."""
    terms = _factors(hard)
    return (terms[..., None] * terms[..., None, :]).reshape(*hard.shape[:-1], -1)


def _factors(x: Any) -> Any:
    """One, each coordinate, and a form of each that levels off, as a ridge does near a bound."""
    xp = namespace(x)
    return xp.concatenate([xp.ones_like(x[..., :1]), x, x / xp.sqrt(1 + x**2)], -1)


class Frame(NamedTuple):
    """From u to the position z: a linear map, and then two layers."""

    offset: Any
    root: Any
    """Lower triangular."""
    following: Following
    margins: Margins

    @staticmethod
    def plain(dimension: int) -> "Frame":
        zeros, rows = np.zeros(dimension), np.zeros((_FACTORS**2, dimension))
        following = Following(rows[:HARD].T, rows[:HARD], rows)
        return Frame(
            zeros, np.eye(dimension), following, Margins(zeros, zeros + 1, zeros, zeros > 0)
        )

    def __call__(self, u: Any) -> tuple[Any, Any]:
        x, first = self.following(self.offset + u @ self.root.T)
        z, second = self.margins(x)
        return z, first + second + namespace(u).log(self.root.diagonal()).sum()

    def inverse(self, z: np.ndarray) -> np.ndarray:
        y = self.following.inverse(self.margins.inverse(z))
        return (y - self.offset) @ np.linalg.inv(self.root).T
