"""Run an integrator from the host, and go on to Markov chains where the engine falls short."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compile_ahead, compiled
from moped_jax.backend.devices import on_cpu
from moped_jax.base.memory import working_size
from moped_jax.base.qmc import numbered_key
from moped_jax.comparison.settings import Settings
from moped_jax.engine.arrays import on_host
from moped_jax.engine.attempt import LUCK, Attempt, Figures, judged
from moped_jax.engine.batches.batch import Batch
from moped_jax.engine.batches.by_stages import by_stages
from moped_jax.engine.batches.rows import Losses, Rows, row_figures
from moped_jax.engine.comb import Comb
from moped_jax.engine.estimate import (
    BRIDGED,
    DRAWS,
    Estimate,
    fits_on_host,
    from_the_centre_out,
)
from moped_jax.engine.evaluator import in_working_precision
from moped_jax.engine.stages import BRIDGE, CHAINS
from moped_jax.engine.target import Target
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.importance import Importance, RunAhead, run_ahead
from moped_jax.integrators.integrate import integrate
from moped_jax.integrators.nested import Nested
from moped_jax.integrators.smc import SMC
from moped_jax.models.traced import TracedModel
from moped_jax.status import Status

_BEYOND_CHAINS = Status.PRIOR_TAIL | Status.ROUNDING | Status.MODES_UNCERTAIN | Status.OUT_OF_TIME
"""Chains look at far fewer points of the prior, so cannot settle the modes if the engine cannot."""
_ON_A_CORE = 2**18
"""The numbers that the rows of an integrator may hold together, on one core of a CPU."""


def first_estimate(
    model: TracedModel,
    target: Target,
    key: Array,
    settings: Settings,
    comb: Comb | None = None,
    first_only: bool = False,
    draws: np.ndarray | None = None,
) -> Estimate:
    """By the user's integrator, or the cheapest that could serve."""
    method = settings.first_method(model, target)
    ahead = run_ahead(method, target, key, settings.clock, comb, first_only, draws)
    first = _run_as(method, ahead, target, key)
    if (plain := target.confirmed(first.draws)) is target:
        return first
    return first_estimate(model, plain, key, settings, comb, first_only, draws)


def compile_for_figures(target: Target, samples: int, key: Array) -> None:
    """Begin to compile what follows a run of the engine, while the host goes on to other work."""
    blank = Attempt.blank(np, samples, target.dimension)
    ahead = RunAhead(jax.tree.map(in_working_precision, blank), np.array(False), np.array(False))
    compile_ahead(integrate, (ahead, target, key))


def _run_as(method: Integrator, ahead: Integrator, target: Target, key: Array) -> Estimate:
    is_bridged = getattr(ahead, "is_bridged", False)
    return dataclasses.replace(
        run_once(ahead, target, key),
        method=BRIDGED if is_bridged else method_name(method, target),
        is_unfinished=bool(getattr(ahead, "is_unfinished", False)),
    )


