"""Where the climbs to a best fit start: for one data set, a batch, or a catalogue."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.chunks import map_chunks
from moped_jax.base.progress import Clock
from moped_jax.comparison.fiducials import TILE, searched_peaks
from moped_jax.comparison.fit_records import BestFit
from moped_jax.comparison.fits.subject import Subject, as_best_fit, figures_at, is_missed
from moped_jax.comparison.objects import Objects
from moped_jax.comparison.sharpening import highest, highest_of_each
from moped_jax.core.catalogues.groups import Groups
from moped_jax.core.catalogues.objects import arrays_of, on_the_host, places_of
from moped_jax.core.periods import period_searches
from moped_jax.core.problem import Problem
from moped_jax.engine.arrays import joined, largest, ndtri, on_host
from moped_jax.engine.batches.banks import predict
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import BriefEvaluator, HostEvaluator
from moped_jax.engine.objects.stack import TILE as ROW_TILE
from moped_jax.engine.objects.stack import Stack, StackEvaluator
from moped_jax.engine.stages import CLIMBS, SAMPLES
from moped_jax.engine.target import Target
from moped_jax.engine.walk import Itinerary, walk_on_host
from moped_jax.priors.normal import normal_log_density
from moped_jax.status import Status

BLOCK = 1024
"""The rows of a batch that are fitted together."""
_SLAB, _PER_CYCLE = 1024, 256
"""A batch scans ``CLIMBS`` slabs of the prior, or so many points for each cycle of a period."""
_MOST_PREDICTED = 2**26
"""With more numbers, the predictions of many rows are not kept."""


@on_host()
def position_for_one(
    target: Target, samples: Any, key: Array, quick: Target | None = None
) -> np.ndarray:
    """From the best of these posterior samples, and the best peaks of a search.

    Both are found in ``quick``, if there is one: summaries that can only overrate a fit.
    """
    if not target.dimension:
        return np.zeros(0)
    peaks = searched_peaks(quick := quick or target, key)
    heights = peaks.log_density - normal_log_density(peaks.position)
    if quick is not target and len(heights) > CLIMBS // 2:
        heights = BriefEvaluator(target, tile=TILE).log_likelihood(peaks.position)
    chosen = peaks.position[largest(heights, CLIMBS // 2)]
    count = CLIMBS - len(chosen)
    samples = np.asarray(samples, float)[np.linspace(0, len(samples) - 1, 128 * count).astype(int)]
    values = BriefEvaluator(quick, tile=TILE).log_likelihood(samples).reshape(count, -1)
    return highest(target, np.r_[chosen, samples[values.argmax(1) + 128 * np.arange(count)]])


def fit_of_batch(
    problem: Problem, name: str, blocks: Iterable[np.ndarray], floors: np.ndarray, key: Array
) -> BestFit:
    """``blocks`` has what the full view sees of ``BLOCK`` rows at a time."""
    first, parts = Subject.of(problem, name), []
    comb = period_searches(problem).get(name)
    slabs = (
        1
        if problem.models[name].is_linear
        else max(CLIMBS, (comb.cycles if comb else 0) * _PER_CYCLE // _SLAB)
    )
    for number, observed in enumerate(blocks):
        count, target = len(observed), first.target
        held: Any = observed[np.minimum(np.arange(BLOCK if count > 64 else 64), count - 1)]
        whole = first._replace(target=dataclasses.replace(target, observed=held))
        subjects = Stack(whole, tuple(leaf is held for leaf in jax.tree.leaves(whole)))
        positions, is_open = np.zeros((count, target.dimension)), np.ones(count, bool)
        if target.dimension and target.prior.constraint is None:
            starts = _scanned(target, observed, slabs, key)
            positions = highest_of_each(subjects.part(lambda own: own.target), starts)
            own = figures_at(subjects, positions)
            is_open = is_missed(own["value"] + own["constant"], floors[number * BLOCK :][:count])
        for row in np.flatnonzero(is_open) if target.dimension else ():
            one = subjects[row].target
            found = walk_on_host(HostEvaluator(one), key, Itinerary(one, SAMPLES, None, comb))[0]
            best = np.argsort(-found.samples.log_weights)[: SAMPLES // 2]
            positions[row] = position_for_one(one, found.samples.positions[best], key)
        parts.append(figures_at(subjects, positions))
        if len(floors) * problem.layout.size > _MOST_PREDICTED:
            parts[-1]["prediction"] = None
    figures = joined(*parts)
    if figures["prediction"] is not None:
        figures["prediction"] = jax.tree.map(
            np.asarray, problem.layout.shaped(figures["prediction"])
        )
    order = problem.given[name].order
    return as_best_fit(figures, order, first.target.dimension, problem.layout.size, floors)


@on_host()
def _scanned(target: Target, observed: np.ndarray, slabs: int, key: Array) -> np.ndarray:
    """For each row, the best point of the prior in each of up to ``CLIMBS`` groups."""
    dice, groups = Dice.of(key, np), min(slabs, CLIMBS)
    starts, best = (
        np.zeros((len(observed), groups, target.dimension)),
        np.full((len(observed), groups), -np.inf),
    )
    for slab in range(slabs):
        points = ndtri(dice.cube(_SLAB, target.dimension, slab, slabs))
        step = functools.partial(
            _best_among, target, *_predicted(target, points.astype(float_type()))
        )
        size = min(target.likelihood.table_rows(_SLAB), BLOCK)
        places, values = map_chunks(step, (observed,), size, least=64)
        is_better = values > best[:, slab % groups]
        starts[is_better, slab % groups], best[is_better, slab % groups] = (
            points[places[is_better]],
            values[is_better],
        )
    return starts


@compiled
def _predicted(target: Target, points: Any) -> tuple[Any, Array]:
    return predict(target, points, normal_log_density(points))


@compiled
def _best_among(
    target: Target, predictions: Any, offsets: Array, observed: Array
) -> tuple[Array, Array]:
    table = target.likelihood.table(predictions, observed, target.observed, offsets)
    return jnp.argmax(table, 1), table.max(1)


@on_host()
def fit_of_objects(
    groups: Groups, objects: Objects, floors: np.ndarray, rows: np.ndarray, key: Array
) -> BestFit:
    """Of these objects, from their stored samples and a scan of the prior."""
    contents, usable, parts, members = (
        groups.contents,
        np.flatnonzero(np.isfinite(floors[rows])),
        [],
        [],
    )
    if not len(usable):
        raise ValueError(f"{groups.name!r} has no evidence for these objects, and so no best fit.")
    is_predicted = len(rows) * np.prod(contents.form) <= _MOST_PREDICTED
    for treatment, places in groups(rows[usable]):
        held = groups.held(treatment, contents.count)
        for some in np.split(usable[places], range(held, len(places), held)):
            arrays = arrays_of(contents, rows[some], treatment)
            subjects = on_the_host(groups.builder(treatment), arrays, held).part(Subject.of_object)
            samples = objects.samples(groups.name, rows[some])["positions"].astype(float)
            own = figures_at(
                subjects, _of_objects(subjects.part(lambda own: own.target), samples, key)
            )
            if own["prediction"] is not None:
                own["prediction"] = (
                    in_place(groups, rows[some], treatment, own["prediction"])
                    if is_predicted
                    else None
                )
            parts.append(own)
            members.append(some)
    places = np.full(len(rows), -1)
    places[np.concatenate(members)] = np.arange(len(usable))
    figures = jax.tree.map(
        lambda x: np.concatenate([x, np.full_like(x[:1], np.nan)])[places], joined(*parts)
    )
    dimension = groups.widest.template.target.dimension
    fit = as_best_fit(figures, groups.model.order, dimension, contents.points[rows], floors[rows])
    fit.status[objects.faults[rows] > 0] = Status.UNUSABLE
    return fit


def in_place(groups: Groups, rows: np.ndarray, treatment: Any, values: np.ndarray) -> np.ndarray:
    """Values at the points that a program sees, at their places in the data. Others are NaN."""
    places, usable = places_of(groups.contents, rows, treatment)
    if places is None:
        return np.where(usable, values.reshape(usable.shape), np.nan)
    whole = np.full((len(rows), *groups.contents.form), np.nan)
    whole[np.nonzero(usable)[0], places[usable]] = values[usable]
    return whole


def _of_objects(targets: Stack[Target], samples: np.ndarray, key: Array) -> np.ndarray:
    count, _, dimension = samples.shape
    if not dimension or targets[0].prior.constraint is not None:
        return np.array([position_for_one(targets[i], own, key) for i, own in enumerate(samples)])
    chosen = samples[:, np.linspace(0, samples.shape[1] - 1, 4 * ROW_TILE).astype(int)]
    scan = ndtri(Dice.of(key, np).cube(8 * ROW_TILE, dimension))
    points = np.concatenate([chosen, np.broadcast_to(scan, (count, *scan.shape))], 1)
    values = StackEvaluator(targets, Clock()).log_likelihood(np.arange(count), points)
    best = values.reshape(count, -1, ROW_TILE).argmax(2) + ROW_TILE * np.arange(12)
    return highest_of_each(targets, points[np.arange(count)[:, None], best])
