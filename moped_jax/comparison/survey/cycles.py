"""Find the coordinates along which ln L rises and falls many times, as it does along a period."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from moped_jax.comparison.survey.landscape import Landscape, rounding
from moped_jax.integrators.base import Target

SEGMENTS = 16
"""Equal shares of a coordinate's prior, each of which may have its own density of cycles."""
MANY_CYCLES = 256
"""The usual search copes with fewer."""
_RUN = 32
_MOST_TURNS = 10
"""In a run with more, the steps are too long to follow the curve."""
_FINEST = 9
"""So many times are the steps quartered. What is still rough then is noise, and no period."""
_LEAST_SWING = 0.01


class Cycles(NamedTuple):
    coordinates: np.ndarray
    counts: np.ndarray
    """For each of those, the number of peaks in each segment."""


def count_cycles(target: Target) -> Cycles | None:
    """On two lines through the prior for each coordinate. None if no coordinate has many."""
    landscape, dimension, rng = Landscape(target), target.dimension, np.random.default_rng(0)
    origins, axes, segments = np.indices((2, dimension, SEGMENTS)).reshape(3, -1)
    centres, counts = rng.normal(size=(2, dimension)) / 2, np.zeros(len(axes))
    pending = np.arange(len(axes))
    for length in 0.25 ** np.arange(_FINEST + 1):
        if not len(pending):
            break
        # Uneven steps, as even ones could keep time with the cycles.
        steps = (np.arange(_RUN) + rng.uniform(0.1, 0.9, (len(pending), _RUN))) / _RUN - 0.5
        points = np.repeat(centres[origins[pending], None], _RUN, 1)
        places = (segments[pending, None] + 0.5 + length * steps) / SEGMENTS
        points[np.arange(len(pending)), :, axes[pending]] = ndtri(places)
        values = landscape.log_likelihood(points.reshape(-1, dimension)).reshape(-1, _RUN)
        turns = _turns(values)
        resolved = turns <= _MOST_TURNS
        counts[pending[resolved]] = turns[resolved] / 2 / length
        pending = pending[~resolved]
    counts = counts.reshape(2, dimension, SEGMENTS).mean(0)
    many = np.flatnonzero(counts.sum(1) >= MANY_CYCLES)
    return Cycles(many, counts[many]) if len(many) else None


def _turns(values: np.ndarray) -> np.ndarray:
    """How often each row changes from rising to falling or back, by more than rounding could."""
    with np.errstate(invalid="ignore"):
        rises = np.diff(values)
        is_real = np.abs(rises) > np.maximum(_LEAST_SWING, rounding() * np.abs(values[:, 1:]))
        flips = rises[:, 1:] * rises[:, :-1] < 0
    return np.sum(flips & (is_real[:, 1:] | is_real[:, :-1]), 1)
