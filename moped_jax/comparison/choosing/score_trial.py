"""Decide whether the quadratic form of score compression may stand for a batch's likelihood."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.chunks import bounded_map
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.views import View
from moped_jax.core.problem import Problem
from moped_jax.engine.batches.rows import choose_pilots
from moped_jax.engine.target import Target

_INTEGRATED = 4
"""How many unlike rows are integrated both ways, which shows modes that the quadratic lacks."""
_PROBES = 4
"""At how many draws from each of those posteriors every row's two likelihoods are compared."""


def scores_if_right(problem: Problem, settings: Settings) -> Summaries:
    """The scores, with each row's error, if they pass both tests; else the full likelihood."""
    scores = Summaries.as_made(problem, checked=True)
    full = Summaries.full(problem, "ln L is not quadratic in the parameters", checked=True)
    view, data = scores.view, problem.data.values
    quick = dataclasses.replace(settings, method=None)
    observed = problem.data.observe(view)

    def gaps(name: str, positions: np.ndarray, rows: slice) -> np.ndarray:
        target, exact = problem.target(name, view, observed[0]), problem.models[name].function
        return np.asarray(_gaps(view, target, exact, positions, data[rows], observed[rows]))

    tolerances = {name: settings.tolerance_for(model) for name, model in problem.models.items()}
    draws: dict[str, list[np.ndarray]] = {name: [] for name in problem.models}
    for row in choose_pilots(np.asarray(observed))[:_INTEGRATED]:
        one = problem.data.row(row)
        exact = Integration(full, quick)(one)
        for name, estimate in exact.items():
            positions = np.asarray(estimate.draws)
            draws[name].append(positions[:: len(positions) // _PROBES])
            if (
                estimate.status
                or not gaps(name, positions, slice(row, row + 1)) <= tolerances[name]
            ):
                return full
        for name, rough in Integration(scores, quick)(one).items():
            shift = exact[name].log_integral - rough.log_integral - float(one.constant(view))
            if not abs(shift) <= tolerances[name] + 3 * np.hypot(exact[name].error, rough.error):
                return full

    errors = {name: gaps(name, np.concatenate(draws[name]), slice(None)) for name in draws}
    passed = all(errors[name].max() <= tolerances[name] for name in errors)
    return dataclasses.replace(scores, errors=errors) if passed else full


@compiled
def _gaps(
    view: View, target: Target, exact: Snapshot, positions: Any, data: Array, observed: Array
) -> Array:
    """For each row, the root mean square of ln L(full) - ln L(scores) over the positions."""

    def for_row(pair: tuple[Array, Array]) -> Array:
        row, scores = pair

        def gap(z: Array) -> Array:
            parameters = target.prior(z)
            return exact(parameters, row) - target.likelihood.of_data(parameters, scores)

        return jnp.sqrt(
            jnp.mean((bounded_map(gap, positions, exact.footprint) - view.constant(row)) ** 2)
        )

    return jax.lax.map(for_row, (data, observed))
