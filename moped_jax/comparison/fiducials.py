"""Fit the point at which to compress."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.inputs import Parameters, as_key
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.sharpening import highest
from moped_jax.core.problem import Problem, as_problem
from moped_jax.engine.arrays import largest, on_host
from moped_jax.engine.climbing import Peaks
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import BriefEvaluator, compile_for_search
from moped_jax.engine.search import find_modes
from moped_jax.engine.stages import CLIMBS, FIRST, SAMPLES, Stage
from moped_jax.engine.target import Target
from moped_jax.engine.task import Task
from moped_jax.models import LikelihoodModel, Model
from moped_jax.noise import Noise
from moped_jax.priors.joint import Prior

_Model = TypeVar("_Model", Model, LikelihoodModel)
_STAGE = FIRST._replace(least_rounds=4, most_rounds=6)
"""No mode need be counted, so the search is short."""
_QUICK = _STAGE._replace(scan_cost=2**20)
"""Any good fit will do for a compression, which is searched in turn."""
TILE = SAMPLES // 8
_MOST_ROWS = 16
"""How many rows of a batch are tried for one to fit."""


def fit_fiducial(
    model: _Model, data: Any, noise: Noise | Mapping[str, Noise] | None = None, *, key: Array
) -> _Model:
    """The model with its fiducial at the best fit to the full data, or to the first of a batch.

    The best fit is the maximum of the likelihood within the support of the prior. The search scans
    the prior, and climbs from many starts. Where the maximum lies on a bound, the fiducial is just
    inside it, with a ln L that is lower by less than 0.00001.
    """
    problem, key = as_problem({"model": model}, data, noise), as_key(key)
    if not problem.models["model"].prior.dimension:
        return model.with_fiducial({})
    target = _target(problem, "model", 0)
    peaks = searched_peaks(target, key)
    if not np.isfinite(peaks.log_density).any():
        raise _nothing_to_fit("model")
    position = highest(target, peaks.position[largest(peaks.log_density, CLIMBS)])
    return model.with_fiducial(_parameters(target.prior, position.astype(float_type())))


def with_fitted_fiducials(problem: Problem, key: Array) -> Problem:
    """Fit those that are missing. A linear model is compressed alike at any point."""
    missing = [k for k, m in problem.models.items() if m.fiducial is None and not m.is_linear]

    def must_wait(name: str) -> bool:
        is_searched = problem.models[name].prior.dimension > 0
        return is_searched and compile_for_search(_target(problem, name, 0), TILE, is_brief=True)

    missing.sort(key=must_wait)
    return problem.with_fiducials({name: _fit(problem, name, key) for name in missing})


def with_compression(problem: Problem, settings: Settings) -> Problem:
    """With the user's compression, or else the paper's."""
    if problem.compression is not None:
        return problem
    return with_fitted_fiducials(problem, settings.key_for("fiducials")).compressed()


def _fit(problem: Problem, name: str, key: Array) -> Parameters:
    """The posterior's highest peak, for the first data set that the model can give."""
    if not problem.models[name].prior.dimension:
        return {}
    has_rows = problem.is_batch and not problem.has_means  # a mean can give any data
    for row in range(min(len(problem.data.values), _MOST_ROWS) if has_rows else 1):
        peaks = searched_peaks(target := _target(problem, name, row), key, _QUICK)
        position = peaks.position[peaks.log_density.argmax()]
        parameters = _parameters(target.prior, position.astype(float_type()))
        if np.isfinite(peaks.log_density).any():
            return parameters
    if problem.checks_scores and _at_centre(target) == -np.inf:
        return parameters  # the prior's centre, as any point will do for scores that will fail
    raise _nothing_to_fit(name)


def _target(problem: Problem, name: str, row: int) -> Target:
    view = problem.full_view()
    return problem.target(name, view, problem.data.row(row).observe(view))


def _nothing_to_fit(name: str) -> ValueError:
    return ValueError(
        f"The likelihood of {name!r} is NaN or zero at every point tried in its prior, so no "
        "fiducial can be fitted. Check the model and the data, or give a `fiducial`."
    )


@compiled
def _at_centre(target: Target) -> Array:
    return target.raw_log_likelihood(jnp.zeros(target.dimension))


@on_host()
def searched_peaks(target: Target, key: Array, stage: Stage = _STAGE) -> Peaks:
    model = BriefEvaluator(target, tile=TILE)
    return find_modes(Task.plain(model, stage, 4 * TILE, 1.0), Dice.of(key, np)).modes.peaks


_parameters: Any = compiled(Prior.__call__)
