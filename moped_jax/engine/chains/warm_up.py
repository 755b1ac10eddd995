"""Bring chains from separate starts to the posterior, and fit the frame on the way.

That they agree is the witness that there is one mode. Once they do, lines through their draws are
scanned for other peaks, and some chains are sent to any that are found.
"""

import math
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from moped_jax.engine.arrays import inverse_lower, joined, ndtri, take
from moped_jax.engine.chains.frame import Frame
from moped_jax.engine.chains.sampler import CHAINS, Draws, Sampler
from moped_jax.engine.climbing import climb
from moped_jax.engine.evaluator import HostEvaluator
from moped_jax.engine.stages import BRIDGE, SAMPLES

_AGREED = 1.2
"""The R-hat below which a window's chains agree."""
_FITS = 3.0
"""A frame whose ln excess scatters less is not replaced by one that rests on fewer draws."""
_LIGHT = 10.0
"""A chain whose surroundings hold less than the best by this in ln mass is not missed."""
_ASTRAY = 100.0
"""Chains that are lighter by so many times that are far up the walls of a narrow valley."""
_FAR = 5.0
"""In sigma of the posterior: a peak so far along a line is not the one that the chains know."""


class Warm(NamedTuple):
    frame: Frame
    z: np.ndarray
    """The last window's draws, of shape ``(chains, draws, dimension)``."""
    step: float
    has_agreed: bool


