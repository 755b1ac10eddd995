"""From a posed problem to estimates: pick the view of the data, and integrate in it."""

import dataclasses
import functools
from typing import Any

import numpy as np

from moped_jax.comparison.chunks import map_chunks
from moped_jax.comparison.fiducials import with_fiducials
from moped_jax.comparison.leakage import holds, reweighted
from moped_jax.comparison.refinement import choose_for_batch, solve_checked
from moped_jax.comparison.scores import choose_scores
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.single import Estimate
from moped_jax.comparison.solving import Choice, batch_integrators, solve
from moped_jax.comparison.unfolding import confirmed
from moped_jax.compression.linear import Compression, padded
from moped_jax.compression.score import ScoreCompression
from moped_jax.compression.views import Projection, over_rows
from moped_jax.posterior import Posterior
from moped_jax.prepared import Prepared
from moped_jax.problem import AnyCompression, Problem, view_of
from moped_jax.pure import full_scale
from moped_jax.rounding import is_model_unresolved, rounding_error
from moped_jax.status import Status


@dataclasses.dataclass(frozen=True)
class Run:
    """One pass through a problem. What costs n^2 for each row waits until it is asked for."""

    problem: Problem
    settings: Settings
    choice: Choice
    estimates: dict[str, Estimate]
    start: AnyCompression | None
    """The compression before any refinement, if one was made."""
    _posteriors: dict[str, Posterior] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def constant(self) -> np.ndarray | None:
        """What puts the estimates on the scale of the full data, if they have one."""
        constant = full_scale(self.problem, self.choice.view, self.choice.compression)
        return None if constant is None else np.asarray(constant, float)

    def posterior(self, name: str) -> Posterior:
        """For one data set. After refinement, the weights need the full model at every sample."""
        posterior, model = self.estimates[name].posterior, self.problem.models[name]
        assert posterior is not None
        if self.choice.fit_view is None or model.is_linear or not model.prior.dimension:
            return posterior
        if name not in self._posteriors:
            assert isinstance(self.choice.view, Projection)
            self._posteriors[name] = reweighted(self.choice.view, model, posterior)
        return self._posteriors[name]

    @functools.cached_property
    def unchecked(self) -> "Run":
        """The same problem by the paper's method: in the starting compression, as it is."""
        if self.choice.compression is not None and not self.choice.checked:
            return self
        problem = with_fiducials(self.problem, self.settings.key_for("fiducials"))
        start = self.start or problem.compressed()
        # Padded like the refined view, it runs on the code already compiled for that.
        pad = self.choice.fit_view is not None
        view = (
            padded(start.projection) if pad and isinstance(start, Compression) else view_of(start)
        )
        choice = Choice(view, start)
        return _integrate(problem, self.settings, choice, start)


def run(problem: Problem, compression: Any, settings: Settings) -> Run:
    """Integrate as ``compare`` was asked to."""
    if compression == "none":
        return _integrate(problem, settings, Choice(problem.full_view()), None)
    if compression == "auto":
        return run_checked(problem, None, settings)
    if compression in ("moped", "score"):
        problem = with_fiducials(problem, settings.key_for("fiducials"))
        compression = problem.compressed()
    return _integrate(problem, settings, Choice(view_of(compression), compression), compression)


def run_checked(problem: Problem, start: AnyCompression | None, settings: Settings) -> Run:
    """Evidences of the full data, from ``start`` or the paper's compression where that serves."""
    assert problem.data is not None
    choice: Choice | None
    if problem.data.ndim == 2:
        problem, choice, start, errors = choose_checked(problem, start, settings)
        result = _integrate(problem, settings, choice, start)
        for name, error in errors.items():
            result.estimates[name].compression_error[:] = error
        _redo_leaking_rows(result)
        return result

    problem, choice, start = _obvious_choice(problem, start, settings)
    if choice is None and isinstance(start, Compression):
        choice, estimates = solve_checked(problem, start, settings)
        return Run(
            problem, settings, choice, with_rounding(problem, choice, estimates, settings), start
        )
    reason = "for one data set, that costs no more than checking the scores would"
    choice = choice or Choice(problem.full_view(), reason=reason, checked=True)
    return _integrate(problem, settings, choice, start)


