"""ln Z from draws on a ladder of densities, which leads from a known one to the posterior.

This is the multistate estimator of Shirts & Chodera (2008). With two rungs it is the optimal bridge
of Meng & Wong (1996). A rung's density is the known one times the *excess* to that rung's power.
"""

from typing import NamedTuple

import numpy as np

from moped_jax.engine.arrays import log_sum_exp, normalised

_KEPT = 0.1
"""A rung's draws keep this effective share when they are weighted to the next."""


class Bridged(NamedTuple):
    log_evidence: float
    error: float
    overlaps: np.ndarray
    """Of each rung with the next, from 0 to 1."""


def bridged(powers: np.ndarray, excesses: list[np.ndarray]) -> Bridged:
    """Powers fall from 1, and end at 0. Each rung has ln excesses of shape ``(chains, draws)``.

    The chains are independent, so the scatter of what each does to the estimate gives its error,
    however their own draws are correlated.
    """
    level = np.median(excesses[0])
    values = np.fmin(np.fmax(np.concatenate(excesses, 1) - level, -1e30), 1e30)
    counts = np.array([own.shape[1] for own in excesses])
    log_densities = values[..., None] * powers + np.log(counts)
    pairs = zip(-np.diff(powers), excesses, excesses[1:], strict=False)
    gaps, overlaps = np.transpose(
        [_pair(gap * (a - level), gap * (b - level)) for gap, a, b in pairs]
    )
    log_masses = np.append(gaps[::-1].cumsum()[::-1], 0)
    for _ in range(20):  # Newton's method, from neighbours bridged in pairs
        shares = normalised(log_densities - log_masses)[..., :-1]
        misses, flat = shares.sum(1) - counts[:-1], shares.reshape(-1, len(powers) - 1)
        inverse = np.linalg.pinv(np.diag(flat.sum(0)) - flat.T @ flat, hermitian=True)
        log_masses[:-1] += np.clip(change := inverse @ misses.sum(0), -1, 1)
        if np.abs(change).max() < 1e-4:
            break
    # With ddof=3, misses divided by this error have unit variance, as Student's t does not.
    error = np.std(misses @ inverse[0], ddof=3) * len(values) ** 0.5
    return Bridged(log_masses[0] + level, error, overlaps)


def _pair(upper: np.ndarray, lower: np.ndarray) -> tuple[float, float]:
    """ln of the ratio of two masses, and their overlap, from the ratio of densities in each."""
    upper, lower = upper.ravel(), lower.ravel()
    low, high = upper.min() - 50, upper.max() + 50
    for _ in range(30):
        middle = (low + high) / 2
        down, up = (np.mean(1 / (1 + np.exp(x))) for x in (upper - middle, middle - lower))
        low, high = (middle, high) if up > down else (low, middle)
    return middle, down + up


def next_power(power: float, excess: np.ndarray) -> float:
    """The lowest that this rung's draws can still stand for, and at most half way to zero."""
    for gap in power * np.geomspace(0.7, 0.02, 24):
        if 2 * log_sum_exp(-gap * excess.ravel()) - log_sum_exp(-2 * gap * excess.ravel()) > np.log(
            _KEPT * excess.size
        ):
            break
    return power - gap
