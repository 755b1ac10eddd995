"""Integrate every model in one view of the data, with no questions asked about that view."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.comparison.integration.methods import (
    compile_for_figures,
    first_estimate,
    improved,
    of_rows,
)
from moped_jax.comparison.integration.witness import Witness
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.lost_signal import lost_signal
from moped_jax.compression.views import Projection
from moped_jax.core.data import Data
from moped_jax.engine.batches.batch import Batch
from moped_jax.engine.batches.rows import Rows, choose_pilots
from moped_jax.engine.estimate import Estimate
from moped_jax.engine.evaluator import compile_for_search
from moped_jax.engine.stages import BRIDGE, PILOTS, SAMPLES
from moped_jax.engine.walk import Itinerary
from moped_jax.models.emulated import Inaccuracy, squared_errors
from moped_jax.models.traced import TracedModel


class _Losses(eqx.Module):
    projection: Projection | None
    model: TracedModel
    inaccuracy: Inaccuracy | None

    def __call__(self, positions: Array) -> Array:
        lost = lost_signal(self.projection, self.model, positions)
        return jnp.stack([lost, squared_errors(self.inaccuracy, positions)], 1)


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
        return {name: self.improved(name, first) for name, first in firsts.items()}

    def first_estimates(self, observed: Array, first_only: bool = False) -> dict[str, Estimate]:
        """For one data set. ``first_only`` puts off the later stages."""
        models, settings = self.problem.models, self.settings
        targets = {k: self.problem.target(k, self.summaries.view, observed) for k in models}

        def must_wait(name: str) -> bool:
            target = targets[name]
            samples = settings.first_method(models[name], target).bank_size
            if not (samples and target.dimension and compile_for_search(target, samples // 4)):
                return False
            if target.dimension <= BRIDGE.parameters[0]:
                compile_for_figures(target, samples, settings.key_for(name))
            return True

        def first(name: str) -> Estimate:
            settings.clock.stage, target = name, targets[name]
            key, comb = settings.key_for(name), self.summaries.combs.get(name)
            draws = settings.draws_for(name, target.prior)
            return first_estimate(models[name], target, key, settings, comb, first_only, draws)

        found = {name: first(name) for name in sorted(models, key=must_wait)}
        return {name: found[name] for name in models}

    def improved(self, name: str, first: Estimate) -> Estimate:
        key, model = self.settings.key_for(name), self.problem.models[name]
        return improved(
            first, model, key, self.settings, self.settings.draws_for(name, model.prior)
        )

    def of_rows(self, observed: np.ndarray, indices: np.ndarray) -> dict[str, Estimate]:
        batches = self._fixed or self.adapted_to(observed[choose_pilots(observed)])
        models, settings = self.problem.models, self.settings
        return {
            k: of_rows(own, models[k], settings, observed, indices) for k, own in batches.items()
        }

    def lacking_modes(self, name: str, estimate: Estimate, data: Data) -> dict[int, np.ndarray]:
        """The rows whose figures lack a mode, each with the position of its peak."""
        if not _is_unsearched(estimate) or self.problem.models[name].is_linear:
            return {}
        self.settings.clock.stage = f"{name}: checking each row"
        if name not in self._witnesses:
            sample = estimate, data
            if self._pilots is not None and _is_unsearched(self._of_pilots[name]):
                sample = self._of_pilots[name], self._pilots
            self._witnesses[name] = Witness(self.summaries, name, self.settings, *sample)
        return self._witnesses[name](estimate, data)

    def searched(
        self, name: str, observed: np.ndarray, indices: np.ndarray, leads: np.ndarray
    ) -> Estimate:
        """Rows with a search of their own, which starts from these positions among others."""
        batch = Batch(self._rows(name, observed[:1]))
        return of_rows(batch, self.problem.models[name], self.settings, observed, indices, leads)

    @functools.cached_property
    def _of_pilots(self) -> dict[str, Estimate]:
        assert self._pilots is not None
        observed = np.asarray(self._pilots.observe(self.summaries.view))[: PILOTS // 2]
        return self.of_rows(observed, np.arange(len(observed)))

    def adapted_to(self, pilots: np.ndarray) -> dict[str, Batch]:
        proposals = self.summaries.proposals
        return {k: Batch(self._rows(k, pilots), proposals.get(k)) for k in self.problem.models}

    def _rows(self, name: str, pilots: np.ndarray) -> Rows:
        summaries, settings, model = self.summaries, self.settings, self.problem.models[name]
        target = self.problem.target(name, summaries.view, jax.device_put(pilots))
        samples = settings.first_method(model, target).bank_size or SAMPLES
        first = dataclasses.replace(target, observed=pilots[0])
        itinerary = Itinerary(first, samples, settings.tolerance, summaries.combs.get(name))
        # A linear model lies in the span, so none of its signal is lost.
        projection = None if model.is_linear else summaries.refined
        losses = _Losses(projection, model, self.problem.inaccuracy(name))
        key, is_in_full = settings.key_for(name), not summaries.stands_in
        return Rows(name, target, itinerary, key, settings.clock, losses, is_in_full)

    @functools.cached_property
    def in_full(self) -> "Integration":
        """The same on the full data."""
        return Integration(Summaries.full(self.problem), self.settings, self._pilots)

    @functools.cached_property
    def _fixed(self) -> dict[str, Batch] | None:
        if self.summaries.batches:
            return self.summaries.batches
        if self.summaries.pilots is not None:
            return self.adapted_to(
                np.asarray(self.summaries.view.observe_rows(self.summaries.pilots))
            )
        if self._pilots is None:
            return None
        observed = np.asarray(self._pilots.observe(self.summaries.view))
        return self.adapted_to(observed[choose_pilots(observed)])


def _is_unsearched(estimate: Estimate) -> bool:
    return estimate.unsearched is not None and len(estimate.unsearched.rows) > 0
