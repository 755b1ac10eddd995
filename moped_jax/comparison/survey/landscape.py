"""A target as the host sees it: NumPy arrays of any length go in, and float64 comes out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.base.chunks import map_chunks
from moped_jax.integrators.base import Target
from moped_jax.integrators.modes.climbing import Peaks, climb
from moped_jax.priors.joint import Prior

CLIMBS = 64
"""How many climbs a search starts at once."""
_STAGES = (12, 24, 64)


class Landscape:
    def __init__(self, target: Target):
        self.target, self.dimension = target, target.dimension
        self._summit = -np.inf

    def log_likelihood(self, positions: np.ndarray) -> np.ndarray:
        return on_device(functools.partial(_log_likelihoods, self.target), positions, 2048)

    def log_posterior(self, positions: np.ndarray) -> np.ndarray:
        return self.log_likelihood(positions) + log_prior(positions)

    def climb(self, origins: np.ndarray) -> Peaks:
        """In stages, between which the climbs that have ended make room for those that have not."""
        peaks, going = self._climbed(origins, _STAGES[0])
        for steps in _STAGES[1:]:
            if len(rows := np.flatnonzero(going)):
                further, going[rows] = self._climbed(peaks.position[rows], steps)
                for field, new in zip(peaks, further, strict=True):
                    field[rows] = new
        return peaks

    def gaussians(self, positions: np.ndarray) -> Peaks:
        """The posterior's curvature at any points."""
        return self._climbed(positions, 1)[0]

    def narrowed(self, peaks: Peaks, rng: np.random.Generator) -> Peaks:
        """With their longest axes shortened until most draws land where the Gaussian expects.

        The curvature at a point says nothing of a ridge that bends away from it.
        """
        root, rows, dimension = peaks.root.copy(), np.arange(len(peaks.root)), self.dimension
        precision = root @ root.mT
        least = np.linalg.eigvalsh(precision)[:, :1, None] * np.eye(dimension)
        normals = rng.normal(size=(8, dimension))
        for stiffness in 4.0 ** np.arange(1, 9):
            draws = peaks.position[rows, None] + normals @ np.linalg.inv(root[rows])
            values = self.log_posterior(draws.reshape(-1, dimension)).reshape(len(rows), -1)
            shortfall = peaks.log_density[rows, None] - np.sum(normals**2, 1) / 2 - values
            # A draw beyond an edge, where the likelihood is zero, says nothing of the shape.
            rows = rows[np.sum(np.isfinite(values) & (shortfall > 2 + dimension / 2), 1) > 4]
            if not len(rows):
                break
            root[rows] = np.linalg.qr(
                np.concatenate([peaks.root[rows].mT, np.sqrt(stiffness * np.abs(least[rows]))], 1)
            ).R.mT
        return peaks._replace(root=root * np.sign(np.diagonal(root, 0, 1, 2))[:, None])

    def _climbed(self, origins: np.ndarray, steps: int) -> tuple[Peaks, np.ndarray]:
        settings = np.array(self._summit, float_type()), np.array(steps)
        peaks, going = on_device(lambda z: _climb(self.target, z, *settings), origins, 16)
        self._summit = np.nanmax(peaks.log_density, initial=self._summit)
        return peaks, going

    def parameters(self, positions: np.ndarray) -> np.ndarray:
        """The parameters at each position, as one vector."""
        return on_device(functools.partial(_parameters, self.target.prior), positions, 256)

    def positions(self, parameters: np.ndarray) -> np.ndarray:
        """Undo ``parameters``. Those outside the prior end up somewhere inside it."""
        return on_device(functools.partial(_positions, self.target.prior), parameters, 256)


def log_prior(positions: np.ndarray) -> np.ndarray:
    return -0.5 * (np.sum(positions**2, -1) + positions.shape[-1] * np.log(2 * np.pi))


def rounding() -> float:
    """The share by which two values of ln L may differ, and yet be the same but for rounding."""
    return float(np.finfo(float_type()).eps) ** 0.7


def joined(*parts: Any) -> Any:
    """Tuples of arrays, end to end."""
    return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)


def on_device(function: Callable[[Any], Any], rows: np.ndarray, size: int) -> Any:
    """A compiled function of so many rows at a time."""
    results = map_chunks(function, (rows.astype(float_type()),), size)
    return jax.tree.map(lambda result: result.astype(float), results)


_climb: Any = compiled(with_quick_sines(climb))


@compiled
@with_quick_sines
def _log_likelihoods(target: Target, positions: Array) -> Array:
    return target.map(target.log_likelihood, positions)


@compiled
def _parameters(prior: Prior, positions: Array) -> Array:
    return jax.vmap(lambda z: prior.flatten(prior(z)))(positions)


@compiled
def _positions(prior: Prior, parameters: Array) -> Array:
    return jax.vmap(lambda vector: prior.position(prior.unflatten(vector)))(parameters)
