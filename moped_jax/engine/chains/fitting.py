"""Fit a frame to draws from a posterior, and to the slopes of its ln density at them.

The slopes do most of the work. The draws alone give a covariance only to within their noise, which
over hundreds of parameters spoils a proposal. With the slopes, that of a Gaussian is exact.
"""

import numpy as np

from moped_jax.engine.arrays import ndtr
from moped_jax.engine.chains.frame import HARD, KNEE, Following, Frame, Margins, products

_TIED = 3.0
"""A coordinate with a variance so many times that given the others lies along a ridge, which
skewing it would bend."""
_CLEAR = 5.0
"""In sigma. A posterior that keeps so far from a bound does not need z to round it off."""
_WORTH = 0.02
"""The least that following one more coordinate must bring the proposal closer, in nats."""
_TRIED = 3
"""The candidates for each hard coordinate."""
_SHARES = 0.2, 0.6, 1.0
"""Of the change in a coordinate's width given the others. Among effects that are correlated, as
the steps of a random walk are, its own width changes less."""


def fit_frame(
    z: np.ndarray, slopes: np.ndarray, is_bounded: np.ndarray, is_together: bool
) -> Frame:
    """The draws and slopes have the shape ``(chains, draws, dimension)``.

    Until the chains are together the frame stays simple, and only the scatter within each counts.
    """
    margins = _margins(is_bounded, is_together, *_flat(z, slopes))
    z, slopes = margins.pulled_back(z, slopes)
    following = Frame.plain(z.shape[-1]).following
    if is_together:
        following = _following(*_flat(z, slopes))
        z, slopes = following.pulled_back(z, slopes)
    moves, pulls = (x - x.mean((0, 1) if is_together else 1, keepdims=True) for x in (z, slopes))
    if not is_together:  # a chain on a steep wall would outweigh all the others
        sizes = np.sqrt(np.mean(pulls**2, (1, 2), keepdims=True))
        moves, pulls = (x * np.fmin(1, 2 * np.median(sizes) / sizes) for x in (moves, pulls))
    unit = _scales(*_flat(moves, pulls))
    halves = [_flat(moves[own::2] / unit, pulls[own::2] * unit) for own in (0, 1)]
    covariance = (_covariance(*halves) + _covariance(*halves[::-1])) / 2
    root = unit[:, None] * np.linalg.cholesky(covariance)
    # The slopes average to zero, and for a Gaussian this removes all the noise of the mean.
    offset = z.mean((0, 1)) + is_together * root @ (slopes.mean((0, 1)) @ root)
    return Frame(offset, root, following, margins)


def _flat(*arrays: np.ndarray) -> list[np.ndarray]:
    return [x.reshape(-1, x.shape[-1]) for x in arrays]


def _scales(moves: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """Of each column. For a Gaussian along it, this is exact with any draws at all."""
    ratio = np.sum(moves**2, 0) / np.sum(pulls**2, 0)
    return np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1) ** 0.25


def _covariance(first: list[np.ndarray], second: list[np.ndarray]) -> np.ndarray:
    """With its axes from one set of moves and pulls, and its scales along them from another.

    The axes are those of the matrix that turns the pulls' covariance into the moves'. Where they
    are only noise, the other set finds the scales along them alike, and so the noise drops out.
    """
    moves, pulls = (_with_ridge(x.T @ x) for x in first)
    root = np.linalg.cholesky(pulls)
    levels, axes = np.linalg.eigh(root.T @ moves @ root)
    factor = np.linalg.solve(root.T, axes * np.abs(levels) ** 0.25)
    axes = np.linalg.eigh(factor @ factor.T)[1]
    scales = _scales(*(x @ axes for x in second))
    factor = axes * np.maximum(scales, 1e-6 * scales.max())
    return factor @ factor.T


def _with_ridge(squares: np.ndarray) -> np.ndarray:
    """There may be fewer draws than coordinates."""
    return squares + (1e-12 * np.trace(squares) / len(squares) + 1e-100) * np.eye(len(squares))


