"""Integrate every model in one view of the data, with no questions asked about that view."""

import functools
from collections.abc import Iterator

import numpy as np
from jax import Array

from moped_jax.base.chunks import over_rows
from moped_jax.comparison.estimate import Estimate
from moped_jax.comparison.integration.batch import BatchIntegrator, alone
from moped_jax.comparison.integration.rows import PILOTS, Rows, choose_pilots
from moped_jax.comparison.integration.single import first_estimate, improved
from moped_jax.comparison.integration.witness import Witness
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.core.data import Data


class Integration:
    """A batch adapts to its own rows, unless ``pilots`` fix that for every chunk of a study."""

    def __init__(self, summaries: Summaries, settings: Settings, pilots: Data | None = None):
        self.summaries, self.settings, self._pilots = summaries, settings, pilots
        self.problem = summaries.problem
        self._witnesses: dict[str, Witness] = {}

    def __call__(self, data: Data) -> dict[str, Estimate]:
        if self.summaries.estimates is not None:
            return self.summaries.estimates
        observed = data.observe(self.summaries.view)
        if data.indices is not None:
            return self.of_rows(np.asarray(observed), data.indices)
        firsts = self.first_estimates(observed)
        return {name: self.improved(name, first) for name, first in firsts}

    def first_estimates(self, observed: Array) -> Iterator[tuple[str, Estimate]]:
        """For one data set, each model in turn."""
        for name in self.settings.clock.track(list(self.problem.models), "models"):
            target = self.problem.target(name, self.summaries.view, observed)
            model, key = self.problem.models[name], self.settings.key_for(name)
            cycles = self.summaries.cycles.get(name)
            yield name, first_estimate(model, target, key, self.settings, cycles)

    def improved(self, name: str, first: Estimate) -> Estimate:
        key = self.settings.key_for(name)
        return improved(first, self.problem.models[name], key, self.settings)

    def of_rows(self, observed: np.ndarray, indices: np.ndarray) -> dict[str, Estimate]:
        integrators = self._fixed or self.adapted_to(observed[choose_pilots(observed)])
        return {name: integrate(observed, indices) for name, integrate in integrators.items()}

    def lacking_modes(self, name: str, estimate: Estimate, data: Data) -> dict[int, np.ndarray]:
        """The rows whose figures lack a mode, each with the position of its peak."""
        if estimate.quick is None or self.problem.models[name].is_linear:
            return {}
        if name not in self._witnesses:
            sample = estimate, data
            if self._pilots is not None and self._of_pilots[name].quick is not None:
                sample = self._of_pilots[name], self._pilots
            self._witnesses[name] = Witness(self.summaries, name, self.settings, *sample)
        return self._witnesses[name](estimate, data)

    def of_row(self, name: str, observed: np.ndarray, index: int, lead: np.ndarray) -> Estimate:
        """One row with a search of its own, which starts from this position among others."""
        rows = Rows(self.summaries, name, observed[None], self.settings)
        return alone(rows, observed, index, lead)

    @functools.cached_property
    def _of_pilots(self) -> dict[str, Estimate]:
        assert self._pilots is not None
        observed = np.asarray(self._pilots.observe(self.summaries.view))[: PILOTS // 2]
        return self.of_rows(observed, np.arange(len(observed)))

    def adapted_to(self, pilots: np.ndarray) -> dict[str, BatchIntegrator]:
        rows = (Rows(self.summaries, name, pilots, self.settings) for name in self.problem.models)
        return {own.name: BatchIntegrator(own) for own in rows}

    @functools.cached_property
    def in_full(self) -> "Integration":
        """The same on the full data."""
        return Integration(Summaries.full(self.problem), self.settings, self._pilots)

    @functools.cached_property
    def _fixed(self) -> dict[str, BatchIntegrator] | None:
        if self.summaries.pilots is not None:
            return self.adapted_to(
                np.asarray(over_rows(self.summaries.view.observe, self.summaries.pilots))
            )
        if self._pilots is None:
            return None
        observed = np.asarray(self._pilots.observe(self.summaries.view))
        return self.adapted_to(observed[choose_pilots(observed)])
