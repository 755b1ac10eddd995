"""Fit the point at which to compress."""

import dataclasses
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.compiling import compiled
from moped_jax.compression.views import over_rows
from moped_jax.inputs import as_key
from moped_jax.integrators.base import Target
from moped_jax.integrators.modes import find_modes
from moped_jax.integrators.qmc import shifts_for
from moped_jax.models import LikelihoodModel, Model, with_fiducial
from moped_jax.noise import Noise
from moped_jax.priors import Parameters
from moped_jax.problem import Problem, pose, target_of

_Model = TypeVar("_Model", Model, LikelihoodModel)


def fit_fiducial(model: _Model, data: Any, noise: Noise | None = None, *, key: Array) -> _Model:
    """The model with its fiducial at the best fit to the full data, or to the first of a batch.

    The fit scans the prior, then climbs from many starts by Fisher scoring. It finds the mode of
    the posterior in the coordinates where the prior is normal, which lies inside the support.
    """
    problem, _ = pose({"model": model}, data, noise, None, (None,))
    return with_fiducial(model, _fit(problem, "model", as_key(key)))


def with_fiducials(problem: Problem, key: Array) -> Problem:
    """Fit the fiducials that are missing. A linear model is compressed alike at any point."""
    given, models = dict(problem.given), dict(problem.models)
    for name, model in models.items():
        if model.fiducial is None and not model.is_linear:
            fiducial = _fit(problem, name, key)
            given[name] = with_fiducial(given[name], fiducial)
            models[name] = dataclasses.replace(model, fiducial=fiducial)
    return dataclasses.replace(problem, given=given, models=models)


def _fit(problem: Problem, name: str, key: Array) -> Parameters:
    if not problem.models[name].prior.dimension:
        return {}
    view = problem.full_view()
    observed = over_rows(view.observe, problem.first)
    parameters, height = _best_fit(target_of(view, name, problem.models[name], observed), key)
    if not np.isfinite(height):
        raise ValueError(
            f"The likelihood of {name!r} is NaN or zero at every point tried in its prior, so no "
            "fiducial can be fitted. Check the model and the data, or give a `fiducial`."
        )
    return parameters


@compiled
def _best_fit(target: Target, key: Array) -> tuple[Parameters, Array]:
    # Any good fit will do, so the search is short and no mode need be counted.
    shifts = shifts_for(key, 1, target.dimension)[0]
    peaks = find_modes(target, shifts, 1024, tolerance=1.0, starts=8, rounds=(6, 8)).peaks
    return target.prior(peaks.position[jnp.argmax(peaks.log_density)]), jnp.max(peaks.log_density)