def improved(
    first: Estimate,
    model: TracedModel,
    key: Array,
    settings: Settings,
    draws: np.ndarray | None = None,
) -> Estimate:
    """The first estimate if it will do or the user chose the method, else the best of several."""
    if first.is_unfinished and not settings.clock.is_late:
        first = first_estimate(model, first.target, key, settings, draws=draws)
    best, target, tolerance = first, first.target, settings.tolerance_for(model)

    def tried(method: Integrator, number: int) -> Estimate:
        settings.clock.stage = f"Markov chains ({type(method).__name__})"
        return run_once(method, target, numbered_key(key, number))

    is_by_engine = first.method in ("Importance", BRIDGED, "exact")
    if not is_by_engine and falls_short(first, settings, tolerance):
        engine = Importance(tolerance=settings.tolerance)
        best = _run_as(engine, run_ahead(engine, target, key, settings.clock), target, key)
    for number, particles in enumerate(CHAINS.particles, 2):
        if not _may_gain(best, target, settings, tolerance):
            break
        new = tried(SMC(particles, 6 + target.dimension // 8), number)
        best = _better(best, new)
        if new.status or new.error > 2 * tolerance:
            break
    # Nested sampling is the most robust but the least precise, so it only restores trust.
    if _may_gain(best, target, settings, np.inf):
        best = _better(best, tried(Nested(max(CHAINS.live_points, 16 * target.dimension)), 1))
    return _flagged(best, model, settings)


def _may_gain(estimate: Estimate, target: Target, settings: Settings, error: float) -> np.ndarray:
    """By Markov chains."""
    is_affordable = 0 < target.footprint * target.dimension**2 <= CHAINS.cost
    is_affordable &= target.dimension <= BRIDGE.parameters[0]
    return falls_short(estimate, settings, error) & is_affordable


def falls_short(estimate: Estimate, settings: Settings, error: float) -> np.ndarray:
    """In a way that another method might mend."""
    is_open = settings.method is None and not settings.clock.is_late
    is_amiss = (estimate.status != 0) | (estimate.error > error)
    # Where the engine met no likelihood at all, no other way would try as many points.
    is_beyond = (estimate.status & _BEYOND_CHAINS.value > 0) | (estimate.log_integral == -np.inf)
    return is_amiss & ~np.asarray(is_beyond) & is_open


def of_rows(
    batch: Batch,
    model: TracedModel,
    settings: Settings,
    observed: np.ndarray,
    indices: np.ndarray,
    leads: Any = None,
) -> Estimate:
    """The same for the rows of a batch. With ``leads``, each has a search that starts there."""
    rows, method = batch.rows, settings.first_method(model, batch.rows.pilots)
    if leads is not None:
        found = by_stages(rows, observed, indices, leads)
    elif method.bank_size and rows.pilots.dimension:
        found = batch(observed, indices)
    else:
        found = _each_row(method, rows, observed, indices)
    is_open = falls_short(found, settings, rows.itinerary.tolerance) & (found.method != "exact")
    for row in np.flatnonzero(is_open):
        first = dataclasses.replace(found.take(row), target=rows.target(observed[row]))
        own = improved(first, model, numbered_key(rows.key, indices[row]), settings)
        found.overwrite(
            row,
            dataclasses.replace(
                own,
                compression_error=first.compression_error,
                emulation_error=first.emulation_error,
                fit_variance=first.fit_variance,
            ),
        )
    return _flagged(found, model, settings)


def _flagged(estimate: Estimate, model: TracedModel, settings: Settings) -> Estimate:
    allowed = (settings.method or Importance()).allowed_error(model.prior.dimension)
    is_tried = estimate.status != Status.OUT_OF_TIME
    estimate = estimate.flagged(
        Status.IMPRECISE, is_tried & (estimate.error > (settings.tolerance or allowed))
    )
    return estimate.flagged(Status.OUT_OF_TIME, settings.clock.is_late & (estimate.status != 0))


def _better(old: Estimate, new: Estimate) -> Estimate:
    first, second = (
        Figures(*map(np.asarray, (e.log_integral, e.error, e.status))) for e in (old, new)
    )
    luck = min(4 * old.error, LUCK if old.method == "Importance" else np.inf)
    is_new, figures = judged(first, second, luck, np.inf, np.False_)
    return dataclasses.replace(new if is_new else old, status=int(figures.status))


def run_once(method: Integrator, target: Target, key: Array) -> Estimate:
    result = _integrate(method, target, key)
    draws = jax.device_put(from_the_centre_out(result.posterior, DRAWS))
    figures = result.log_evidence, result.error, result.status, result.invalid_share
    log_integral, error, status, invalid = (np.asarray(x).item() for x in figures)
    name, mean = method_name(method, target), _mean_fit(method, target, draws)
    return Estimate(
        log_integral, error, status, name, mean, invalid, 0.0, result.posterior, draws, target
    )


_integrate = compiled(integrate)


@on_host()
def _mean_fit(method: Integrator, target: Target, draws: Array) -> float:
    samples = len(method.attempt.samples.log_weights) if isinstance(method, RunAhead) else None
    values = fits_on_host(target, draws, samples)
    is_valid = values > -np.inf
    return float(values.mean(where=is_valid) if is_valid.any() else values.mean())


def method_name(method: Integrator, target: Target) -> str:
    return type(method).__name__ if target.dimension else "exact"


def _each_row(
    method: Integrator, rows: Rows, observed: np.ndarray, indices: np.ndarray
) -> Estimate:
    """A whole run of an integrator for each, with as many on the device at once as fit."""
    one, name = rows.target(observed[0]), method_name(method, rows.pilots)
    cost = method.footprint(one) if one.dimension else one.footprint
    # A closed form is quicker to pad than to compile for fewer rows.
    size, least = max(1, working_size() // cost), 1024 if name in ("Linear", "exact") else 1
    if least == 1 and on_cpu():  # rows that run together all wait for the slowest
        size = max(1, min(size, _ON_A_CORE // cost))
    step = functools.partial(_integrate_rows, method, rows.pilots, rows.losses, rows.key)
    return rows.estimate(
        rows.until_late(step, (observed, indices), size, name, least), len(observed), name
    )


@compiled
def _integrate_rows(
    method: Integrator, pilots: Target, losses: Losses, key: Array, observed: Array, indices: Array
) -> tuple[Array, ...]:
    def one(row: Array, index: Array) -> tuple[Array, ...]:
        target = dataclasses.replace(pilots, observed=row)
        return row_figures(target, losses, integrate(method, target, method.row_key(key, index)))

    return jax.vmap(one)(observed, indices)