def first_positions(
    model: HostEvaluator, given: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A start for each chain, and the share of the prior where the likelihood is zero.

    Each is the best of its own draws from the prior. Where a vague prior makes all of those absurd,
    they are moved towards its centre. A few chains start from what the user has ``given``.
    """
    z = rng.normal(size=(2, CHAINS, SAMPLES // 4 // CHAINS, model.dimension))
    z[1] *= np.geomspace(1, 1e-3, z.shape[2])[:, None]
    values = model.log_likelihood(z.reshape(-1, model.dimension)).reshape(z.shape[:3])
    is_sane = values > values.max() - max(1e6, 100 * abs(values.max()))
    chains, best = np.arange(CHAINS), values[0].argmax(1)
    starts = np.where(
        is_sane[0, chains, best, None], z[0, chains, best], z[1, chains, is_sane[1].argmax(1)]
    )
    known = model.guess[None] if given is None else rng.choice(given, BRIDGE.given)
    known = known[np.isfinite(known).all(1)]
    starts[: len(known)] = known
    if not (is_alive := model.log_likelihood(starts) > -np.inf).all() and is_alive.any():
        starts[~is_alive] = rng.choice(starts[is_alive], np.sum(~is_alive))
    return starts, float(np.mean(values[0] == -np.inf))


def warm_up(sampler: Sampler, starts: np.ndarray, known: np.ndarray | None) -> Warm:
    """Until the chains agree in a window that holds enough draws to fit the frame to.

    The first frame is fitted to any draws that are ``known``, and spares the short windows.
    """
    model, dimension = sampler.model, sampler.model.dimension
    enough = math.ceil(max(BRIDGE.fitted[0], BRIDGE.fitted[1] * dimension) / CHAINS)
    step, before = np.full(CHAINS, 0.5), np.zeros(CHAINS)
    frame, fitted, windows = Frame.plain(dimension), 0, sampler.stage.windows
    if known is not None and len(np.unique(known[:, 0])) >= 8 * CHAINS:
        z = known[: len(known) // CHAINS * CHAINS].reshape(CHAINS, -1, dimension)
        frame, fitted = sampler.fitted(z, True), z.shape[1]
        draws, step = sampler.run(frame, 1.0, frame.inverse(starts), step, BRIDGE.settling, True)
        starts = frame(draws.u[:, -1])[0]
        windows = tuple(own for own in windows if own > BRIDGE.patience)
    has_agreed = is_scanned = False
    for count in (*windows, 0, 0):  # the last two only follow up an agreement
        if not (count or has_agreed or is_scanned):
            break
        count = max(count or windows[-1], enough * has_agreed)
        draws, step = sampler.run(frame, 1.0, frame.inverse(starts), step, count, tunes=True)
        draws = take(draws, np.s_[:, draws.u.shape[1] // 8 :])
        z, heights = frame(draws.u)[0], draws.log_density
        lighter = _lighter(draws) / (_LIGHT + 4 * math.sqrt(dimension / count))
        is_left = (lighter > np.maximum(1, before / 2)) & (count >= BRIDGE.patience)
        heirs, before = np.arange(CHAINS), lighter
        heirs[is_left] = sampler.rng.choice(heirs[~is_left], is_left.sum())
        has_agreed, z = disagreement(z, heights) < _AGREED, z[heirs]
        is_together = has_agreed or (count >= BRIDGE.patience and lighter[heirs].max() < 2)
        if not (has_agreed and fitted > count and draws.excess(1.0).std() < _FITS):
            frame, fitted = sampler.fitted(z, is_together), count * has_agreed
        starts = z[:, -1].copy()
        step = np.broadcast_to(step, CHAINS)[heirs]
        if sampler.must_stop:
            break
        if has_agreed and not is_scanned:
            peaks = _other_peaks(model, z, sampler.rng)[1][: CHAINS * 3 // 4]
            starts[: len(peaks)], is_scanned, has_agreed = peaks, True, not len(peaks)
        elif not has_agreed and count in BRIDGE.hurried:
            gains, peaks, chains = _other_peaks(model, z, sampler.rng)
            starts[chains[gains > _LIGHT][::-1]] = peaks[gains > _LIGHT][::-1]
            if np.median(lighter) > _ASTRAY and dimension <= BRIDGE.climbed:
                starts, frame = _climbed(sampler, starts, enough)
                step = np.full(CHAINS, 0.5)
        if has_agreed and fitted >= enough:
            break
        step = np.median(step) if has_agreed else step
    return Warm(frame, z, float(np.median(step)), has_agreed and is_scanned)


def _climbed(sampler: Sampler, starts: np.ndarray, count: int) -> tuple[np.ndarray, Frame]:
    """The peaks above the chains, and a frame for the Gaussians there."""
    peaks = climb(sampler.model, starts, steps=40, arrived=1.0).peaks()
    normals = sampler.rng.normal(size=(CHAINS, count, starts.shape[1]))
    z = peaks.position[:, None] + normals @ inverse_lower(peaks.root)
    return peaks.position, sampler.fitted(z, False)


def disagreement(z: np.ndarray, heights: np.ndarray) -> float:
    """The largest split R-hat of the coordinates and the ln density. It is NaN for stuck chains."""
    return float(split_gelman_rubin(np.dstack([z, heights])).max())


def _lighter(draws: Draws) -> np.ndarray:
    """ln of how much less mass there is near each chain than near the best.

    That mass is about the chain's height times a volume, which the slopes tell.
    """
    masses = draws.log_density.mean(1) - np.log(draws.slopes.std(1) + 1e-30).sum(1)
    is_stuck = ~(np.ptp(draws.log_density, axis=1) > 0)
    masses[is_stuck] = draws.log_density[is_stuck, -1] - draws.u.shape[-1]
    return np.nan_to_num(masses.max() - masses)


def _other_peaks(model: HostEvaluator, z: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Peaks of the posterior along lines from the draws, on which one parameter crosses its prior.

    It gives their gains in ln density, their positions and their chains, with the best first.
    Parameters that stand alone, or in short arrays, are the likeliest to have such peaks, and are
    scanned more finely.
    """
    sizes = [math.prod(own.shape) for own in model.target.prior.maps]
    every, found = np.arange(model.dimension), []
    few = every[np.repeat(sizes, sizes) <= BRIDGE.short]
    mean, spread = z.mean((0, 1)), z.std((0, 1))
    for axes in (every, np.resize(few, max(2 * len(few), CHAINS)) if len(few) else every):
        count, lines = max(BRIDGE.scanned // len(axes), 16), np.arange(len(axes))
        places = 1.3 * ndtri((np.arange(count) + rng.uniform(size=(len(axes), 1))) / count)
        chains, draws = (rng.integers(size, size=len(axes)) for size in z.shape[:2])
        points = np.repeat(z[chains, draws, None], count + 1, 1)
        points[lines, 1:, axes] = places
        values = model.log_likelihood(points.reshape(-1, model.dimension)).reshape(len(axes), -1)
        values = values - points[lines, :, axes] ** 2 / 2
        gains = values[:, 1:] - values[:, :1]
        is_peak = np.abs(places - mean[axes, None]) > _FAR * spread[axes, None]
        is_peak[:, [0, -1]] = False
        is_peak[:, 1:-1] &= gains[:, 1:-1] > np.maximum(gains[:, 2:], gains[:, :-2])
        # Within the posterior's own range, a great gain marks a narrow peak that no chain has met.
        gains = np.where(is_peak | (gains > _LIGHT), gains, -np.inf)
        best = gains.argmax(1)
        found.append([gains[lines, best], points[lines, best + 1], chains])
    gains = (peaks := joined(*found))[0]
    return take(peaks, np.argsort(-gains)[: np.sum(gains > -np.inf)])
