"""Fold all the images of a mode under a symmetry onto one, so that 720 modes cost as much as one.

For a group G, let u(z) be any function whose values at the images of z sum to one. Then the
integral of p(z) is that of |G| u(z) p(g z), with g drawn at random from G. This holds whether or
not p is symmetric, and the points g z cover every mode. Here u is near one around a reference peak
and falls smoothly to zero towards its images.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import log_expit

from moped_jax.comparison.survey.symmetry import Symmetry, exchanged
from moped_jax.integrators.modes.climbing import Peaks

_APART = 3.0
"""An image that lies fewer sigmas from the peak than this is part of the same mode."""


class Fold:
    """The part of a symmetry that moves one reference peak clear of itself."""

    def __init__(self, symmetry: Symmetry, reference: Peaks):
        self.centre = reference.position
        self.width = np.linalg.norm(np.linalg.inv(reference.root), axis=0)
        self.flips, self.pivots = _reduced(symmetry.flips, 2 * np.abs(self.centre) / self.width)
        # Components are told apart by what no change of sign alters.
        self.unsigned = self.flips.sum(0) > 0
        for rows in symmetry.exchanges:
            self.unsigned[rows] = self.unsigned[rows].any(0)
        self.exchanges = [rows for rows in symmetry.exchanges if self._separates(rows)]
        self.log_order = len(self.flips) * math.log(2)
        self.log_order += sum(math.lgamma(len(rows) + 1) for rows in self.exchanges)

    def log_factor(self, positions: np.ndarray) -> np.ndarray:
        """ln(|G| u) at each position."""
        slopes = (self.centre / self.width**2)[self.pivots]
        total = self.log_order + log_expit(slopes * positions[:, self.pivots]).sum(1)
        for rows in self.exchanges:
            matches = self._log_matches(positions, rows)
            total += np.trace(matches, axis1=1, axis2=2) - np.log(_permanent(np.exp(matches)))
        return total

    def scatter(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random image of each position."""
        count = len(positions)
        flipped = rng.integers(2, size=(count, len(self.flips)))
        # As many flips as can be are dealt out evenly, so that chance leaves no mode without draws.
        even = min(len(self.flips), (count & -count).bit_length() - 1)
        flipped[:, :even] = rng.permutation(count)[:, None] >> np.arange(even) & 1
        moved = positions * self._signs(flipped)
        for rows in self.exchanges:
            orders = rng.random((count, len(rows))).argsort(1)
            moved[:, rows] = moved[np.arange(count)[:, None, None], rows[orders]]
        return moved

    def align(self, positions: np.ndarray) -> np.ndarray:
        """The image of each position that is nearest the reference."""
        sources, signs = self._alignment(positions)
        return signs * np.take_along_axis(positions, sources, 1)

    def align_peaks(self, peaks: Peaks) -> Peaks:
        return _moved(peaks, *self._alignment(peaks.position)) if self.log_order else peaks

    def neighbours(self, peaks: Peaks) -> list[Peaks]:
        """The images under one flip or one swap, where u is largest after the peaks themselves."""
        same = np.tile(np.arange(len(self.centre)), (len(peaks.position), 1))
        images = [_moved(peaks, same, np.where(flip, -1, 1)) for flip in self.flips]
        for rows in self.exchanges:
            for i, j in itertools.combinations(range(len(rows)), 2):
                swap = exchanged(same, rows[[i, j]], np.array([1, 0]))
                images.append(_moved(peaks, swap, np.ones(len(self.centre))))
        return images

    def _alignment(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sources = np.tile(np.arange(len(self.centre)), (len(positions), 1))
        for rows in self.exchanges:
            for source, matches in zip(sources, self._log_matches(positions, rows), strict=True):
                source[rows] = rows[linear_sum_assignment(matches.T, maximize=True)[1]]
        at_pivots = np.take_along_axis(positions, sources[:, self.pivots], 1)
        return sources, self._signs(at_pivots * self.centre[self.pivots] < 0)

    def _signs(self, chosen: np.ndarray) -> np.ndarray:
        return 1 - 2 * (chosen.astype(float) @ self.flips % 2)

    def _offsets(self, positions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """``[n, i, j, :]``: from component j of the reference to component i of position n."""
        own, centre = (np.where(self.unsigned, np.abs(x), x) for x in (positions, self.centre))
        return (own[:, rows][:, :, None] - centre[rows]) / self.width[rows]

    def _separates(self, rows: np.ndarray) -> bool:
        return bool(np.abs(self._offsets(self.centre[None], rows)).max() > _APART)

    def _log_matches(self, positions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # Heavy tails let a component that the data do not need roam, and still keep its place.
        matches = -2.5 * np.log(np.prod(1 + self._offsets(positions, rows) ** 2 / 16, -1))
        matches -= np.log(self.width[rows]).sum(1)
        return np.maximum(np.nan_to_num(matches - matches.max(2, keepdims=True)), -60)


def _reduced(flips: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Independent flips, each with a coordinate far from zero, its pivot, that no other changes."""
    flips, rows, pivots = flips.copy(), [], []
    for column in np.argsort(-distance)[: np.sum(distance > _APART)]:
        touching = flips[:, column].copy()
        if free := [row for row in np.flatnonzero(touching) if row not in rows]:
            touching[free[0]] = False
            flips[touching] ^= flips[free[0]]
            rows.append(free[0])
            pivots.append(column)
    return flips[rows], np.array(pivots, int)


def _permanent(matrices: np.ndarray) -> np.ndarray:
    """The sum, over all ways to pair rows with columns, of the product of the entries."""
    entries, size = np.moveaxis(matrices, 0, -1).copy(), matrices.shape[1]
    sums: dict[int, Any] = {0: 1.0}  # by the set of columns that the first rows have taken
    for taken in range(1, 2**size):
        row = entries[taken.bit_count() - 1]
        sums[taken] = sum(sums[taken ^ 1 << j] * row[j] for j in range(size) if taken >> j & 1)
    return sums[2**size - 1]


def _moved(peaks: Peaks, sources: np.ndarray, signs: np.ndarray) -> Peaks:
    position = signs * np.take_along_axis(peaks.position, sources, 1)
    root = signs[..., None] * np.take_along_axis(peaks.root, sources[..., None], 1)
    root = np.linalg.qr(root.mT).R.mT
    return Peaks(position, peaks.log_density, root * np.sign(np.diagonal(root, 0, 1, 2))[:, None])
