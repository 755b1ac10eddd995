"""Gaussian-process regression of vectors on a few inputs, with a linear or a quadratic trend.

All components share one kernel and one amplitude. They are in units of the noise, so the fit
minimises the error that a likelihood would see.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import linalg

from moped_jax.backend.floats import float_type

_LEAST_NOISE = {8: 1e-12, 4: 1e-5}
"""By the bytes in a float. With less, the terms of a prediction cancel to below their rounding."""
_TUNED_ON = 320
"""The settings are fitted to so many points at most, as each step costs the cube of that."""
_TYPICAL_LENGTH, _LENGTH_SPREAD = 4.0, 2.0
"""Of the prior on each length: its median in widths of the model's prior, and the sd of its ln."""
_MOST_DISCOUNT = 0.15
"""However remote a point is, the fit must reach it to within this share of its distance."""

Trend = tuple[np.ndarray, np.ndarray | None]
"""The matrices that take the inputs, and their ``products``, to the terms of the trend."""


def bump(square: Any) -> Any:
    """The Cauchy kernel 1 / (1 + q), less 1 - q, which a linear trend absorbs.

    The process is the same, but no digits cancel where the lengths dwarf the posterior.
    """
    return square * (square / (1 + square))


def products(x: Any) -> Any:
    """Of each pair of inputs, along the last axis."""
    return (x[..., :, None] * x[..., None, :]).reshape(*x.shape[:-1], x.shape[-1] ** 2)


class TrainingSet(NamedTuple):
    x: np.ndarray
    """Centred on the region of interest, in widths of the prior."""
    values: np.ndarray
    distance: np.ndarray
    """Of each vector from the middle of that region."""
    radius: float
    """Of the region. Points beyond it may count for less."""
    spread: np.ndarray
    """Of the region, in x."""
    is_quadratic: bool = False

    @property
    def remoteness(self) -> np.ndarray:
        return np.maximum((self.distance / self.radius) ** 2 - 1, 0) ** 2

    def take(self, rows: np.ndarray) -> "TrainingSet":
        return self._replace(x=self.x[rows], values=self.values[rows], distance=self.distance[rows])


