"""All that a study adapts, settled once on pilot realisations and then held fixed."""

import functools

import jax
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
from moped_jax.integrators.base import WORKING_SIZE, Target
from moped_jax.integrators.run import invalid_share
from moped_jax.models import Models
from moped_jax.noise import Noise
from moped_jax.problem import pose, target_of, view_of
from moped_jax.studies.truth import Truth, complete_observed, simulate_data, simulate_observed

Columns = dict[str, np.ndarray]
"""Results with one row for each realisation, under keys such as ``"full/0"``."""


class Plan:
    def __init__(
        self,
        models: Models,
        truth: Truth,
        noise: Noise | None,
        compression: str,
        settings: Settings,
    ):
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
        problem = with_fiducials(problem, settings.key_for("fiducials"))
        self.problem, self.truth, self.settings = problem, truth, settings
        self.start = problem.compressed()
        self.compression = compression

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

    def signature(self) -> np.ndarray:
        """Numbers that change with the truth, the noise, or any model, prior or fiducial."""
        problem, view = self.problem, self.problem.full_view()
        observed = over_rows(view.observe, problem.first)
        parts = [over_rows(view_of(self.start).observe, problem.first), problem.first[:256]]
        parts += [np.sum(np.square(np.asarray(problem.data)), 1)]
        parts += self.truth.parameters(self.settings.key).values()
        for name, model in problem.models.items():
            parts += _probe(target_of(view, name, model, observed))
        return np.concatenate([np.asarray(part, float).ravel() for part in parts])


_invalid_share = compiled(invalid_share)


@compiled
def _probe(target: Target) -> list[Array]:
    positions = jax.random.normal(jax.random.key(0), (256, target.dimension))
    parameters = jax.vmap(target.prior)(positions[:4])
    return [target.map(target.log_likelihood, positions), *parameters.values()]


def _check_finite(rows: np.ndarray) -> None:
    if not np.isfinite(rows).all():
        raise ValueError(
            "The true model gives NaN or infinite data. Check `parameters`, or narrow its prior "
            "to where it is defined."
        )
