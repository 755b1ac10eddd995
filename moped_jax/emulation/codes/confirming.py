"""Repeat some stored calls, since only the function itself can tell whether it has changed."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from moped_jax.emulation.codes.cache import Cache
from moped_jax.emulation.codes.calls import Failure, Inputs
from moped_jax.emulation.codes.code import Code

ACROSS, AROUND = 4, 6
"""How many are repeated across all that is stored, and around one posterior."""
UNCONFIRMED = (
    "Nothing was confirmed: with confirm=False, earlier calls stand for the external function, "
    "which may have changed since."
)
_SAME, _SLIGHT = (1e-13, 1e-8), (1e-5, 1e-5)
"""How far a repeated call may differ: by these shares of each value and of its range."""
_WITHIN_NOISE, _MOST_TRIES = 3.0, 8
"""A noisy code gets so many tries to come this near, in units of its own scatter."""


class Repeats:
    """Stored calls, set against the function as it is now. One that has changed is refused."""

    def __init__(self, code: Code, stored: Mapping[Inputs, np.ndarray], cache: Cache | None):
        self._code, self.stored, self._cache = code, stored, cache
        self.fresh: set[Inputs] = set()
        """The calls that need no confirming, as they have just been made or repeated."""
        self.is_exact = True
        """If not, they differ by noise or in the last digits, and can be no more than a guide."""
        self.is_skipped = False
        """Whether any was due, and the user did not want it."""

    def across(self) -> list[Inputs]:
        """The most unlike, and one that failed."""
        chosen = []
        for signature in sorted({own.signature for own in self.stored}):
            works, fails = self._by_outcome(signature)
            for group, count in ((works, ACROSS), (fails, 1)):
                chosen += [group[index] for index in most_unlike(_numbers(group), count)]
        return chosen

    def around(self, points: Collection[Inputs]) -> list[Inputs]:
        """The nearest to the most unlike of these points, and the nearest that failed."""
        chosen = []
        points = [own for own in points if np.isfinite(own.numbers).all()]
        for signature in sorted({own.signature for own in points}):
            rows = _numbers([own for own in points if own.signature == signature])
            rows, scale = rows[most_unlike(rows, AROUND)], _scale(rows)
            works, fails = self._by_outcome(signature)
            for group, own in ((works, rows), (fails, rows[:1])):
                if group:
                    gaps = np.linalg.norm((own[:, None] - _numbers(group)) / scale, axis=-1)
                    chosen += [group[index] for index in gaps.argmin(1)]
        return chosen

    def confirm(
        self, points: Iterable[Inputs], on_call: Callable[[], object] = int
    ) -> dict[Inputs, np.ndarray]:
        """Gives the new outputs of those that have moved slightly, or not plainly by noise."""
        due = [own for own in dict.fromkeys(points) if own in self.stored and own not in self.fresh]
        self.is_skipped |= bool(due) and not self._code.confirm
        if not (due and self._code.confirm):
            return {}
        tries: dict[Inputs, list[np.ndarray]] = {own: [] for own in due}
        moved: dict[Inputs, np.ndarray] = {}
        failures = {}

        def done(inputs: Inputs, output: np.ndarray | Failure) -> None:
            on_call()
            if isinstance(output, Failure):
                failures[inputs], output = output, np.full(self._code.size, np.nan)
            tries[inputs].append(output)

        while due:
            self._code.run(due, done)
            for inputs in due:
                kept, now = self.stored[inputs], tries[inputs]
                if self._is_near(now[-1], kept, _SAME):
                    self.fresh.add(inputs)
                elif (is_slight := self._is_near(now[-1], kept, _SLIGHT)) or _is_noise(now, kept):
                    self.fresh.add(inputs)
                    self.is_exact = False
                    moved |= {inputs: now[-1]} if is_slight or len(now) > 2 else {}
                elif len(now) == _MOST_TRIES or (len(now) == 3 and _are_equal(now)):
                    raise self._refusal(_difference(inputs, kept, now[-1], failures.get(inputs)))
            due = [own for own in due if own not in self.fresh]
            due = due[:1] if due and len(tries[due[0]]) > 1 else due  # one is enough to refuse
        return moved

    def _by_outcome(self, signature: object) -> tuple[list[Inputs], list[Inputs]]:
        """Those that worked, and the rest. An entry that is never finite is no failure."""
        own = sorted(
            x for x in self.stored if x.signature == signature and np.isfinite(x.numbers).all()
        )
        counts = np.array([np.isfinite(self.stored[x]).sum() for x in own])
        works = counts == counts.max(initial=1)
        return list(itertools.compress(own, works)), list(itertools.compress(own, ~works))

    def _is_near(self, now: np.ndarray, kept: np.ndarray, shares: tuple[float, float]) -> bool:
        some = np.nan_to_num(list(itertools.islice(self.stored.values(), 256)), posinf=0, neginf=0)
        ranges = np.subtract(*np.quantile(some, [0.75, 0.25], axis=0))
        # An entry that is zero but for rounding has neither a value nor a range to go by.
        floor = 1e-9 * np.abs(kept[np.isfinite(kept)]).max(initial=0)
        slack = shares[0] * floor + shares[1] * ranges
        return bool(np.isclose(now, kept, shares[0], slack, equal_nan=True).all())

    def _refusal(self, reason: str) -> ValueError:
        if self._cache is not None:
            return self._cache.refusal(reason)
        return ValueError(
            f"Since `compare` was called, the external function has become another: {reason}. "
            "Put it back as it was, or call `compare` again with the new priors."
        )


def most_unlike(rows: np.ndarray, count: int) -> list[int]:
    """The indices of up to so many rows: a central one, then each the furthest from all before."""
    if not len(rows):
        return []
    rows = (rows - rows.mean(0)) / _scale(rows)
    chosen, gaps = [int(np.argmin(np.sum(rows**2, 1)))], np.full(len(rows), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.sum((rows - rows[chosen[-1]]) ** 2, 1))
        if not gaps.max() > 0:
            break
        chosen.append(int(np.argmax(gaps)))
    return chosen


def _numbers(points: Sequence[Inputs]) -> np.ndarray:
    return np.array([own.numbers for own in points])


def _scale(rows: np.ndarray) -> np.ndarray:
    """Of each column. One that is constant is in units of a small share of its value."""
    return np.where(np.ptp(rows, axis=0) > 0, rows.std(0), 1e-3 * np.abs(rows[0]) + 1e-100)


def _are_equal(outputs: Sequence[np.ndarray]) -> bool:
    return all(np.array_equal(own, outputs[0], equal_nan=True) for own in outputs)


def _is_noise(now: Sequence[np.ndarray], kept: np.ndarray) -> bool:
    """Whether the new outputs differ from the stored one much as they do among themselves."""
    used = np.isfinite(kept)
    rows = np.array([own[used] for own in now if np.array_equal(np.isfinite(own), used)])
    if len(rows) < 2:
        return False
    gaps, scatter = np.abs(rows - kept[used]).min(0), np.ptp(rows, axis=0)
    # Entries may differ in size by any factor, and large ones must not hide a change in the rest.
    size = np.abs(rows).max(0) + np.abs(kept[used]) + 1e-300
    norms = [(np.linalg.norm(gaps / unit), np.linalg.norm(scatter / unit)) for unit in (1, size)]
    return all(gap <= _WITHIN_NOISE * own for gap, own in norms)


def _difference(inputs: Inputs, kept: np.ndarray, now: np.ndarray, failure: Failure | None) -> str:
    if failure is not None:
        return f"where the old one gave an answer, this one raises {failure.summary}"
    if not np.array_equal(np.isfinite(kept), np.isfinite(now)):
        return f"at {inputs} only one of the two is finite"
    with np.errstate(invalid="ignore"):
        gap = np.nan_to_num(np.abs(now - kept)).max()
    return f"at {inputs} their values differ, by up to {gap:.2g}"