class Regression:
    """``settings`` are the logarithms of: a length for each input, the noise, and the discount."""

    def __init__(
        self,
        training: TrainingSet,
        settings: np.ndarray,
        most_noise: Any = np.inf,
        trend: Trend | None = None,
    ):
        self.training, self.settings = training, settings
        self.lengths, (noise, discount) = np.exp(settings[:-2]), np.exp(settings[-2:])
        self.centres = training.x / self.lengths
        self._typical = 2 * np.sum((training.spread / self.lengths) ** 2)
        self.scale = bump(self._typical)
        self.frame, self.bends = trend_of(training) if trend is None else trend

        size = 1 + bump(np.sum(self.centres**2, 1)) / self.scale
        self._discount = np.minimum(discount * training.remoteness, most_noise)
        self._noise = noise + self._discount + _LEAST_NOISE[float_type().itemsize] * size
        self._squares = _squared_distances(self.centres, self.centres)
        self._matrix = bump(self._squares) / self.scale + np.diag(self._noise)
        self._weight = 1 / np.sqrt(size + self._discount)
        terms = self._weight[:, None] * self.trend(training.x)
        axes, triangle = linalg.qr(terms, check_finite=False)
        count, axes = terms.shape[1], self._weight[:, None] * axes
        self._plain = linalg.solve_triangular(triangle[:count], axes[:, :count].T)
        """From values to the trend's coefficients, as if there were no kernel."""
        free = axes[:, count:]
        root = linalg.cholesky(free.T @ self._matrix @ free, lower=True, check_finite=False)
        self._whitener = linalg.solve_triangular(root, free.T, lower=True, check_finite=False)
        diagonals = np.diagonal(root), np.diagonal(triangle), 1 / self._weight
        self._log_determinant = 2 * sum(np.log(np.abs(own)).sum() for own in diagonals)
        self._whitened = self._whitener @ training.values
        self.amplitude = np.sum(self._whitened**2) / len(root) + 1e-30
        """The variance that the kernel is multiplied by, summed over the components."""

    def trend(self, x: np.ndarray) -> np.ndarray:
        plane = np.c_[np.ones(len(x)), x @ self.frame]
        return plane if self.bends is None else np.c_[plane, products(x) @ self.bends]

    def weights(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each ``bump`` and each term of the trend, in the fit of these values."""
        own = self._whitener.T @ (self._whitener @ values)
        return own / self.scale, self._plain @ (values - self._matrix @ own)

    def left_out(self) -> np.ndarray:
        """The squared error in each point, if it is predicted from the others."""
        precision = np.sum(self._whitener**2, 0) + 1e-300
        return np.sum((self._whitener.T @ self._whitened / precision[:, None]) ** 2, 1)

    def covariance(self, x: np.ndarray) -> np.ndarray:
        """Of the errors at these points, scaled to those left out within the region."""
        scaled = x / self.lengths
        cross = bump(_squared_distances(self.centres, scaled)) / self.scale
        plain = self._plain.T @ self.trend(x).T
        rest = cross - self._matrix @ plain
        gain = self._whitener @ rest
        own = bump(_squared_distances(scaled, scaled)) / self.scale
        return self._local_amplitude * (own - cross.T @ plain - plain.T @ rest - gain.T @ gain)

    @property
    def scatter(self) -> float:
        """The variance that no more points would explain, as far as these can tell."""
        return float(self._local_amplitude * np.exp(self.settings[-2]))

    @property
    def _local_amplitude(self) -> float:
        share = 1 / (1 + self.training.remoteness)
        errors = self.left_out() * np.sum(self._whitener**2, 0)
        return float((share @ errors + self.amplitude) / (share.sum() + 1))

    def loss(self) -> tuple[float, np.ndarray]:
        """Minus twice the ln of the restricted likelihood, and its gradient in the settings."""
        pulls = self._whitener.T @ self._whitened
        slope = self._whitener.T @ self._whitener - pulls @ pulls.T / self.amplitude
        of_square = slope * _bump_slope(self._squares) / self.scale
        gaps = self.centres[:, None] - self.centres
        lengths = -2 * np.einsum("ij,ijk->k", of_square, gaps**2)
        of_scale = np.sum(slope * bump(self._squares)) / self.scale**2 * _bump_slope(self._typical)
        lengths += 4 * of_scale * (self.training.spread / self.lengths) ** 2
        noises = np.trace(slope) * np.exp(self.settings[-2]), np.diagonal(slope) @ self._discount
        value = len(self._whitened) * np.log(self.amplitude) + self._log_determinant
        return value, np.append(lengths, noises)


def regress(training: TrainingSet, settings: np.ndarray | None) -> Regression:
    """With the most probable settings, sought from these and from a fresh start."""
    order = np.argsort(training.distance, kind="stable")
    some = training.take(order[np.unique(np.linspace(0, len(order) - 1, _TUNED_ON).astype(int))])
    trend = trend_of(some)

    def objective(settings: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, gradient = Regression(some, settings, trend=trend).loss()
        except linalg.LinAlgError:
            return 1e10, np.zeros_like(settings)
        pull = np.append(settings[:-2] - np.log(_TYPICAL_LENGTH), [0, 0]) / _LENGTH_SPREAD
        return value + pull @ pull, gradient + 2 * pull / _LENGTH_SPREAD

    least = np.log(_LEAST_NOISE[float_type().itemsize])
    bounds = [*((np.log(s / 100), np.log(1e4)) for s in training.spread), *[(least, 5.0)] * 2]
    fresh = np.append(np.log(3 * training.spread), [-7.0, -4.0])
    starts = [fresh] if settings is None or len(settings) != len(fresh) else [settings, fresh]
    options = {"maxiter": 25, "ftol": 1e-4}
    found = [
        scipy.optimize.minimize(objective, start, jac=True, bounds=bounds, options=options)
        for start in starts
        if training.values.any()
    ]
    settings = min(found, key=lambda own: own.fun).x if found else fresh
    while True:
        try:
            amplitude = Regression(some, settings, trend=trend).amplitude
            most = (_MOST_DISCOUNT * training.distance) ** 2 / amplitude
            return Regression(training, settings, most)
        except linalg.LinAlgError:  # rounding has outgrown the noise
            settings = settings + 2 * np.eye(len(settings))[-2]


def trend_of(training: TrainingSet) -> Trend:
    frame = _frame(training)
    if not training.is_quadratic:
        return frame, None
    # A quadratic is followed into the prior at large, so remote points help to fix it.
    x = training.x @ frame
    weights = 1 / (1 + np.sum(x**2, 1, keepdims=True))
    plane = np.linalg.qr(weights * np.c_[np.ones(len(x)), x])[0]
    rows = weights * products(x)
    _, widths, axes = np.linalg.svd(rows - plane @ (plane.T @ rows), full_matrices=False)
    kept = widths > np.finfo(float_type()).eps ** 0.4
    # With few points to spare, it would pass through them all and seem to have no error.
    kept &= len(x) >= kept.sum() + 2 * x.shape[1] + 5
    return frame, np.kron(frame, frame) @ axes[kept].T / widths[kept]


def _frame(training: TrainingSet) -> np.ndarray:
    """Directions for the trend, without those in which no input varies."""
    share = 1 / (1 + training.remoteness)
    share = share / share.sum()
    rows = (training.x - share @ training.x) * np.sqrt(share)[:, None]
    _, widths, axes = np.linalg.svd(rows, full_matrices=False)
    kept = widths > 300 * np.finfo(float_type()).eps * max(widths[0], 0.1)
    kept &= np.arange(len(kept)) < len(rows) - 3
    return axes[kept].T / widths[kept]


def _bump_slope(square: Any) -> Any:
    return square / (1 + square) * (2 + square) / (1 + square)


def _squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return scipy.spatial.distance.cdist(rows, others, "sqeuclidean")
