"""Rows that each need a search of their own. After every stage, the unfinished are packed anew."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.base.chunks import map_chunks
from moped_jax.base.memory import room_for
from moped_jax.engine.arrays import joined, on_host, select, take
from moped_jax.engine.attempt import Attempt, Progress
from moped_jax.engine.batches.rows import Losses, Rows, row_figures
from moped_jax.engine.dice import Dice
from moped_jax.engine.estimate import BRIDGED, Estimate, checked, packaged
from moped_jax.engine.evaluator import Evaluator, in_working_precision
from moped_jax.engine.stages import BATCHES, MANY_ROWS
from moped_jax.engine.target import Target
from moped_jax.engine.walk import Step, rows_at_once
from moped_jax.status import Status


def by_stages(rows: Rows, observed: np.ndarray, indices: np.ndarray, leads: Any = None) -> Estimate:
    """``leads`` has a position for each row that is known to be good."""
    parts, is_bridged = [], np.zeros(len(observed), bool)
    for start in range(0, len(observed), BATCHES.held):
        own = slice(start, start + BATCHES.held)
        best = _walked(rows, observed[own], indices[own], None if leads is None else leads[own])
        is_bridged[own] = rows.itinerary.is_bridged(best)
        parts.append(figures_of(rows, best, observed[own]))
    found = rows.estimate(joined(*parts), len(observed), "Importance")
    found.method[is_bridged] = BRIDGED
    return found


def figures_of(rows: Rows, attempts: Attempt, observed: np.ndarray) -> tuple[np.ndarray, ...]:
    """The ``row_figures`` of each."""
    finish = functools.partial(_finished, rows.pilots, rows.losses, rows.key)
    size = min(16, room_for(BATCHES.kept * rows.pilots.footprint))
    return map_chunks(finish, (attempts, observed), size)


def share_confirmed(rows: Rows, shortcut: Callable[..., Any], count: int) -> tuple[float, float]:
    """The share of so many pilots that a shortcut accepts, which is zero unless the stages give
    some of those the same ln Z. And the invalid share of the prior, if they ran."""
    pilots = np.asarray(rows.pilots.observed)[:count]
    quick, pending = shortcut(pilots, np.arange(count))
    if pending.mean() > BATCHES.mostly:
        return 0.0, np.nan
    some = np.flatnonzero(~pending)[: BATCHES.checked]
    long = by_stages(rows, pilots[some], some)
    allowed = 4 * np.hypot(long.error, quick.error[some]) + rows.tolerance
    agree = (np.abs(long.log_integral - quick.log_integral[some]) < allowed) & (long.status == 0)
    return float(np.mean(~pending) * agree.all()), long.invalid_share


@on_host()
def _walked(rows: Rows, observed: np.ndarray, indices: np.ndarray, leads: Any) -> Attempt:
    count, pending = len(observed), np.arange(len(observed))
    one = jax.tree.map(
        in_working_precision, Progress.none(rows.evaluator(observed[0]), BATCHES.kept)
    )
    progress = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], count, 0), one)
    if leads is not None:
        progress.leads[:, 1] = leads
    dice = Dice.of(rows.key, np).child(indices)
    for name, step in rows.itinerary.steps():
        arrays = take((observed, progress, dice), pending)
        if len(pending) >= MANY_ROWS and not rows.itinerary.is_large:
            size = rows_at_once(step.samples, rows.pilots.dimension, step.stage)
            new, goes_on = rows.until_late(
                functools.partial(_on_device, rows.pilots, step), arrays, size, name
            )
        else:
            each = (take(arrays, i) for i in rows.in_time(range(len(pending)), name))
            results = [step(rows.evaluator(row), old, own) for row, old, own in each]
            new, goes_on = jax.tree.map(lambda *x: np.stack(x), *results)
        done, pending = np.split(pending, [len(goes_on)])
        for whole, own in zip(*map(jax.tree.leaves, (progress, new)), strict=True):
            whole[done] = own
        pending = np.r_[done[goes_on], pending]
        if not len(pending) or rows.clock.is_late:
            break
    progress.best.figures.status[pending] |= rows.clock.is_late * Status.OUT_OF_TIME.value
    return progress.best


@compiled
@with_quick_sines
def _on_device(pilots: Target, step: Step, observed: Array, progress: Progress, dice: Dice) -> Any:
    def one(row: Array, old: Progress, dice: Dice) -> tuple[Progress, Array]:
        return step(Evaluator(dataclasses.replace(pilots, observed=row)), old, dice)

    if len(observed) == 1:  # under vmap every loop would copy its whole state at each step
        return jax.tree.map(lambda x: x[None], one(*take((observed, progress, dice), 0)))
    return jax.vmap(one)(observed, progress, dice)


@compiled
def _finished(pilots: Target, losses: Losses, key: Array, best: Attempt, observed: Array) -> Any:
    def one(own: Attempt, row: Array) -> tuple[Array, ...]:
        target = dataclasses.replace(pilots, observed=row)
        found = row_figures(target, losses, checked(target, packaged(target, own), key))
        is_untried = jnp.isnan(found[0]) & (found[2] & Status.OUT_OF_TIME > 0)
        blank: Any = (
            jnp.nan,
            jnp.inf,
            np.int32(Status.OUT_OF_TIME),
            jnp.nan,
            jnp.nan,
            jnp.nan,
            0.0,
            jnp.nan,
        )
        return select(is_untried, blank, found)

    return jax.vmap(one)(best, observed)
