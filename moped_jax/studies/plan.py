"""All that a study adapts, settled once on pilot realisations and then held fixed."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.shaking import shaken
from moped_jax.base.shared_work import Results
from moped_jax.comparison.checking.fit import best_chi_squared
from moped_jax.comparison.choosing.choose import choose_summaries
from moped_jax.comparison.fiducials import with_compression, with_fitted_fiducials
from moped_jax.comparison.fit_records import BestFit
from moped_jax.comparison.fits.finding import BLOCK, fit_of_batch
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.comparison.verify import verify
from moped_jax.core.problem import Problem, as_problem
from moped_jax.emulation.run import Emulation
from moped_jax.engine.estimate import invalid_share
from moped_jax.engine.target import shaking_limit
from moped_jax.models.likelihood import log_normaliser
from moped_jax.models.named import AnyModel
from moped_jax.noise import Noise
from moped_jax.noise.base import as_noise
from moped_jax.status import Status
from moped_jax.studies.realisations import Realisations, check_simulated
from moped_jax.studies.slow_truth import quick_truth
from moped_jax.studies.truth import Truth, simulate_data

_PILOT_NUMBERS = 2**21
"""The size of the pilots in all. It is fixed, as a study must not depend on the memory."""


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    models: dict[str, AnyModel]
    truth: Truth
    unfitted: Problem
    """The problem of the pilots, before any fiducial is fitted."""
    settings: Settings
    emulation: Emulation
    real: "Plan | None" = None
    """If slow codes are emulated, the plan with the real ones, by which a checkpoint knows it."""
    truth_status: Status = Status.OK

    @functools.cached_property
    def problem(self) -> Problem:
        return with_compression(self.unfitted, self.settings)

    @functools.cached_property
    def plain(self) -> Summaries:
        """The paper's."""
        return Summaries.as_made(self.problem)

    def fitted(self, problem: Problem | None = None) -> Results:
        """The fiducials that were not given, as a vector under ``fitted/i`` for model number i."""
        return {
            f"fitted/{index}": np.asarray(model.prior.flatten(model.fiducial))
            for index, (name, model) in enumerate((problem or self.problem).models.items())
            if model.fiducial is not None and self.models[name].fiducial is None
        }

    def at(self, fitted: Results) -> "Plan":
        """The same study, compressed at these fiducials instead of at new fits."""
        fiducials = {
            name: model.prior.unflatten(jax.device_put(fitted[f"fitted/{index}"]))
            for index, (name, model) in enumerate(self.unfitted.models.items())
            if f"fitted/{index}" in fitted
        }
        return dataclasses.replace(self, unfitted=self.unfitted.with_fiducials(fiducials))

    @functools.cached_property
    def _integrations(self) -> list[Integration]:
        """In the view that stands for the full data, then in the paper's if that is another."""
        best = choose_summaries(self.problem, self.settings)
        both = [best] if best.view is self.plain.view else [best, self.plain]
        return [Integration(summaries, self.settings, self.problem.data) for summaries in both]

    @functools.cached_property
    def _is_truth_unresolved(self) -> bool:
        """The truth need not be among the models, so it has a check like theirs."""
        if float_type() == np.float64 or self.truth.noise is None:
            return False
        shift = _shift_of_truth(self.truth, self.settings.key_for("rounding"))
        return bool(shift > shaking_limit(self.settings.tolerance))

    def run(self, indices: np.ndarray) -> Results:
        best, *others = self._integrations
        views = tuple(integration.summaries.view for integration in self._integrations)
        data = Realisations(self.truth, views, self.settings.key, indices)
        fulls = self.emulation.corrected(verify(best(data), best, data))
        plains = others[0](data) if others else fulls

        assert self.problem.compression is not None
        scale = self.problem.compression.log_scale()
        columns = {f"parameters/{name}": value for name, value in data.parameters.items()}
        for index, (name, full) in enumerate(fulls.items()):
            full = full.flagged(Status.ROUNDING, self._is_truth_unresolved).flagged(
                self.truth_status
            )
            columns[f"full/{index}"] = full.log_integral + data.constant(views[0])
            columns[f"compressed/{index}"] = plains[name].log_integral + scale
            columns[f"error/{index}"] = full.total_error
            columns[f"status/{index}"] = (full.status | plains[name].status).astype(np.int32)
        columns["chi_squared"] = np.full(len(indices), np.nan)
        has_factor = any(model.factor for model in self.problem.models.values())
        if (noise := self.problem.noise) is not None and not has_factor:
            # Rows that were redone on the full data have been put back on this view's scale.
            outside = data.constant(views[0]) - float(log_normaliser(noise))
            columns["chi_squared"] = best_chi_squared(fulls.values(), outside)
        return columns

    @own_arithmetic()
    def best_fit(self, count: int, name: str, floors: np.ndarray | None) -> BestFit:
        """Of the first realisations, on the full data that give the summaries which ``run`` saw."""
        problem, views = self.problem.frozen(), tuple(x.summaries.view for x in self._integrations)

        def blocks() -> Iterator[np.ndarray]:
            for start in range(0, count, BLOCK):
                rows = np.arange(min(BLOCK, count - start))
                data = Realisations(self.truth, views, self.settings.key, start + rows)
                yield data.in_full(rows, views[0], problem.full_view())[0]

        floors = np.full(count, np.nan) if floors is None else floors
        return fit_of_batch(problem, name, blocks(), floors, self.settings.key_for("best fit"))

    def invalid_shares(self) -> dict[str, float]:
        """The share of each prior with zero likelihood. No checkpoint holds it: it is cheap."""
        problem, key = self.problem, self.settings.key_for("invalid share")
        # A mean is NaN whatever the data, and in any view. A likelihood's support may move.
        view = self.plain.view if problem.has_means else problem.full_view()
        rows = np.asarray(problem.data.observe(view))[: 1 if problem.has_means else 16]
        shares = {}
        for name in problem.models:
            targets = (problem.target(name, view, jax.device_put(row)) for row in rows)
            shares[name] = float(np.mean([_invalid_share(target, key) for target in targets]))
        return shares


