"""Derived parameters that a slow code computes, emulated over the posterior and checked there."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import Parameters
from moped_jax.emulation.codes.calls import OutOfTimeError
from moped_jax.emulation.pipeline import (
    LedgerOf,
    Pipeline,
    cut_at_calls,
    in_precision,
    is_slow,
    with_outputs,
)
from moped_jax.emulation.readings import Reading
from moped_jax.emulation.surrogate import Surrogate
from moped_jax.emulation.target import inputs_at
from moped_jax.priors.joint import Prior

CLOSE_ENOUGH = 0.1
"""As a share of a parameter's posterior width."""
_ROUNDS, _FRESH = 4, 32


class Derived(NamedTuple):
    functions: tuple[Snapshot, ...]
    """To stand in a prior, in the place of its own."""
    misses: dict[str, float]
    """By name, against real calls, as a share of the posterior's width."""


def derived_pipeline(prior: Prior, ledger_of: LedgerOf) -> Pipeline | None:
    """None unless they call codes that can be taken out of them."""
    if not is_slow(*prior.derived):
        return None

    def derived(parameters: Parameters) -> list[Array]:
        values = prior.derive(parameters)
        return [values[name] for name in prior.derived_names]

    return cut_at_calls(Snapshot(derived, prior.template), ledger_of)


def emulate_derived(
    pipeline: Pipeline,
    prior: Prior,
    spread: np.ndarray,
    posterior: np.ndarray,
    checked: np.ndarray,
    rng: np.random.Generator,
) -> Derived:
    """At positions over the prior and the posterior, and those at which ln L was ``checked``.

    Each round learns from all the calls but the latest, and is tested on those.
    """
    pipeline = pipeline.simplified(inputs_at(pipeline, prior, spread))
    drawn, regions = (inputs_at(pipeline, prior, own) for own in (spread, posterior))
    function = None if pipeline.parts else pipeline.joined([])
    misses = np.full(len(prior.derived), np.inf if pipeline.parts else 0.0)
    fresh = np.split(rng.permutation(posterior)[: _ROUNDS * _FRESH], _ROUNDS)
    for positions in [checked, *fresh]:
        is_short = function is not None and not _has_room(pipeline)
        if misses.max() <= CLOSE_ENOUGH / 2 or is_short:
            break
        with contextlib.suppress(OutOfTimeError):
            if len(positions) and (own := _tested(pipeline, prior, drawn, regions, positions, rng)):
                function, misses = own
    if function is None:
        function = pipeline.joined([functools.partial(_unknown, x.size) for x in pipeline.parts])
    return Derived(
        _apart(function, prior), dict(zip(prior.derived_names, misses.tolist(), strict=True))
    )


def _has_room(pipeline: Pipeline) -> bool:
    return all(x.spent + _FRESH <= (x.code.max_calls or np.inf) for x in pipeline.ledgers)


def _tested(
    pipeline: Pipeline,
    prior: Prior,
    drawn: list[np.ndarray],
    regions: list[np.ndarray],
    positions: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Snapshot, np.ndarray] | None:
    """None if there are too few other calls to learn from."""
    inputs = inputs_at(pipeline, prior, positions)
    outputs = [part.outputs(rows) for part, rows in zip(pipeline.parts, inputs, strict=True)]
    works = np.all([np.isfinite(own).any(1) for own in outputs], 0)
    if works.sum() < 4:
        return None
    positions, outputs = positions[works], [own[works] for own in outputs]
    real, slopes = _values(pipeline.tail, prior, positions, outputs)
    emulators, predicted = [], []
    for index, part in enumerate(pipeline.parts):
        is_read = np.any(slopes[index] != 0, 0)
        reading = Reading(index, is_read | ~is_read.any())
        surrogate = Surrogate(part, reading, drawn[index], prior.dimension, without=inputs[index])
        if surrogate.calls()[2].sum() < 2 * surrogate.dimension + 4:
            return None
        expected = reading.taken(outputs[index])
        metric = functools.partial(np.multiply, _widths(expected) ** -2.0)
        surrogate.fit(regions[index], metric, 0.0, rng, expected)
        emulators.append(functools.partial(surrogate.emulator.output, edge=0.0, is_gated=False))
        predicted.append(surrogate.emulator.predict(inputs[index][works]))
    misses = []
    for own, found in zip(
        real, _values(pipeline.tail, prior, positions, predicted)[0], strict=True
    ):
        with np.errstate(invalid="ignore"):
            gaps = np.where(np.isnan(own) & np.isnan(found), 0, found - own) / _widths(own)
        misses.append(np.sqrt(np.mean(gaps**2, 0)).max())
    return pipeline.joined(emulators), np.nan_to_num(misses, nan=np.inf, posinf=np.inf)


def _widths(rows: np.ndarray) -> np.ndarray:
    """Of each column. One that is constant is allowed its rounding."""
    kept = np.ma.masked_invalid(rows)
    floor = 1e3 * np.finfo(float_type()).eps * np.abs(kept).max(0)
    widths = np.ma.filled(kept.std(0) + floor, 0)
    return np.where(widths > 0, widths, 1)


def _unknown(size: int, _: Array) -> Array:
    return jnp.full(size, jnp.nan)


def _values(
    tail: Snapshot, prior: Prior, positions: np.ndarray, outputs: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The derived values, and the slopes of a mixture of them in each output."""
    rows = np.resize(np.arange(len(positions)), _FRESH * -(-len(positions) // _FRESH))
    padded = jax.tree.map(lambda x: x[rows], (positions, outputs))
    found = _with_slopes(tail, prior, *in_precision(padded))
    return jax.tree.map(lambda x: np.asarray(x, float)[: len(positions)], found)


@compiled
def _with_slopes(tail: Snapshot, prior: Prior, positions: Array, outputs: list[Array]) -> Any:
    def at(z: Array, outputs: list[Array]) -> Any:
        values, pull = jax.vjp(lambda own: tail(with_outputs(prior(z), own)), outputs)
        rng = np.random.default_rng(0)
        return values, pull([rng.uniform(1, 2, x.shape).astype(x.dtype) for x in values])[0]

    return jax.vmap(at)(positions, outputs)


def _apart(function: Snapshot, prior: Prior) -> tuple[Snapshot, ...]:
    def one(index: int, values: Parameters) -> Array:
        return function({name: values[name] for name in prior.names})[index]

    return tuple(
        Snapshot(functools.partial(one, index), *own.template) if is_slow(own) else own
        for index, own in enumerate(prior.derived)
    )