def choose_checked(
    problem: Problem, start: AnyCompression | None, settings: Settings
) -> tuple[Problem, Choice, AnyCompression | None, dict[str, np.ndarray]]:
    """For a batch: the problem with its fiducials, a view that passes, the compression that it
    started from, and any errors by row that the check has already measured."""
    problem, choice, start = _obvious_choice(problem, start, settings)
    if choice is not None:
        return problem, choice, start, {}
    if isinstance(start, Compression):
        return problem, choose_for_batch(problem, start, settings), start, {}
    problem = with_fiducials(problem, settings.key_for("fiducials"))
    start = start or problem.compressed()
    assert isinstance(start, ScoreCompression)
    choice, errors = choose_scores(problem, start, settings)
    return problem, choice, start, errors


def _obvious_choice(
    problem: Problem, start: AnyCompression | None, settings: Settings
) -> tuple[Problem, Choice | None, AnyCompression | None]:
    """Make the MOPED compression if none is given, and settle the cases that need no check."""
    if not problem.is_gaussian:
        return problem, None, start
    if problem.noise is not None and problem.noise.simulations is not None:
        reason = "the Sellentin-Heavens likelihood does not compress"
        return problem, Choice(problem.full_view(), reason=reason), None
    if start is None:
        problem = with_fiducials(problem, settings.key_for("fiducials"))
        start = problem.compressed()
    linear = [model for model in problem.models.values() if model.is_linear]
    if not all(holds(view_of(start), model) for model in linear):
        reason = "over these priors, the linear parameters are too nearly degenerate to compress"
        return problem, Choice(problem.full_view(), reason=reason, checked=True), start
    exact = len(linear) == len(problem.models)
    return problem, Choice(view_of(start), start, checked=True) if exact else None, start


def _integrate(
    problem: Problem, settings: Settings, choice: Choice, start: AnyCompression | None
) -> Run:
    observed = problem.observe(choice.view, choice.compression)
    estimates = solve(choice, problem.models, observed, settings)
    return Run(
        problem, settings, choice, with_rounding(problem, choice, estimates, settings), start
    )


def with_rounding(
    problem: Problem, choice: Choice, estimates: dict[str, Estimate], settings: Settings
) -> dict[str, Estimate]:
    in_data = np.asarray(rounding_error(problem.noise, problem.data, choice.view))
    points = 0 if problem.data is None else problem.data.shape[-1]
    flagged = {}
    for name, first in estimates.items():
        estimate = confirmed(first, problem, name, choice, settings)
        unresolved = is_model_unresolved(
            problem, name, choice.view, choice.compression, estimate.draws, settings.tolerance
        )
        size = np.maximum(np.abs(np.nan_to_num(estimate.log_integral, neginf=0)), points)
        rounding = in_data + np.finfo(in_data.dtype).eps * size
        flagged[name] = estimate.flagged(
            Status.ROUNDING, (rounding > settings.goal(problem.models[name])) | bool(unresolved)
        )
    return flagged


def leaking_rows(
    models: dict[str, Prepared], estimates: dict[str, Estimate], settings: Settings
) -> np.ndarray:
    """The rows of a batch that its summaries serve too badly, so that they need the full data."""
    leaking = [e.compression_error > settings.goal(models[name]) for name, e in estimates.items()]
    return np.flatnonzero(np.any(leaking, 0))


def _redo_leaking_rows(batch: Run) -> None:
    problem, settings = batch.problem, batch.settings
    if not len(rows := leaking_rows(problem.models, batch.estimates, settings)):
        return
    full, data = Choice(problem.full_view()), np.asarray(problem.data)[rows]

    def apply(method: Any) -> np.ndarray:
        return map_chunks(functools.partial(over_rows, method), (data,), 16)

    observed = apply(full.view.observe)
    shift = apply(full.view.constant).astype(float) - apply(batch.choice.view.constant)
    for name, integrate in batch_integrators(full, problem.models, observed, settings).items():
        batch.estimates[name].overwrite(rows, integrate(observed, rows), shift)


def row_of(batch: Run, row: int) -> Run:
    """One row of a batch, integrated on its own in the same manner."""
    assert batch.problem.data is not None
    problem = dataclasses.replace(batch.problem, data=batch.problem.data[row])
    settings = dataclasses.replace(batch.settings, key=batch.settings.key_for(f"row {row}"))
    if batch.choice.checked:
        return run_checked(problem, batch.start, settings)
    return _integrate(problem, settings, batch.choice, batch.start)
