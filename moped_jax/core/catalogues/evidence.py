"""``evidence`` for every object of a catalogue."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.recordings import Recording
from moped_jax.backend.tracers import at_once, is_traced, values_of
from moped_jax.base.chunks import bounded_map
from moped_jax.base.display import some_of
from moped_jax.base.inputs import warn
from moped_jax.base.progress import Clock
from moped_jax.core.catalogues.catalogue import Catalogue
from moped_jax.core.catalogues.engine import by_the_engine
from moped_jax.core.catalogues.groups import Groups, grouped
from moped_jax.core.catalogues.objects import Treatment, arrays_of, on_the_host
from moped_jax.core.integral import cheapest_integrator, guarded, on_full_scale
from moped_jax.core.rounding import Rounding
from moped_jax.engine.arrays import evenly_by_weight, joined, take
from moped_jax.engine.attempt import Attempt
from moped_jax.engine.evaluator import in_working_precision
from moped_jax.engine.objects.stack import StackEvaluator
from moped_jax.engine.target import Evidence, default_tolerance
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.gradients import integrate_with_gradient
from moped_jax.integrators.importance import RunAhead
from moped_jax.models.named import AnyModel
from moped_jax.status import Status

_KEPT = 1024
"""The samples of each object."""


def catalogue_evidence(
    model: AnyModel, catalogue: Catalogue, method: Integrator | None, key: Array
) -> Evidence:
    groups = grouped(catalogue, {"model": model}, may_compress=False)["model"]
    contents, own = groups.contents, groups.widest.template
    method = method or cheapest_integrator(own.model, own.target)
    faults = np.concatenate([contents.faults(x, groups.used) for x in contents.few_at_a_time()])
    if not len(usable := np.flatnonzero(faults == 0)):
        raise ValueError(
            f"No object can be used: the first has {contents.reasons(groups.used)[faults[0]]}."
        )
    members = [(treatment, usable[some]) for treatment, some in groups(usable)]
    parts = [_of_group(groups, treatment, rows, method, key) for treatment, rows in members]
    places = np.zeros(contents.count, int)
    places[np.concatenate([rows for _, rows in members])] = np.arange(len(usable))
    is_usable = (faults == 0).reshape(contents.shape) & groups.is_sound
    result = _gathered(parts, places.reshape(contents.shape), is_usable)
    if not is_traced(result) and (status := np.ravel(result.status)).any():
        message = Status(int(np.bitwise_or.reduce(status))).message
        warn([f"The evidence is in doubt for {some_of(contents.labels[status > 0])}: {message}."])
    return result


def _of_group(
    groups: Groups, treatment: Treatment, rows: np.ndarray, method: Integrator, key: Array
) -> Evidence:
    """Where the values are known, the engine runs on the host, and only its samples are traced."""
    builder, arrays = groups.builder(treatment), arrays_of(groups.contents, rows, treatment)
    points, ahead = groups.contents.points[rows], None
    values = values_of((builder, arrays, key))
    if values is not None and method.bank_size and builder.template.target.dimension:
        held, (known, inputs, own_key) = groups.held(treatment, groups.contents.count), values

        def run(some: np.ndarray) -> Attempt:
            objects = on_the_host(known, take(jax.tree.map(np.asarray, inputs), some), held)
            model = StackEvaluator(objects.part(lambda own: own.target), Clock())
            return by_the_engine(objects, model, rows[some], points[some], method, own_key, _KEPT)

        blocks = np.split(np.arange(len(rows)), range(held, len(rows), held))
        ahead = jax.tree.map(in_working_precision, joined(*(at_once(run, x) for x in blocks)))
    return _integrated(builder, method, key, (arrays, rows.astype(np.uint32), points, ahead))


@compiled
def _integrated(builder: Recording, method: Integrator, key: Array, objects: tuple) -> Evidence:
    def one(given: tuple) -> Evidence:
        arrays, index, points, ahead = given
        own, way = builder(arrays), method if ahead is None else RunAhead(ahead, False)
        result = integrate_with_gradient(way, guarded(own.target), method.row_key(key, index))
        dimension = own.target.dimension
        limits = (
            method.own_tolerance or default_tolerance(dimension),
            method.allowed_error(dimension),
        )
        result = on_full_scale(result, own.constant, Rounding(own.rounding, points, False), *limits)
        result = _unless(jax.lax.stop_gradient(own).has_valid_prior(), result)
        if len(log_weights := result.posterior.log_weights) <= _KEPT:
            return result
        chosen = evenly_by_weight(still := jax.lax.stop_gradient(log_weights), _KEPT)
        fewer = take(result.posterior, chosen)
        even = jax.nn.log_softmax(fewer.log_weights - still[chosen])
        return dataclasses.replace(result, posterior=dataclasses.replace(fewer, log_weights=even))

    if objects[-1] is None:
        return jax.lax.map(one, objects)
    return bounded_map(one, objects, _KEPT * builder.template.target.footprint)


@compiled
def _gathered(parts: list[Evidence], places: Any, is_usable: Array) -> Evidence:
    return _unless(is_usable, take(joined(*parts), places))


def _unless(is_usable: Any, result: Evidence) -> Evidence:
    blank: Any = functools.partial(jnp.where, is_usable)
    return dataclasses.replace(
        result,
        log_evidence=blank(result.log_evidence, jnp.nan),
        error=blank(result.error, jnp.nan),
        status=blank(result.status, np.int32(Status.UNUSABLE)),
        posterior=dataclasses.replace(
            result.posterior,
            log_weights=jnp.where(is_usable[..., None], result.posterior.log_weights, jnp.nan),
        ),
    )
