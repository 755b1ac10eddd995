"""Check MOPED against the full data, and enlarge it until it passes or give it up.

Let r be the part of a model's whitened mean that the summaries lose, and e that of the data.

For one data set, the direction of e joins the summaries. The likelihood then lies above the full
one everywhere, by the factor exp(|r|^2 / 2). So no better fit can hide from it, and posterior draws
give the correction as a mean of numbers between 0 and 1.

A batch has no single e. There |r|^2 must be small wherever any row's posterior has mass, which
does not depend on e. That posterior, being valid for the summaries, covers the truth.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import over_rows
from moped_jax.base.memory import room_for
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.linear import Compression, extended, padded
from moped_jax.compression.lost_signal import compile_residuals, leading_directions, residuals
from moped_jax.compression.views import View
from moped_jax.core.problem import Problem
from moped_jax.engine.batches.rows import choose_pilots
from moped_jax.engine.estimate import DRAWS, Estimate
from moped_jax.status import Status

_ROUNDS = 4
"""Each integrates again, so after this many the full data are likely to be the quicker way."""
_FEW_POINTS = 32
"""A bank handles so few points as fast as their summaries."""
_CHEAP_POINTS = 512
"""One data set of this size is cheap enough whole that a refinement in trouble is not worth it."""
_SAMPLED_ROWS = 4096
_MOST_LOST = 2.0
"""A larger mean |r|^2 could hide a region, too small to be drawn, that loses much less."""
_MOST_SCATTER = 0.3
"""However loose the tolerance, the correction's weights must be this even to give its error."""
_HOPELESS = 0.2
"""If the directions that fit leave this much of |r|^2, another round would not pass."""
_UNMOVED = 0.3
"""A mean |r|^2 below this barely moved the posteriors, so they need not be found again."""
_NO_RESIDUAL = 1e-4
"""Data with a shorter e are free of noise, and its direction would be that of rounding."""


def refine_for_one(
    problem: Problem, compression: Compression, settings: Settings
) -> Summaries | None:
    """With the estimates, which the check needs. None if no small set of summaries will do."""
    data, lost = problem.data.first, np.inf
    for _ in range(_ROUNDS):
        summaries = with_residual(problem, compression, data)
        estimates, missed = _attempt(Integration(summaries, settings))
        if missed is None:
            return dataclasses.replace(summaries, estimates=estimates)
        before, lost = lost, np.median(np.sum(missed**2, 1))
        moved_to_next_gap = lost > max(before / 2, _MOST_LOST)
        rugged = any(e.status & Status.MODES_UNCERTAIN for e in estimates.values())
        if (rugged or moved_to_next_gap) and len(data) <= _CHEAP_POINTS:
            break
        allowed = min(map(settings.tolerance_for, problem.models.values())) / 4
        directions, left = leading_directions(missed, allowed, _room(compression))
        if left > _HOPELESS or not len(directions):
            break
        compression = extended(compression, directions, "added")
    return None


