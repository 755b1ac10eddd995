"""Check MOPED against the full data, and enlarge it until it passes or give it up.

For one data set, the direction of its own discarded part, e, joins the summaries. The likelihood
then lies above the full one everywhere, by the factor exp(|r|^2 / 2) for what of the model is still
outside. So no better fit can hide from it, and posterior draws give the correction as a mean of
numbers between 0 and 1.

A batch has no single e. There the leak |r|^2 must be small wherever any row's posterior has
mass, which does not depend on e. That posterior, being valid for the summaries, covers the truth.
"""

import dataclasses

import jax
import numpy as np
from jax import Array

from moped_jax.comparison.batch import choose_pilots
from moped_jax.comparison.leakage import leading_directions, residuals
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.single import DRAWS, Estimate, improve
from moped_jax.comparison.solving import Choice, batch_integrators, first_estimates, solve
from moped_jax.compression.linear import Compression, extended, padded
from moped_jax.compression.views import Projection, over_rows
from moped_jax.integrators.bank import pooled_draws
from moped_jax.prepared import Prepared
from moped_jax.problem import Problem
from moped_jax.status import Status

ROUNDS = 4
_FEW_POINTS = 32
_CHEAP_POINTS = 512
_GIVING_UP = "no small set of summaries holds these models"


def solve_checked(
    problem: Problem, compression: Compression, settings: Settings
) -> tuple[Choice, dict[str, Estimate]]:
    """Evidences of the full data for one data set, from as few summaries as give them."""
    data, leak = problem.first, np.inf
    for _ in range(ROUNDS):
        choice = _with_residual(compression, data)
        estimates, missed = _attempt(choice, problem.models, data, settings)
        if missed is None:
            return choice, estimates
        before, leak = leak, np.median(np.sum(missed**2, 1))
        # The posterior has only moved to the next gap, and so few points are cheap to use whole.
        # Nor is it worth searching among many modes again for each new set of summaries.
        rugged = any(e.status & Status.MODES_UNCERTAIN for e in estimates.values())
        if (rugged or leak > max(before / 2, 2)) and len(data) <= _CHEAP_POINTS:
            break
        aim = min(map(settings.goal, problem.models.values())) / 4
        directions, left = leading_directions(missed, aim, _room(compression))
        if left > 0.2 or not len(directions):
            break
        compression = extended(compression, directions, "added")
    choice = Choice(problem.full_view(), reason=_GIVING_UP, checked=True)
    return choice, solve(choice, problem.models, problem.observe(choice.view), settings)


def choose_for_batch(problem: Problem, compression: Compression, settings: Settings) -> Choice:
    """The smallest view in which the posteriors of a batch leak next to nothing."""
    assert problem.data is not None
    if len(problem.first) <= _FEW_POINTS:
        reason = "a bank handles so few points as fast as their summaries"
        return Choice(problem.full_view(), reason=reason, checked=True)
    sample = problem.data if len(problem.data) <= 4096 else _spread(problem.data)
    observed = np.asarray(over_rows(padded(compression.projection).observe, sample))
    centre, pilots = _centre_and_rows(sample, choose_pilots(observed))
    bending = {name: model for name, model in problem.models.items() if not model.is_linear}
    bending = {name: model for name, model in bending.items() if model.prior.dimension}
    aim = (min(map(settings.goal, problem.models.values())) / 8) ** 2

    for _ in range(ROUNDS):
        choice = _with_residual(compression, centre)
        observed = np.asarray(over_rows(choice.view.observe, pilots))
        missed = [np.zeros((1, len(centre)))]
        for name, run in batch_integrators(choice, bending, observed, settings).items():
            draws = pooled_draws(run.pilots, run.bank(0), DRAWS // 2)
            missed.append(
                np.asarray(residuals(padded(compression.projection), bending[name], draws))
            )
        rows = np.concatenate(missed)
        directions, left = leading_directions(rows, aim, _room(compression))
        if left > aim:
            break
        compression = extended(compression, directions, "added") if len(directions) else compression
        # A small leak barely moved the posteriors, so they need not be found again.
        if np.minimum(np.sum(rows**2, 1), 1).mean() < 0.3:
            return _with_residual(compression, centre)
    return Choice(problem.full_view(), reason=_GIVING_UP, checked=True)


def _room(compression: Compression) -> int:
    """How many directions may be added: few enough to beat the full data and to be well found."""
    points = compression.weights.shape[1]
    return min(DRAWS // 4, min(points // 2, max(16, points // 16), 255) - compression.size)


def _with_residual(compression: Compression, data: Array) -> Choice:
    plain = padded(compression.projection)
    residual = np.asarray(over_rows(plain.residual, data))
    if compression.size < len(residual) and np.linalg.norm(residual) > 1e-4:
        compression = extended(compression, residual[None], "residual of the data")
    return Choice(padded(compression.projection), compression, checked=True, fit_view=plain)


def _attempt(
    choice: Choice, models: dict[str, Prepared], data: Array, settings: Settings
) -> tuple[dict[str, Estimate], np.ndarray | None]:
    """Corrected estimates, and the residuals of the models whose correction was too uncertain."""
    observed = over_rows(choice.view.observe, data)
    estimates = {}
    missed: list[np.ndarray] = []
    for name, target, first in first_estimates(choice.view, models, observed, settings):
        model = models[name]
        estimate, rows = _corrected(first, choice, model, settings.goal(model))
        # Stronger integrators are worth their cost only on a compression that may stand.
        if rows is None and not missed:
            better = improve(first, model, target, settings.key_for(name), settings)
            if better.draws is first.draws:
                estimate = dataclasses.replace(estimate, status=better.status)
            else:
                estimate, rows = _corrected(better, choice, model, settings.goal(model))
        estimates[name] = estimate
        missed += [] if rows is None else [rows]
    return estimates, np.concatenate(missed) if missed else None


def _corrected(
    estimate: Estimate, choice: Choice, model: Prepared, goal: float
) -> tuple[Estimate, np.ndarray | None]:
    assert isinstance(choice.compression, Compression) and isinstance(choice.fit_view, Projection)
    rows = np.asarray(residuals(choice.fit_view, model, estimate.draws))
    along = rows @ np.asarray(choice.compression.projection.basis).T
    leak = np.maximum(np.sum(rows**2, 1) - np.sum(along**2, 1), 0).astype(float)
    weights = np.exp((leak.min() - leak) / 2)
    spread = weights.std() / weights.mean()
    # A mean leak beyond a few could hide a region, too small to be drawn, that leaks much less.
    if not (spread <= min(4 * goal, 0.3) and leak.mean() <= 2):
        return estimate, rows
    corrected = dataclasses.replace(
        estimate,
        log_integral=estimate.log_integral + np.log(weights.mean()) - leak.min() / 2,
        mean_log_likelihood=estimate.mean_log_likelihood - leak.mean() / 2,
        compression_error=spread / np.sqrt(len(weights)),
    )
    return corrected, None


@jax.jit
def _spread(data: Array) -> Array:
    return data[np.linspace(0, len(data) - 1, 4096).astype(int)]


@jax.jit
def _centre_and_rows(data: Array, rows: np.ndarray) -> tuple[Array, Array]:
    return data[0] + (data - data[0]).mean(0), data[rows]
