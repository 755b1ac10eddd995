"""Fit the point at which to compress."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.inputs import Parameters, as_key
from moped_jax.base.qmc import shifts_for
from moped_jax.comparison.settings import Settings
from moped_jax.core.problem import Problem, as_problem
from moped_jax.integrators.base import Target
from moped_jax.integrators.modes.search import find_modes
from moped_jax.models import LikelihoodModel, Model
from moped_jax.noise import Noise

_Model = TypeVar("_Model", Model, LikelihoodModel)


def fit_fiducial(
    model: _Model, data: Any, noise: Noise | Mapping[str, Noise] | None = None, *, key: Array
) -> _Model:
    """The model with its fiducial at the best fit to the full data, or to the first of a batch.

    The fit scans the prior, then climbs from many starts by Fisher scoring. It finds the mode of
    the posterior in the coordinates where the prior is normal, which lies inside the support.
    """
    problem = as_problem({"model": model}, data, noise)
    return model.with_fiducial(_fit(problem, "model", as_key(key)))


def with_fitted_fiducials(problem: Problem, key: Array) -> Problem:
    """Fit those that are missing. A linear model is compressed alike at any point."""
    missing = [k for k, m in problem.models.items() if m.fiducial is None and not m.is_linear]
    return problem.with_fiducials({name: _fit(problem, name, key) for name in missing})


def with_compression(problem: Problem, settings: Settings) -> Problem:
    """With the user's compression, or else the paper's."""
    if problem.compression is not None:
        return problem
    return with_fitted_fiducials(problem, settings.key_for("fiducials")).compressed()


def _fit(problem: Problem, name: str, key: Array) -> Parameters:
    if not problem.models[name].prior.dimension:
        return {}
    view = problem.full_view()
    parameters, height = _highest_peak(
        problem.target(name, view, problem.data.row(0).observe(view)), key
    )
    if not np.isfinite(height):
        raise ValueError(
            f"The likelihood of {name!r} is NaN or zero at every point tried in its prior, so no "
            "fiducial can be fitted. Check the model and the data, or give a `fiducial`."
        )
    return parameters


@compiled
def _highest_peak(target: Target, key: Array) -> tuple[Parameters, Array]:
    # Any good fit will do, so the search is short and no mode need be counted.
    shifts = shifts_for(key, 1, target.dimension)[0]
    peaks = find_modes(target, shifts, 1024, tolerance=1.0, starts=8, rounds=(6, 8)).peaks
    return target.prior(peaks.position[jnp.argmax(peaks.log_density)]), jnp.max(peaks.log_density)