def _margins(is_bounded: np.ndarray, may_skew: bool, z: np.ndarray, slopes: np.ndarray) -> Margins:
    """With the first three moments of each coordinate, where its skewness is more than noise."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    skews, weights = np.linspace(-0.9, 0.9, 37), weights / weights.sum()
    table = nodes + skews[:, None] * np.sqrt(KNEE**2 + nodes**2)
    means = table @ weights
    second, third = ((table - means[:, None]) ** power @ weights for power in (2, 3))

    is_free, quantiles = z.var(0) * slopes.var(0) < _TIED, ndtr(z)
    is_clear = np.abs(quantiles.mean(0) - 0.5) + _CLEAR * quantiles.std(0) < 0.5
    is_quantile = is_bounded & is_clear & ~is_free
    z = np.where(is_quantile, quantiles, z)
    mean, spread = z.mean(0), z.std(0) + 1e-30
    standard = (z - mean) / spread
    skewness = np.mean(standard * standard * standard, 0)
    skewness *= np.maximum(1 - 24 / len(z) / (skewness**2 + 1e-30), 0)
    skew = np.interp(skewness, third / second**1.5, skews) * (is_free & may_skew)
    width = spread / np.interp(skew, skews, second) ** 0.5
    return Margins(mean - width * np.interp(skew, skews, means), width, skew, is_quantile)


def _following(x: np.ndarray, slopes: np.ndarray) -> Following:
    """Hard coordinates are added while a fit to half of the draws makes the others more compact."""
    first, second = zip(np.array_split(x, 2), np.array_split(slopes, 2), strict=True)

    def log_volume(layer: Following) -> float:
        y = layer.inverse(second[0])
        return np.linalg.slogdet(_with_ridge(np.cov(y.T)))[1] / 2 + layer(y)[1].mean()

    hard, share = list[int](), _SHARES[1]
    best = log_volume(Frame.plain(x.shape[1]).following)
    while len(hard) < HARD and len(x) > 2.5 * x.shape[1] and (few := _candidates(x, slopes, hard)):
        tried = {(one, share): log_volume(_fitted(*first, [*hard, one], share)) for one in few}
        one = min(tried, key=tried.__getitem__)[0]
        for own in {*_SHARES} - {share}:
            tried[one, own] = log_volume(_fitted(*first, [*hard, one], own))
        if not min(tried.values()) < best - _WORTH:
            break
        (one, share), best = min(tried.items(), key=lambda pair: pair[1])
        hard.append(one)
    return _fitted(x, slopes, hard, share) if hard else Frame.plain(x.shape[1]).following


def _fitted(x: np.ndarray, slopes: np.ndarray, hard: list[int], share: float) -> Following:
    picks = np.zeros((x.shape[1], HARD))
    picks[hard, range(len(hard))] = 1
    is_easy, narrowing, growth = ~picks.any(1), _narrowing(slopes), 0 * picks.T
    solve = np.linalg.pinv(x[:, hard])
    found = -solve @ narrowing * is_easy
    # What is no more than noise is shrunk away, in each row as a whole.
    noise = narrowing.var(0).sum() * np.sum(solve**2, 1) / (np.sum(found**2, 1) + 1e-30)
    growth[: len(hard)] = share * found * np.maximum(1 - noise, 0)[:, None]
    widths, terms = np.exp(x @ picks @ growth), products(x @ picks)
    solve, is_used = 0 * terms.T, terms.any(0)
    solve[is_used] = np.linalg.pinv(terms[:, is_used], 1e-8)
    left = (x - terms @ (solve @ x)) / widths * is_easy
    # One Newton step from each draw leads to the mean of the easy coordinates, with little noise.
    means = x + widths * ((slopes * widths) @ (left.T @ left / len(x)))
    return Following(picks, growth, solve @ means * is_easy)


def _narrowing(slopes: np.ndarray) -> np.ndarray:
    """A coordinate's width, given all the others, is one over the size of its slope."""
    return np.abs(slopes) / np.abs(slopes).mean(0).clip(1e-30) - 1


def _candidates(x: np.ndarray, slopes: np.ndarray, hard: list[int]) -> list[int]:
    """The coordinates that most change the widths of the others, or bend their means.

    There are several, as both of a bent ridge's stand out, and only one may lead the other.
    """
    x, half = (x - x.mean(0)) / x.std(0).clip(1e-30), len(x) // 2
    white = x @ np.linalg.inv(np.linalg.cholesky(_with_ridge(x.T @ x / len(x)))).T
    squares, narrowing = (x**2 - 1) / (x**2).std(0).clip(1e-30), _narrowing(slopes)
    if hard:
        solve = np.linalg.pinv(terms := products(x[:, hard]), 1e-8)
        narrowing, white = (own - terms @ (solve @ own) for own in (narrowing, white))

    def explained(terms: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Squared correlations. As the product of two halves, they have no floor of noise."""
        return (terms[:half].T @ changes[:half]) * (terms[half:].T @ changes[half:]) / half**2

    widths = explained(x, narrowing)
    gains = widths.sum(1) - widths.diagonal() + explained(squares, white).sum(1) / 2
    gains[hard] = 0
    return [int(one) for one in np.argsort(-gains)[:_TRIED] if gains[one] > _WORTH]
