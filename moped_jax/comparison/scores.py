"""Decide whether the quadratic form of score compression may stand for a batch's likelihood."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.comparison.batch import choose_pilots
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.solving import Choice, solve
from moped_jax.compiling import compiled
from moped_jax.compression.expansion import Scores
from moped_jax.compression.score import ScoreCompression
from moped_jax.compression.views import Unchanged, over_rows
from moped_jax.integrators.base import Target
from moped_jax.problem import Problem, target_of
from moped_jax.tracing import Snapshot

_INTEGRATED = 4
_PROBES = 4


def choose_scores(
    problem: Problem, compression: ScoreCompression, settings: Settings
) -> tuple[Choice, dict[str, np.ndarray]]:
    """The scores, with each row's error, if they pass two tests; else the full likelihood.

    A few unlike rows are integrated both ways, which shows modes that the quadratic lacks. Then
    every row's two likelihoods are compared at draws from those posteriors.
    """
    assert problem.data is not None
    view, data = compression.view, problem.data
    full = Choice(Unchanged(), reason="ln L is not quadratic in the parameters", checked=True)
    choice = Choice(view, compression, checked=True)
    quick = dataclasses.replace(settings, method=None)
    observed = problem.observe(view)
    draws: dict[str, list[np.ndarray]] = {name: [] for name in problem.models}
    for row in choose_pilots(np.asarray(observed))[:_INTEGRATED]:
        exact = solve(full, problem.models, data[row], quick)
        for name, model in problem.models.items():
            positions = np.asarray(exact[name].draws)
            draws[name].append(positions[:: len(positions) // _PROBES])
            target = target_of(view, name, model, observed[row])
            gap = _gaps(
                view, target, model.function, positions, data[row][None], observed[row][None]
            )
            if exact[name].status or not gap[0] <= settings.goal(model):
                return full, {}
        quadratic = solve(choice, problem.models, observed[row], quick)
        constant = float(over_rows(view.constant, data[row]))
        for name, model in problem.models.items():
            shift = exact[name].log_integral - quadratic[name].log_integral - constant
            allowed = settings.goal(model) + 3 * np.hypot(exact[name].error, quadratic[name].error)
            if not abs(shift) <= allowed:
                return full, {}

    errors = {}
    for name, model in problem.models.items():
        target = target_of(view, name, model, observed[0])
        positions = np.concatenate(draws[name])
        errors[name] = np.asarray(_gaps(view, target, model.function, positions, data, observed))
        if not errors[name].max() <= settings.goal(model):
            return full, {}
    return choice, errors


@compiled
def _gaps(
    view: Scores, target: Target, exact: Snapshot, positions: Any, data: Array, observed: Array
) -> Array:
    """For each row, the root mean square of ln L(full) - ln L(scores) over the positions."""

    def for_row(pair: tuple[Array, Array]) -> Array:
        row, scores = pair

        def gap(z: Array) -> Array:
            parameters = target.prior(z)
            return exact(parameters, row) - target.likelihood(parameters, scores)

        return jnp.sqrt(jnp.mean((jax.vmap(gap)(positions) - view.constant(row)) ** 2))

    return jax.lax.map(for_row, (data, observed))
