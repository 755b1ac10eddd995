"""Weighted posterior samples by parameter name."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from moped_jax.backend.tracers import is_traced
from moped_jax.base.circles import is_a_turn, unwrapped_angles
from moped_jax.base.display import DisplayTable
from moped_jax.base.inputs import Parameters, as_count, as_key
from moped_jax.priors.bounds import Bounds
from moped_jax.priors.joint import labels

_PILED = 0.22
"""A posterior piles against a bound if it is this dense there, as a share of its densest.
A Gaussian is, from two sigma away."""
_BATCH = "This holds a batch of posteriors. Take one with jax.tree.map."
_MOST_LINES = 30


class Posterior(eqx.Module):
    """Weighted samples. ``posterior["h"]`` has one row for each of ``posterior.weights``."""

    samples: Parameters
    log_weights: Float[Array, "*batch samples"]
    """Normalised, so that the weights sum to one."""
    positions: Float[Array, "*batch samples dimension"]
    """The samples in the coordinates in which the prior is a standard normal."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The free parameters, and then the derived ones."""
    sample_bounds: Bounds | None = None
    """The ``bounds``, once for each sample so that ``jax.tree.map`` can cut every leaf alike."""

    def __getitem__(self, name: str) -> Float[Array, "samples ..."]:
        if name not in self.samples:
            raise KeyError(f"No parameter {name!r}; the model has {list(self.names)}.")
        return self.samples[name]

    @property
    def weights(self) -> Float[Array, "*batch samples"]:
        """One for each sample. They sum to one."""
        return jnp.exp(self.log_weights)

    @property
    def bounds(self) -> Bounds | None:
        """The ``(low, high)`` that each free parameter's prior allows, or None if that is unknown.

        Either is infinite if there is none, or if it moves with other parameters.
        """
        if (repeated := self.sample_bounds) is None:
            return None
        axis = self.log_weights.ndim - 1
        return {name: (low.min(axis), high.max(axis)) for name, (low, high) in repeated.items()}

    @property
    def effective_size(self) -> Float[Array, "*batch"]:
        """The number of independent samples that would be as informative."""
        return 1 / jnp.sum(self.weights**2, -1)

    def mean(self) -> Parameters:
        """Each parameter's posterior mean, by name. That of an angle is taken on the circle."""
        return {name: self._average(self._together(name)) for name in self.names}

    def std(self) -> Parameters:
        """Each parameter's posterior standard deviation, by name."""
        axis = self.log_weights.ndim - 1
        return {
            name: jnp.sqrt(self._average((self._together(name) - jnp.expand_dims(mean, axis)) ** 2))
            for name, mean in self.mean().items()
        }

    def quantiles(self, levels: Any) -> dict[str, np.ndarray]:
        """For each parameter, the values below which these shares of the posterior lie.

        The 68% interval is ``quantiles([0.16, 0.84])``.
        """
        weights = self._single_weights()
        options: Any = {"axis": 0, "method": "inverted_cdf", "weights": weights[weights > 0]}
        return {
            name: np.quantile(
                np.asarray(self._together(name), float)[weights > 0], levels, **options
            )
            for name in self.names
        }

    def resample(self, key: Array, size: int) -> Parameters:
        """Equally weighted samples, drawn with replacement."""
        if np.ndim(self.log_weights) != 1:
            raise ValueError(_BATCH)
        width = sum(math.prod(self[name].shape[1:]) for name in self.names)
        size = as_count(size, "size", 0, each=width + 4)  # choosing takes several arrays
        chosen = jax.random.choice(as_key(key), len(self.log_weights), (size,), p=self.weights)
        return {name: self[name][chosen] for name in self.names}

    def columns(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The samples of non-zero weight, one column for each number, and their weights."""
        weights = self._single_weights()
        columns: dict[str, Any] = {}
        for name in self.names:
            values = np.asarray(self[name])
            flat = values.reshape(len(weights), -1)[weights > 0]
            columns.update(zip(labels(name, values.shape[1:]), flat.T, strict=True))
        return columns, weights[weights > 0]

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.log_weights) != 1 or not (self.weights > 0).any():
            return repr(self)
        together = dataclasses.replace(self, samples={k: self._together(k) for k in self.names})
        (columns, weights), rows, ends_of = together.columns(), [], self.column_bounds()
        shown, notes = self._shown_labels(len(columns))
        for label in shown:
            values = columns[label].astype(float)
            mean = np.average(values, weights=weights)
            spread = np.sqrt(np.average((values - mean) ** 2, weights=weights))
            ends = np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf", weights=weights)
            rows.append([label, f"{mean:.6g}", f"{spread:.3g}", *(f"{x:.6g}" for x in ends)])
            rows[-1].append(_limit(values, weights, *ends_of.get(label, (-np.inf, np.inf))))
        header = ["parameter", "mean", "sd", "2.5%", "median", "97.5%", "95% limit"]
        width = len(header) - (not any(row[-1] for row in rows))
        return DisplayTable(header[:width], [row[:width] for row in rows], notes).text()

    def column_bounds(self) -> dict[str, tuple[float, float]]:
        return {
            label: (float(low), float(high))
            for name, (lows, highs) in (self.bounds or {}).items()
            for label, low, high in zip(
                labels(name, np.shape(lows)), np.ravel(lows), np.ravel(highs), strict=True
            )
        }

    def _together(self, name: str) -> Array:
        """The samples, unless they are of an angle that wraps around."""
        if (ends := (self.sample_bounds or {}).get(name)) is None:
            return self[name]
        values, axis = self[name], self.log_weights.ndim - 1
        xp: Any = jnp if is_traced((values, self.log_weights, ends)) else np
        if xp is np and not np.any(is_a_turn(np.subtract(ends[1], ends[0]), np)):
            return values
        weights = xp.exp(self.log_weights)[(..., *[None] * (values.ndim - axis - 1))]
        with np.errstate(invalid="ignore"):
            low, high = map(xp.asarray, ends)
            return unwrapped_angles(xp.asarray(values), weights, low, high, axis, xp)

    def _shown_labels(self, count: int) -> tuple[list[str], list[str]]:
        """Those to print, and a note of any others. Long arrays are the first to be cut."""
        each = [labels(name, self[name].shape[1:]) for name in self.names]
        if count <= _MOST_LINES:
            return [label for own in each for label in own], []
        shown = [label for own in each for label in (own if len(own) <= 8 else own[:3])]
        shown = shown[:_MOST_LINES]
        note = (
            f"{count - len(shown):,} more are not shown. `mean()` and `quantiles()` have them all."
        )
        return shown, [note]

    def _single_weights(self) -> np.ndarray:
        if np.ndim(self.log_weights) != 1:
            raise ValueError(_BATCH)
        return np.exp(np.asarray(self.log_weights, float))

    def _average(self, values: Array) -> Array:
        weights = self.weights
        axis = weights.ndim - 1
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
        return jnp.sum(jnp.where(weights == 0, 0, weights * values), axis)


def _limit(values: np.ndarray, weights: np.ndarray, low: float, high: float) -> str:
    """One-sided, if the posterior piles against just one bound."""
    levels = [0.025, 0.05, 0.95, 0.975]
    first, above, below, last = np.quantile(values, levels, method="inverted_cdf", weights=weights)
    if not (width := (last - first) / 8) > 0 or values.min() < low or values.max() > high:
        return ""
    densest = np.histogram(values, 8, (first, last), weights=weights)[0].max()
    at_low, at_high = (
        weights @ (abs(values - end) < width) > _PILED * densest for end in (low, high)
    )
    return "" if at_low == at_high else f"< {below:.3g}" if at_low else f"> {above:.3g}"


def with_bounds(posterior: Posterior, bounds: Bounds | None) -> Posterior:
    def repeated(end: Any) -> Any:
        library: Any = jnp if is_traced(end) else np  # NumPy's view takes no memory
        return library.broadcast_to(end, (len(posterior.log_weights), *np.shape(end)))

    return dataclasses.replace(posterior, sample_bounds=jax.tree.map(repeated, bounds))


def merge_repeats(positions: Array, log_weights: Array) -> Array:
    """Weights in which one copy of each point carries those of all its copies."""
    order = jnp.argsort(positions @ jnp.sqrt(jnp.arange(2.0, 2 + positions.shape[1])))
    ordered = positions[order]
    differs = jnp.append(True, jnp.any(ordered[1:] != ordered[:-1], 1))
    first = jax.lax.cummax(jnp.where(differs, jnp.arange(len(order)), 0))
    return jnp.log(jnp.zeros(len(order)).at[order[first]].add(jnp.exp(log_weights[order])))
