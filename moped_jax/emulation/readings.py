"""What a model makes of each entry of a code's output: a prediction, a term of ln L, or nothing.

A prediction is nearly linear in the parameters, and its errors count in sigma. ln L is nearly
quadratic, and its errors count as they stand. So each has an emulator of its own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Probe = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From rows of all the outputs, and the numbers of their cases, to ln L and its slopes in them.
The cases differ in their parameters and their data."""

CASES = 3
_SIZES = 1.0, 2.0, 7.0, 1e3, -1e3
_POISONS = np.nan, 1e15, -1e15, 0.0
_SAME = 1e-5


class Reading(NamedTuple):
    """The entries for which one emulator stands."""

    part: int
    is_read: np.ndarray
    weights: np.ndarray | None = None
    """If they are terms of ln L, what each is multiplied by. Only their sum is then emulated."""
    is_blind: bool = False
    """Whether one is L itself, which is all but zero wherever a search would have to look."""

    @property
    def is_log(self) -> bool:
        return self.weights is not None

    def taken(self, outputs: np.ndarray) -> np.ndarray:
        own = outputs[..., self.is_read]
        with np.errstate(all="ignore"):
            return own if self.weights is None else own @ self.weights[:, None]

    def put(self, values: np.ndarray) -> np.ndarray:
        """Outputs from which these would be taken, with zeros in the other entries."""
        outputs = np.zeros((*values.shape[:-1], len(self.is_read)))
        weights = self.weights
        outputs[..., self.is_read] = (
            values if weights is None else values * weights / (weights @ weights)
        )
        return outputs


def as_predictions(sizes: Sequence[int]) -> list[Reading]:
    return [Reading(part, np.ones(size, bool)) for part, size in enumerate(sizes)]


def readings_of(sizes: Sequence[int], probe: Probe) -> list[Reading]:
    """From made-up outputs, and so with no call. An entry in doubt counts as a prediction."""
    line = np.linspace(1, 2, sum(sizes))
    outputs = np.outer(np.tile(_SIZES, CASES), line)
    values, slopes = probe(outputs, np.arange(CASES).repeat(len(_SIZES)))
    with np.errstate(all="ignore"):
        is_term = _is_steady(slopes)
        is_blind = _is_steady((slopes * outputs)[np.tile(_SIZES, CASES) > 0])

    # A slope of zero is not enough: the entry may be a switch, or be multiplied by zero.
    is_idle = np.all(slopes == 0, 0)
    if is_idle.any():
        spoilt = np.where(is_idle, np.tile(_POISONS, CASES)[:, None], line)
        after = probe(spoilt, np.arange(CASES).repeat(len(_POISONS)))[0]
        before = values[:: len(_SIZES)]
        is_idle &= np.isfinite(before).any()
        is_idle &= np.array_equal(after, before.repeat(len(_POISONS)), equal_nan=True)

    readings = []
    for part, own in enumerate(np.split(np.arange(len(line)), np.cumsum(sizes)[:-1])):
        rest, terms = ~(is_term | is_idle)[own], is_term[own]
        if rest.any() or not terms.any():
            readings.append(Reading(part, rest | ~rest.any(), None, bool(is_blind[own].any())))
        if terms.any():
            readings.append(Reading(part, terms, slopes[0, own][terms]))
    return readings


def _is_steady(rows: np.ndarray) -> np.ndarray:
    """Whether each column has one value, other than zero."""
    return np.ptp(rows, axis=0) < _SAME * np.abs(rows).min(0)