def refine_for_batch(
    problem: Problem, compression: Compression, settings: Settings
) -> Summaries | None:
    """The fewest summaries in which the posteriors of a batch lose next to nothing."""
    if problem.data.points <= _FEW_POINTS:
        reason = "so few points are as quick to use as their summaries"
        return Summaries.full(problem, reason, checked=True)
    values = problem.data.values
    sample = np.linspace(0, len(values) - 1, min(len(values), _SAMPLED_ROWS)).astype(int)
    seen, centre = _observed_and_mean(padded(compression.projection), values, sample)
    pilots = _rows_at(values, sample[choose_pilots(np.asarray(seen))])
    bending = [k for k, m in problem.models.items() if m.prior.dimension and not m.is_linear]
    allowed = allowed_loss(problem, settings)

    for _ in range(_ROUNDS):
        summaries = with_residual(problem, compression, centre)
        observed = np.asarray(summaries.view.observe_rows(pilots))
        missed = [np.zeros((1, len(centre)))]
        batches = Integration(summaries, settings).adapted_to(observed)
        for name in bending:
            draws, model = batches[name].banks.pooled_draws(DRAWS // 2), problem.models[name]
            missed.append(np.asarray(residuals(padded(compression.projection), model, draws)))
        rows = np.concatenate(missed)
        directions, left = leading_directions(rows, allowed, _room(compression))
        if left > allowed:
            break
        compression = extended(compression, directions, "added") if len(directions) else compression
        if np.minimum(np.sum(rows**2, 1), 1).mean() < _UNMOVED:
            proposals = {name: batches[name].banks.proposal for name in bending}
            final = with_residual(problem, compression, centre)
            return dataclasses.replace(final, pilots=pilots, proposals=proposals)
    return None


def allowed_loss(problem: Problem, settings: Settings) -> float:
    """The mean |r|^2 that a batch may lose. Its root is about the error in ln Z."""
    return (min(map(settings.tolerance_for, problem.models.values())) / 8) ** 2


def _room(compression: Compression) -> int:
    """How many directions may be added: few enough to beat the full data and to be well found."""
    points = compression.points
    return min(DRAWS // 4, min(points // 2, max(16, points // 16), 255) - compression.size)


def with_residual(problem: Problem, compression: Compression, data: Array) -> Summaries:
    plain = padded(compression.projection)
    residual = np.asarray(over_rows(plain.residual, data))
    if compression.size < len(residual) and np.linalg.norm(residual) > _NO_RESIDUAL:
        compression = extended(compression, residual[None], "residual of the data")
    view = padded(compression.projection)
    return Summaries(problem, view, compression, checked=True, refined=view, unbiased=plain)


def _attempt(integration: Integration) -> tuple[dict[str, Estimate], np.ndarray | None]:
    """Corrected estimates, and r for the models whose correction was too uncertain."""
    observed = integration.problem.data.observe(integration.summaries.view)
    estimates = {}
    missed: list[np.ndarray] = []
    for model in integration.problem.models.values():
        compile_residuals(integration.summaries.unbiased, model, DRAWS)
    for name, first in integration.first_estimates(observed, first_only=True).items():
        estimate, rows = _corrected(first, integration, name)
        # Later stages are worth their cost only on a compression that may stand.
        if rows is None and not missed:
            better = integration.improved(name, first)
            if better.draws is first.draws:
                estimate = dataclasses.replace(estimate, status=better.status)
            else:
                estimate, rows = _corrected(better, integration, name)
        estimates[name] = estimate
        missed += [] if rows is None else [rows]
    return estimates, np.concatenate(missed) if missed else None


def _corrected(
    estimate: Estimate, integration: Integration, name: str
) -> tuple[Estimate, np.ndarray | None]:
    summaries, model = integration.summaries, integration.problem.models[name]
    assert summaries.refined is not None and summaries.unbiased is not None
    rows = np.asarray(residuals(summaries.unbiased, model, estimate.draws))
    along = rows @ np.asarray(summaries.refined.basis).T
    lost = np.maximum(np.sum(rows**2, 1) - np.sum(along**2, 1), 0).astype(float)
    weights = np.exp((lost.min() - lost) / 2)
    scatter = weights.std() / weights.mean()
    allowed = min(4 * integration.settings.tolerance_for(model), _MOST_SCATTER)
    if not (scatter <= allowed and lost.mean() <= _MOST_LOST):
        return estimate, rows
    corrected = dataclasses.replace(
        estimate,
        log_integral=estimate.log_integral + np.log(weights.mean()) - lost.min() / 2,
        mean_log_likelihood=estimate.mean_log_likelihood - lost.mean() / 2,
        compression_error=scatter / np.sqrt(len(weights)),
    )
    return corrected, None


@compiled
def _observed_and_mean(view: View, data: Array, rows: Any) -> tuple[Array, Array]:
    """Of these rows, a few at a time: to copy them all would take far longer than this."""
    size = min(len(rows), room_for(16 * data.shape[1]))
    places = jnp.arange(len(rows) + -len(rows) % size).reshape(-1, size)

    def add(total: Array, places: Array) -> tuple[Array, Array]:
        own = data[rows[jnp.minimum(places, len(rows) - 1)]]
        total += jnp.sum(own - data[0], 0, where=places[:, None] < len(rows))
        return total, jax.vmap(view.observe)(own)

    total, observed = jax.lax.scan(add, jnp.zeros_like(data[0]), places)
    return observed.reshape(places.size, -1)[: len(rows)], data[0] + total / len(rows)


@compiled
def _rows_at(data: Array, rows: Any) -> Array:
    return data[rows]