def make_plan(
    models: dict[str, AnyModel],
    true_model: AnyModel,
    truth: Truth,
    noise: Noise | Mapping[str, Noise] | None,
    compression: str,
    settings: Settings,
    emulation: Emulation,
) -> Plan:
    if not isinstance(compression, str):
        raise TypeError("A study makes its own compression: name it, as in compression='auto'.")
    quick, status = quick_truth(truth, true_model, emulation)
    count = int(np.clip(_PILOT_NUMBERS // truth.size, 32, 1024))
    problem = _of_pilots(models, quick, noise, compression, settings, count)
    emulated = emulation.emulated(problem, with_fitted_fiducials)
    if quick is truth and emulated is problem:
        return Plan(models, truth, problem, settings, emulation)
    real = (
        quick
        if truth.fixed is not None
        else dataclasses.replace(truth, function=emulation.counted(truth.function))
    )
    problem = _of_pilots(models, real, noise, compression, settings, count=2)
    counted = {k: emulation.counted_model(m) for k, m in problem.models.items()}
    direct = Plan(models, real, dataclasses.replace(problem, models=counted), settings, emulation)
    return Plan(models, quick, emulated, settings, emulation, direct, status)


def _of_pilots(
    models: dict[str, AnyModel],
    truth: Truth,
    noise: Any,
    compression: str,
    settings: Settings,
    count: int,
) -> Problem:
    pilots = simulate_data(truth, settings.key_for("pilots"), np.arange(count, dtype=np.uint32))
    check_simulated(np.asarray(pilots))
    problem = as_problem(models, truth.layout.shaped(pilots), noise, compression)
    if problem.noise is not None and problem.noise.simulations:
        raise ValueError(
            "A study needs Gaussian `noise`, to draw from and to compress with. Give "
            "EstimatedNoise the argument likelihood='hartlap'."
        )
    return problem


_invalid_share = compiled(invalid_share)


@compiled
def _shift_of_truth(truth: Truth, key: Array) -> Array:
    """How many sigma the true mean moves with the last digit of every number in it."""
    noise = as_noise(truth.noise)

    def squared(seed: Array) -> Array:
        parameters = truth.parameters(jax.random.fold_in(key, seed))
        shift = shaken(truth.function, seed, parameters) - truth.function(parameters)
        return jnp.sum(noise.whiten(shift) ** 2)

    return jnp.sqrt(jnp.nanmean(jax.lax.map(squared, jnp.arange(8, dtype=jnp.uint32))))
