"""Integrate one model for a block of objects, by the first way that serves each."""

from typing import Any

import numpy as np
from jax import Array

from moped_jax.backend.compiling import Prepared
from moped_jax.base.chunks import in_turn, map_chunks
from moped_jax.base.memory import working_size
from moped_jax.base.qmc import numbered_key
from moped_jax.comparison.integration.methods import falls_short, improved, method_name
from moped_jax.comparison.settings import Settings
from moped_jax.core.catalogues.engine import by_the_engine
from moped_jax.core.catalogues.objects import Object
from moped_jax.engine.arrays import take
from moped_jax.engine.attempt import Attempt, Figures
from moped_jax.engine.estimate import BRIDGED, Estimate
from moped_jax.engine.objects.many_rows import overwrite, untried
from moped_jax.engine.objects.stack import Stack, StackEvaluator
from moped_jax.engine.objects.thinning import thinned
from moped_jax.engine.sampling import Samples
from moped_jax.engine.target import Target
from moped_jax.engine.walk import Itinerary
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.integrate import integrate


class Block:
    """The first ``len(indices)`` objects of a stack. Each keeps ``kept`` samples."""

    def __init__(
        self, objects: Stack[Object], indices: np.ndarray, name: str, settings: Settings, kept: int
    ):
        self.objects, self.indices, self.settings, self.kept = objects, indices, settings, kept
        self.key, self.first = settings.key_for(name), objects[0]
        self.model = StackEvaluator(objects.part(lambda own: own.target), settings.clock)
        self.method = settings.first_method(self.first.model, self.first.target)
        self.tolerance = settings.tolerance_for(self.first.model)
        self.found = untried(len(indices), kept, self.model.dimension)
        self.methods = np.full(len(indices), method_name(self.method, self.first.target), object)
        self._name = name

    def integrate(self, points: np.ndarray) -> None:
        """``points`` is how many each object has."""
        if self.method.bank_size and self.model.dimension:
            self.settings.clock.stage = self._name
            given = self.objects, self.model, self.indices, points, self.method, self.key, self.kept
            self.found = by_the_engine(*given)
            itinerary = Itinerary(self.first.target, self.method.bank_size, None)
            self.methods[itinerary.is_bridged(self.found)] = BRIDGED
        else:
            self._by_the_integrator()
        log_evidence, error, status = self.found.figures
        whole = Estimate(log_evidence, error, status, self.methods, None, None)
        is_open = falls_short(whole, self.settings, self.tolerance) & (self.methods != "exact")
        for row in np.flatnonzero(is_open).tolist():
            own, figures = self.objects[row], take(self.found.figures, row)
            first = Estimate(*figures, self.methods[row], np.nan, np.nan, target=own.target)
            best = improved(first, own.model, self._key_of(row), self.settings)
            log_evidence[row], error[row], status[row] = best.log_integral, best.error, best.status
            if best.posterior is not None:
                self.methods[row] = best.method
                self._set_samples(
                    row, Samples(best.posterior.positions, best.posterior.log_weights)
                )

    def _key_of(self, row: int) -> Array:
        return numbered_key(self.key, self.indices[row])

    def _set_samples(self, row: int, samples: Samples) -> None:
        own = Samples(*(np.asarray(x, float)[None] for x in samples))
        own = own if own.log_weights.size == self.kept else thinned(own, self.kept)
        self.found.samples.positions[row], self.found.samples.log_weights[row] = take(own, 0)

    def _by_the_integrator(self) -> None:
        """A whole run for each, with as many on the device at once as fit."""
        target, clock = self.first.target, self.settings.clock
        cost = self.method.footprint(target) if target.dimension else target.footprint
        size = min(max(1, working_size() // cost), 64)
        step = Prepared(_integrated, self.method, self.model.targets, self.key)
        for start in clock.track(range(0, len(self.indices), size), self._name):
            if start and clock.is_late:
                break
            rows = np.arange(start, min(start + size, len(self.indices)))
            new = map_chunks(step, (rows, self.indices[rows].astype(np.uint32)), size, least=size)
            overwrite(self.found, rows, new._replace(samples=thinned(new.samples, self.kept)))


def _integrated(
    method: Integrator, targets: Stack[Target], key: Array, rows: Array, indices: Array
) -> Attempt:
    def one(pair: tuple[Array, Array]) -> Any:
        own = integrate(method, targets[pair[0]], method.row_key(key, pair[1]))
        samples = Samples(own.posterior.positions, own.posterior.log_weights)
        return Attempt(
            Figures(own.log_evidence, own.error, own.status), samples, own.invalid_share, False
        )

    return in_turn(one, (rows, indices))
