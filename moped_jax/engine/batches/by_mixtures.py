"""Rows whose posteriors bend take the short stage of a catalogue's objects, side by side."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from moped_jax.engine.arrays import joined, on_host
from moped_jax.engine.batches.by_stages import figures_of, share_confirmed
from moped_jax.engine.batches.rows import Rows
from moped_jax.engine.estimate import Estimate
from moped_jax.engine.evaluator import in_working_precision
from moped_jax.engine.objects.many_rows import ManyRows, poor_fit, suits, untried
from moped_jax.engine.objects.stack import Stack, StackEvaluator
from moped_jax.engine.stages import BANKS, BATCHES, SIDE_BY_SIDE


class ByMixtures:
    def __init__(self, rows: Rows):
        self._rows = rows

    @functools.cached_property
    def serves(self) -> bool:
        rows = self._rows
        fits = BATCHES.stacked * rows.pilots.observed.shape[1] <= BANKS.numbers
        is_suited = fits and suits(rows.pilots, rows.itinerary.samples)
        return is_suited and share_confirmed(rows, self, SIDE_BY_SIDE.pilots)[0] >= 1 / 4

    @on_host()
    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The figures, and which rows they do not serve."""
        rows, size, parts = self._rows, BATCHES.stacked, []
        settings = rows.key, rows.itinerary.samples, rows.tolerance, BATCHES.kept
        # A few summaries can fit well where the data do not, so those rows all count as poor.
        is_tested = rows.is_in_full and rows.pilots.likelihood.is_gaussian
        poor = poor_fit(observed.shape[1]) if is_tested else np.nan
        for start in rows.in_time(range(0, len(observed), size), "small mixtures"):
            own, numbers = observed[start : start + size], indices[start : start + size]
            found = untried(len(own), BATCHES.kept, rows.pilots.dimension)
            stage = ManyRows(self._evaluator(own), numbers, *settings, lambda _: None)
            stage.side_by_side(found, np.arange(len(own)), np.full(len(own), poor))
            parts.append(figures_of(rows, jax.tree.map(in_working_precision, found), own))
        # The search is a short one, so its rows are checked like those that had none.
        unsearched = dataclasses.replace(rows, is_in_full=False)
        estimate = unsearched.estimate(joined(*parts), len(observed), "Importance")
        return estimate, estimate.status != 0

    def _evaluator(self, observed: np.ndarray) -> StackEvaluator:
        """Of a stack that is filled up to one size, so that one program serves all."""
        filled: Any = observed[np.arange(BATCHES.stacked) % len(observed)]
        whole = dataclasses.replace(self._rows.pilots, observed=filled)
        varies = tuple(leaf is filled for leaf in jax.tree.leaves(whole))
        return StackEvaluator(Stack(whole, varies), self._rows.clock)
