"""Integrate every model in one view of the data, with no questions asked about that view."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from moped_jax.comparison.batch import BatchIntegrator, choose_pilots
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.single import DRAWS, Estimate, improve, run_once, summarised
from moped_jax.compiling import compile_together
from moped_jax.compression.views import Projection, View
from moped_jax.integrators.base import Target
from moped_jax.prepared import Prepared
from moped_jax.problem import AnyCompression, target_of


@dataclasses.dataclass(frozen=True)
class Choice:
    """The view in which to integrate, and how it came about."""

    view: View
    compression: AnyCompression | None = None
    """What the view is made of. None for the full data."""
    reason: str = ""
    """Why the full data are used, if that was not asked for."""
    checked: bool = False
    fit_view: Projection | None = None
    """The view less any direction taken from the data, which would bias the goodness of fit."""


def solve(
    choice: Choice, models: dict[str, Prepared], observed: Array, settings: Settings
) -> dict[str, Estimate]:
    if observed.ndim == 2:
        rows = np.asarray(observed)
        integrators = batch_integrators(choice, models, rows, settings)
        return {name: run(rows, np.arange(len(rows))) for name, run in integrators.items()}
    return {
        name: improve(first, models[name], target, settings.key_for(name), settings)
        for name, target, first in first_estimates(choice.view, models, observed, settings)
    }


def first_estimates(
    view: View, models: dict[str, Prepared], observed: Array, settings: Settings
) -> Iterator[tuple[str, Target, Estimate]]:
    """For one data set, each model in turn by the cheapest integrator that could serve."""
    calls = {}
    for name, model in models.items():
        target = target_of(view, name, model, observed)
        calls[name] = settings.first_method(model, target), target, settings.key_for(name)
    compile_together(summarised, [(*call, DRAWS) for call in calls.values()])
    for name in settings.track(list(models), "models"):
        yield name, calls[name][1], run_once(*calls[name])


def batch_integrators(
    choice: Choice, models: dict[str, Prepared], observed: Any, settings: Settings
) -> dict[str, BatchIntegrator]:
    pilots = observed[choose_pilots(observed)]
    return {
        name: BatchIntegrator(choice.view, name, model, pilots, settings, choice.checked)
        for name, model in models.items()
    }
