"""The numbers behind a figure of the data with each model's band."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.chunks import bounded_map
from moped_jax.comparison.fit_records import BestFit, Curves, Picture
from moped_jax.comparison.fits.subject import Subject
from moped_jax.engine.arrays import evenly_by_weight, on_host
from moped_jax.models.layout import Layout
from moped_jax.noise import BlockNoise, DenseNoise, DiagonalNoise, Noise
from moped_jax.noise.base import on_rows
from moped_jax.posterior import Posterior

_DRAWS = 256, 2**24
"""Of a posterior for its band, and the most numbers in their predictions."""
_NOISE_DRAWS = 128
_EXACT = 2048
"""The variances of up to so many correlated points are worked out, and those of more are drawn."""


def panels_of(layout: Layout) -> dict[str, int]:
    panels = {}
    for part in layout.parts:
        for half in ("real", "imaginary") if part.is_complex else ("",):
            panels[", ".join(filter(None, [part.name, half]))] = part.size // (1 + part.is_complex)
    return panels


def picture_of(
    panels: dict[str, int],
    data: np.ndarray,
    models: Mapping[str, tuple[Subject, BestFit, Posterior | None]],
    covariates: dict[str, np.ndarray],
) -> Picture:
    """The errors are those of the first model. One with no posterior gets no band."""
    curves, noises = {}, []
    for name, (subject, fit, posterior) in models.items():
        point = {k: np.asarray(fit.parameters[k], float_type()) for k in subject.target.prior.names}
        best, noise, whitened = _at(
            subject.expected, point, np.nan_to_num(data).astype(float_type())
        )
        band = None if posterior is None or not point else _band(subject, posterior, len(data))
        curves[name] = Curves(np.asarray(best, float), band, np.asarray(whitened, float))
        noises.append(noise)
    if noises[0] is None:
        return Picture(
            panels, data, np.sqrt(next(iter(curves.values())).best), None, True, curves, covariates
        )
    sigma, draws = _sigma_of(noises[0])
    return Picture(panels, data, sigma, draws, False, curves, covariates)


@compiled
def _at(expected: Any, point: Any, data: Any) -> tuple[Array, Noise | None, Array]:
    mean, noise = expected(point)
    return mean, noise, (data - mean) / mean**0.5 if noise is None else noise.whiten(data - mean)


@on_host()
def _band(subject: Subject, posterior: Posterior, size: int) -> np.ndarray:
    count = int(np.clip(_DRAWS[1] // size, 32, _DRAWS[0]))
    chosen = evenly_by_weight(np.asarray(posterior.log_weights, float), count)
    points = {k: np.asarray(posterior[k], float_type())[chosen] for k in subject.target.prior.names}
    return np.quantile(_means(subject.expected, points, subject.target.footprint), [0.16, 0.84], 0)


@compiled
def _means(expected: Any, points: Any, footprint: int) -> Array:
    return bounded_map(lambda point: expected(point)[0], points, footprint)


def _sigma_of(noise: Noise) -> tuple[np.ndarray, np.ndarray | None]:
    """Each point's error, and draws of the noise in those units if it is correlated."""
    blocks: Any = noise.blocks if type(noise) is BlockNoise else [noise]
    if all(type(own) is DiagonalNoise for own in blocks):
        return np.concatenate([np.asarray(own.sigma, float) for own in blocks]), None
    normals = np.random.default_rng(0).normal(size=(_NOISE_DRAWS, noise.size))
    draws = np.asarray(_coloured(noise, normals.astype(float_type())), float)
    sigma, start = np.sqrt(np.mean(draws**2, 0)), 0
    scaled = (draws / sigma).astype(np.float16)
    for own in blocks:
        if type(own) is DiagonalNoise:
            sigma[start : start + own.size] = own.sigma
        elif type(own) is DenseNoise or own.size <= _EXACT:
            root = (
                own.upper
                if type(own) is DenseNoise
                else _coloured(own, np.eye(own.size, dtype=float_type()))
            )
            sigma[start : start + own.size] = np.linalg.norm(root, axis=0)
        start += own.size
    return sigma, scaled


@compiled
def _coloured(noise: Noise, rows: Any) -> Array:
    return on_rows(noise.colour, rows)
