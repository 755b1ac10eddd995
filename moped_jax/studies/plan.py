"""All that a study adapts, settled once on pilot realisations and then held fixed."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.comparison.batch import BatchIntegrator
from moped_jax.comparison.chunks import map_chunks
from moped_jax.comparison.fiducials import with_fiducials
from moped_jax.comparison.run import choose_checked, leaking_rows, with_rounding
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.solving import Choice, batch_integrators
from moped_jax.compiling import compiled
from moped_jax.compression.linear import Compression, log_coefficient_scale
from moped_jax.compression.views import over_rows
from moped_jax.inputs import float_type
from moped_jax.integrators.base import WORKING_SIZE
from moped_jax.integrators.run import invalid_share
from moped_jax.models import AnyModel, with_fiducial
from moped_jax.noise import Noise
from moped_jax.prepared import required
from moped_jax.problem import AnyCompression, Problem, pose, target_of, view_of
from moped_jax.shaking import shaken
from moped_jax.status import Status
from moped_jax.studies.truth import Truth, complete_observed, simulate_data, simulate_observed

Columns = dict[str, np.ndarray]
"""Results with one row for each realisation, under keys such as ``"full/0"``."""


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    models: dict[str, AnyModel]
    truth: Truth
    posed: Problem
    """The problem of the pilots, before any fiducial is fitted."""
    compression: str
    settings: Settings

    @functools.cached_property
    def problem(self) -> Problem:
        return with_fiducials(self.posed, self.settings.key_for("fiducials"))

    @functools.cached_property
    def start(self) -> AnyCompression:
        return self.problem.compressed()

    def fitted(self, problem: Problem | None = None) -> Columns:
        """The fiducials that were not given, as a vector under ``fitted/i`` for model number i."""
        return {
            f"fitted/{index}": np.asarray(model.prior.flatten(model.fiducial))
            for index, (name, model) in enumerate((problem or self.problem).models.items())
            if model.fiducial is not None and self.models[name].fiducial is None
        }

    def at(self, fitted: Columns) -> "Plan":
        """The same study, compressed at these fiducials instead of at new fits."""
        given, models = dict(self.posed.given), dict(self.posed.models)
        for index, (name, model) in enumerate(self.posed.models.items()):
            if (vector := fitted.get(f"fitted/{index}")) is not None:
                fiducial = model.prior.unflatten(jax.device_put(vector))
                given[name] = with_fiducial(given[name], fiducial)
                models[name] = dataclasses.replace(model, fiducial=fiducial)
        posed = dataclasses.replace(self.posed, given=given, models=models)
        return Plan(self.models, self.truth, posed, self.compression, self.settings)

    @functools.cached_property
    def _choices(self) -> tuple[list[Choice], dict[str, np.ndarray]]:
        """The view that stands for the full data, then the paper's if that is another."""
        plain = Choice(view_of(self.start), self.start)
        if self.compression == "none":
            return [Choice(self.problem.full_view()), plain], {}
        if self.compression != "auto":
            return [plain], {}
        _, choice, _, errors = choose_checked(self.problem, self.start, self.settings)
        return [choice] if choice.view is plain.view else [choice, plain], errors

    def _integrators_in(self, choice: Choice) -> dict[str, BatchIntegrator]:
        pilots = np.asarray(self.problem.observe(choice.view))
        return batch_integrators(choice, self.problem.models, pilots, self.settings)

    @functools.cached_property
    def _integrators(self) -> list[dict[str, BatchIntegrator]]:
        return [self._integrators_in(choice) for choice in self._choices[0]]

    @functools.cached_property
    def _in_full(self) -> dict[str, BatchIntegrator]:
        return self._integrators_in(Choice(self.problem.full_view()))

    @functools.cached_property
    def _is_truth_unresolved(self) -> bool:
        """The truth need not be among the models, so it has a check like theirs."""
        if float_type() == np.float64 or self.truth.noise is None:
            return False
        shift = _rounding_of(self.truth, self.settings.key_for("rounding"))
        return bool(shift > 4 * (self.settings.tolerance or 0.025))

    def run(self, indices: np.ndarray) -> Columns:
        choices, score_errors = self._choices
        indices = indices.astype(np.uint32)
        views = tuple(choice.view for choice in choices)
        simulate = functools.partial(simulate_observed, self.truth, views, self.settings.key)
        size = int(np.clip(WORKING_SIZE // self.truth.size, 1, 4096))
        parameters, observed, constant = map_chunks(simulate, (indices,), size)
        _check_finite(observed[0])

        estimates = [
            {name: integrate(rows, indices) for name, integrate in integrators.items()}
            for rows, integrators in zip(observed, self._integrators, strict=True)
        ]
        if len(rows := leaking_rows(self.problem.models, estimates[0], self.settings)):
            complete = functools.partial(
                complete_observed, self.truth, views[0], self.problem.full_view(), self.settings.key
            )
            whole, constant[rows] = map_chunks(complete, (indices[rows], observed[0][rows]), 16)
            for name, integrate in self._in_full.items():
                estimates[0][name].overwrite(rows, integrate(whole, indices[rows]))

        scale = log_coefficient_scale(self.start) if isinstance(self.start, Compression) else 0.0
        columns = {f"parameters/{name}": value for name, value in parameters.items()}
        fulls = with_rounding(self.problem, choices[0], estimates[0], self.settings)
        for index, (name, full) in enumerate(fulls.items()):
            full = full.flagged(Status.ROUNDING, self._is_truth_unresolved)
            plain = estimates[-1][name]
            leak = np.maximum(full.compression_error, np.max(score_errors.get(name, 0.0)))
            columns[f"full/{index}"] = full.log_integral + constant
            columns[f"compressed/{index}"] = plain.log_integral + scale
            columns[f"error/{index}"] = np.hypot(full.error, leak)
            columns[f"status/{index}"] = (full.status | plain.status).astype(np.int32)
        return columns

    def invalid_shares(self) -> dict[str, float]:
        """The share of each prior with zero likelihood. No checkpoint holds it: it is cheap."""
        problem, key = self.problem, self.settings.key_for("invalid share")
        assert problem.data is not None
        # A mean is NaN whatever the data, and in any view. A likelihood's support may move.
        view = view_of(self.start) if problem.is_gaussian else problem.full_view()
        rows = np.asarray(over_rows(view.observe, problem.data))[: 1 if problem.is_gaussian else 16]
        shares = {}
        for name, model in problem.models.items():
            targets = (target_of(view, name, model, jax.device_put(row)) for row in rows)
            shares[name] = float(np.mean([_invalid_share(target, key) for target in targets]))
        return shares


def make_plan(
    models: dict[str, AnyModel],
    truth: Truth,
    noise: Noise | None,
    compression: str,
    settings: Settings,
) -> Plan:
    count = int(np.clip(WORKING_SIZE // truth.size, 32, 1024))
    pilots = simulate_data(truth, settings.key_for("pilots"), np.arange(count, dtype=np.uint32))
    _check_finite(np.asarray(pilots))
    if not isinstance(compression, str):
        raise TypeError("A study makes its own compression: name it, as in compression='auto'.")
    problem, _ = pose(models, pilots, noise, compression, ("auto", "moped", "score", "none"))
    if problem.noise is not None and problem.noise.simulations:
        raise ValueError(
            "A study needs Gaussian `noise`, to draw from and to compress with. Give "
            "EstimatedNoise the argument likelihood='hartlap'."
        )
    return Plan(models, truth, problem, compression, settings)


_invalid_share = compiled(invalid_share)


@compiled
def _rounding_of(truth: Truth, key: Array) -> Array:
    """How many sigma the true mean moves with the last digit of every number in it."""
    noise = required(truth.noise)

    def squared(seed: Array) -> Array:
        parameters = truth.parameters(jax.random.fold_in(key, seed))
        shift = shaken(truth.function, seed, parameters) - truth.function(parameters)
        return jnp.sum(noise.whiten(shift) ** 2)

    return jnp.sqrt(jnp.nanmean(jax.lax.map(squared, jnp.arange(8, dtype=jnp.uint32))))


def _check_finite(rows: np.ndarray) -> None:
    if not np.isfinite(rows).all():
        raise ValueError(
            "The true model gives NaN or infinite data. Check `parameters`, or narrow its prior "
            "to where it is defined."
        )
