"""A chunk of a study's data, of which only what the views see is ever made."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import bounded_map, map_chunks
from moped_jax.base.inputs import Parameters
from moped_jax.base.memory import room_for, working_size
from moped_jax.compression.expansion import Scores
from moped_jax.compression.views import Projection, View
from moped_jax.core.data import Data
from moped_jax.models.likelihood import log_normaliser
from moped_jax.noise.base import on_rows
from moped_jax.studies.truth import Truth

_NO_SIGNAL = 1e-6
"""A discarded part of the mean with a smaller chi-squared may be only rounding."""


class Realisations(Data):
    def __init__(self, truth: Truth, views: tuple[View, ...], key: Array, indices: np.ndarray):
        self._truth, self._views, self._key = truth, views, key
        self.indices = self._indices = indices.astype(np.uint32)
        self.may_be_odd = truth.fixed is None
        simulate = functools.partial(_simulate_observed, truth, views, key)
        size = max(1, working_size() // max(truth.footprint, 512))
        self.parameters, self._observed, self._constant = map_chunks(
            simulate, (self._indices,), size, least=256
        )
        seen = self._observed[0]
        # Scores hold ln L, which is minus infinity for data that a model cannot give.
        check_simulated(seen[seen != -np.inf] if isinstance(views[0], Scores) else seen)

    def observe(self, view: View) -> np.ndarray:
        return self._observed[[own is view for own in self._views].index(True)]

    def constant(self, view: View) -> np.ndarray:
        assert view is self._views[0]
        return self._constant

    def seen(self, rows: np.ndarray, view: View, other: View) -> np.ndarray:
        if other is view:
            return self.observe(view)[rows]
        complete = functools.partial(_complete_observed, self._truth, view, other, self._key, False)
        size = min(256, room_for(self._truth.footprint))
        return map_chunks(complete, (self._indices[rows], self.observe(view)[rows]), size)[0]

    def in_full(self, rows: np.ndarray, view: View, full: View) -> tuple[np.ndarray, np.ndarray]:
        if full is view:
            return super().in_full(rows, view, full)
        complete = functools.partial(_complete_observed, self._truth, view, full, self._key, True)
        whole, constant = map_chunks(complete, (self._indices[rows], self.observe(view)[rows]), 16)
        return whole, constant.astype(float) - self._constant[rows]


def check_simulated(rows: np.ndarray) -> None:
    if not np.isfinite(rows).all():
        raise ValueError(
            "The true model gives NaN or infinite data. Check `parameters`, or narrow its prior "
            "to where it is defined."
        )


@compiled
def _simulate_observed(
    truth: Truth, views: tuple[View, ...], key: Array, indices: Any
) -> tuple[Parameters, tuple[Array, ...], Array]:
    """The true parameters, what each view sees, and the constant of the first view.

    If the first is a projection, the rest are its leading rows, and no n-vector of noise is drawn:
    the summaries are unit normals, and the discarded chi-squared has a known distribution.
    """
    first = views[0]

    def one(index: Array) -> tuple[Parameters, tuple[Array, ...], Array]:
        parameter_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        parameters = truth.parameters(parameter_key)
        if not isinstance(first, Projection) or truth.noise is None:
            data = truth.data(noise_key, parameters)
            return parameters, tuple(view.observe(data) for view in views), first.constant(data)

        mean = truth.function(parameters)
        used, summary_key = jnp.any(first.weights, 1), jax.random.split(noise_key, 3)[0]
        summaries = first.observe(mean) + used * jax.random.normal(summary_key, used.shape)
        discarded = _discarded(first, first.discarded(mean), noise_key)[1]
        observed = tuple(summaries[: len(view.weights)] for view in views)  # type: ignore[attr-defined]
        return parameters, observed, log_normaliser(truth.noise) - 0.5 * discarded

    return jax.vmap(one)(indices)


def _discarded(first: Projection, lost: Array, key: Array) -> tuple[Array, Array]:
    """Of the data that the summaries discard: the part along the mean's own, whose chi-squared is
    ``lost``, and the chi-squared of it all."""
    _, along_key, across_key = jax.random.split(key, 3)
    freedom = len(first.origin) - jnp.any(first.weights, 1).sum()
    along = (freedom > 0) * (jnp.sqrt(lost) + jax.random.normal(along_key))
    across = jax.random.chisquare(across_key, jnp.maximum(freedom - 1, 1))
    return along, along**2 + (freedom > 1) * across


def _with_its_discarded_part(first: Projection, mean: Array, data: Array, key: Array) -> Array:
    """These data give only the directions that ``_discarded`` leaves open."""
    assert first.noise is not None
    lost, drawn = first.residual(mean), first.residual(data)
    along, total = _discarded(first, lost @ lost, key)
    has_signal = lost @ lost > _NO_SIGNAL
    axis = jnp.where(has_signal, lost / jnp.linalg.norm(lost), 0)
    across = drawn - (drawn @ axis) * axis
    scale = jnp.sqrt(jnp.maximum(total - has_signal * along**2, 0) / (across @ across + 1e-30))
    return data + first.noise.colour(along * axis + scale * across - drawn)


@compiled
def _complete_observed(
    truth: Truth, first: Any, other: View, key: Array, noisy: bool, indices: Any, summaries: Array
) -> tuple[Array, Array]:
    """What another view sees of realisations with these summaries, and its constant.

    The noise that a projection discards is independent of the summaries, so it may be drawn
    afterwards. That and the constant cost n^2 for each row, so both can be left out.
    """
    is_projected = isinstance(first, Projection) and truth.noise is not None
    directions = on_rows(first.noise.colour, first.basis) if is_projected else None

    def one(index: Array, summaries: Array) -> tuple[Array, Array]:
        parameter_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        parameters, is_drawn = truth.parameters(parameter_key), noisy or not is_projected
        data = truth.data(noise_key, parameters) if is_drawn else truth.function(parameters)
        if is_projected:
            data += (summaries - first.observe(data)) @ directions
        if is_projected and noisy:
            data = _with_its_discarded_part(first, truth.function(parameters), data, noise_key)
        return other.observe(data), other.constant(data) if noisy else jnp.zeros(())

    return bounded_map(lambda pair: one(*pair), (indices, summaries), truth.footprint)
