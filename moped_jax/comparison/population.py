"""The evidences of many objects under other priors, by reweighting the samples of each."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.deferred import refusing_derivative
from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import Parameters, Shape, warn
from moped_jax.comparison.objects import Objects
from moped_jax.engine.target import Evidence
from moped_jax.posterior import Posterior
from moped_jax.priors.bounds import ends_of
from moped_jax.priors.checks import check_distribution
from moped_jax.priors.from_scipy import as_numpyro
from moped_jax.status import Status

_MOST_ERROR = 0.1
"""What reweighting may add to the error of one object's ln Z."""
_OUTER = 0.005
"""The share of a posterior, on either side, whose new weight shows what lies beyond the samples."""
_DISFAVOURED = 15.0
"""A new prior that is lower by this at the samples than at its best, as a logarithm, could raise a
region that they never reached above them all."""
_DRAWS = 256
_NEAR = 0.1
"""The share of the samples' range over which the likelihood at an old bound is averaged."""


class _Parameter(eqx.Module):
    """Arrays have the samples' axis first, then the objects', then the parameter's own."""

    log_prior: Array
    is_outer: Array
    ends: tuple[Array, Array]
    at_ends: tuple[Array, Array]
    """The likelihood at each bound of the old prior, over the old evidence."""


class Population(eqx.Module):
    """A pure JAX function from new priors, by parameter, to an ``Evidence`` for each object."""

    samples: Parameters
    log_weights: Array
    positions: Array
    parameters: dict[str, _Parameter]
    figures: tuple[Array, Array, Array]
    """ln Z under the old priors, with its error and its status."""
    names: tuple[str, ...] = eqx.field(static=True)

    __hash__, __eq__ = object.__hash__, object.__eq__  # so that `jit` can take it as a function

    def __call__(self, priors: Mapping[str, Any]) -> Evidence:
        """Each prior may have the objects' axes in front of those of its parameter. It may also be
        a function of the parameters, which it is given with the samples' and the objects' axes."""
        if not isinstance(priors, Mapping) or not priors.keys() <= self.parameters.keys():
            raise ValueError(
                "A population takes a dict of new priors for any of the free parameters "
                f"{list(self.parameters)}; got {priors!r}."
            )
        # Or XLA would work through the samples as constants, slowly, while it compiles.
        with own_arithmetic():
            result = jax.lax.optimization_barrier(self)._reweighted(priors)
        if not is_traced(result) and (count := np.sum(result.status != self.figures[2])):
            warn(
                [
                    f"The samples of {count:,} of {result.status.size:,} objects no longer serve "
                    "under these priors: see `status`. If they are only where a sampler starts, "
                    "look again at the fitted values. Otherwise call `compare` with nearer priors."
                ]
            )
        return result

    def _reweighted(self, priors: Mapping[str, Any]) -> Evidence:
        new = {name: self._distribution(name, entry) for name, entry in priors.items()}
        densities = {k: self._log_density(k, own, self.samples[k]) for k, own in new.items()}
        changed = self.log_weights + sum(
            x - self.parameters[k].log_prior for k, x in densities.items()
        )
        gain = jax.nn.logsumexp(changed, 0) - jax.nn.logsumexp(self.log_weights, 0)
        log_weights, (log_evidence, error, status) = jax.nn.log_softmax(changed, 0), self.figures
        still = jax.lax.stop_gradient((new, densities, log_weights, gain))
        added, is_astray = self._doubts(*still)
        flags = Status.FEW_SAMPLES.where(~(added <= _MOST_ERROR) | is_astray)
        is_known = jnp.isfinite(log_evidence)
        flags |= Status.NOT_FINITE.where(~jnp.isfinite(gain))
        axis = log_evidence.ndim
        samples, log_weights = jax.tree.map(
            lambda x: jnp.moveaxis(x, 0, axis), (self.samples, log_weights)
        )
        return Evidence(
            log_evidence + jnp.where(is_known, gain, 0),
            jnp.hypot(error, jnp.nan_to_num(added, nan=jnp.inf)),
            status | flags * is_known,
            Posterior(samples, log_weights, self.positions, self.names),
        )

    def _distribution(self, name: str, entry: Any) -> dist.Distribution:
        entry = as_numpyro(entry, f"priors[{name!r}]")
        if callable(entry) and not isinstance(entry, dist.Distribution):
            entry = entry({k: x for k, x in self.samples.items() if k != name})
        if not isinstance(entry, dist.Distribution):
            raise TypeError(
                f"`priors[{name!r}]` must be a NumPyro distribution, got {type(entry).__name__}. "
                "Samples cannot be reweighted to a fixed value."
            )
        check_distribution(entry, name)
        if (shape := self.samples[name].shape) != _broadcast(entry.shape(), shape):
            raise ValueError(
                f"`priors[{name!r}]` has shape {entry.shape()}, which does not fit {shape[1:]}: "
                "the axes of the objects, and then those of the parameter."
            )
        return entry

    def _log_density(self, name: str, prior: dist.Distribution, values: Array) -> Array:
        is_inside = prior.support(values)
        inside = is_inside.reshape(is_inside.shape + (1,) * (values.ndim - is_inside.ndim))
        safe = jnp.where(inside, values, jax.lax.stop_gradient(prior.support.feasible_like(values)))
        density = jnp.where(is_inside, prior.log_prob(safe), -jnp.inf)
        reason = (
            f"A population has no gradient in the bounds of the prior of {name!r}, as samples do "
            "not move with them. Use a prior without bounds, or `evidence` on the catalogue."
        )
        for end in filter(is_traced, ends_of(prior)):
            density += refusing_derivative(jnp.sum(0 * jnp.nan_to_num(end)), reason)
        return density.sum(tuple(range(self.log_weights.ndim, density.ndim)))

    def _doubts(
        self, new: dict[str, Any], densities: dict[str, Array], log_weights: Array, gain: Array
    ) -> tuple[Array, Array]:
        """What reweighting adds to the error, and whether the samples may be in the wrong place."""
        change = jnp.exp(log_weights) - jnp.exp(self.log_weights)
        variance, is_astray = jnp.sum(change**2, 0), jnp.zeros(gain.shape, bool)
        for name, prior in new.items():
            own, values = self.parameters[name], self.samples[name]
            variance += jnp.maximum(jnp.sum(change * own.is_outer, 0), 0) ** 2
            count = len(values) if len(prior.shape()) == values.ndim else _DRAWS
            shape = (count, *[1] * (values.ndim - 1 - len(prior.shape())), *prior.shape())[
                -values.ndim :
            ]
            draws = prior.sample(
                jax.random.key(0), () if shape == prior.shape() else (count,)
            ).reshape(shape)
            outside = (draws < own.ends[0]).mean(0), (draws > own.ends[1]).mean(0)
            cut = outside[0] * own.at_ends[0] + outside[1] * own.at_ends[1]
            variance += (cut.sum(tuple(range(gain.ndim, values.ndim - 1))) * jnp.exp(-gain)) ** 2
            whole = jnp.broadcast_to(draws, (count, *values.shape[1:]))
            usual = self._log_density(name, prior, whole).mean(0)
            here = jax.nn.logsumexp(self.log_weights + densities[name], 0)
            is_astray |= usual - here > _DISFAVOURED
        return jnp.sqrt(variance), is_astray


def _broadcast(*shapes: Shape) -> Shape | None:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return None


def population_of(objects: Objects, name: str, figures: tuple[Any, Any, Any]) -> Population:
    """``figures`` has ln Z, its error and its status, in the shape that the result is to have."""
    model, shape = objects.models[name], np.shape(figures[0])
    if model.is_constrained:
        raise ValueError(
            f"{name!r} has a `constraint`, so each new prior would have to be normalised anew. "
            "Write the bound as a conditional prior instead."
        )
    kept = objects.samples(name, np.arange(len(objects.points)))
    if not len(usable := np.flatnonzero(~np.isnan(kept["log_weights"]).any(1))):
        raise ValueError(f"No object has samples of {name!r}.")
    # Another's samples stand in for those that an object lacks, or its NaN would spoil a gradient.
    rows = np.where(
        np.isin(np.arange(len(objects.points)), usable), np.arange(len(objects.points)), usable[0]
    )
    kept = {label: x[rows].astype(float) for label, x in kept.items()}
    kept["log_weights"] -= np.logaddexp.reduce(kept["log_weights"], 1, keepdims=True)
    values, ends = model.named(kept["values"]), model.named(model.ends[rows].mT)
    parameters = {}
    for number, own in enumerate(list(model.shapes)[: model.free]):
        log_prior = np.where(kept["log_weights"] > -np.inf, kept["priors"][..., number], 0)
        if np.isfinite(log_prior).all():
            parameters[own] = _parameter(values[own], kept["log_weights"], log_prior, ends[own])

    def placed(x: np.ndarray, has_samples: bool = True) -> Array:
        x = x.reshape(shape + x.shape[1:])
        x = np.moveaxis(x, len(shape), 0) if has_samples else x
        return jax.device_put(
            np.ascontiguousarray(x, None if x.dtype == bool else float_type()).reshape(x.shape)
        )

    return Population(
        jax.tree.map(placed, values),
        placed(kept["log_weights"]),
        placed(kept["positions"], False),
        {
            k: _Parameter(
                placed(own[0]), placed(own[1]), *jax.tree.map(lambda x: placed(x, False), own[2:])
            )
            for k, own in parameters.items()
        },
        jax.device_put(tuple(np.asarray(x) for x in figures)),
        tuple(model.shapes),
    )


@np.errstate(all="ignore")
def _parameter(
    values: np.ndarray, log_weights: np.ndarray, log_prior: np.ndarray, ends: np.ndarray
) -> tuple:
    """The fields of a ``_Parameter``, with the objects' axis first."""
    count, size, *own = values.shape
    values, weights = values.reshape(count, size, -1), np.exp(log_weights)[..., None]
    order = values.argsort(1)
    ordered = np.take_along_axis(weights, order, 1)
    below, is_outer = ordered.cumsum(1) - ordered / 2, np.zeros(values.shape, bool)
    np.put_along_axis(is_outer, order, np.minimum(below, 1 - below) < _OUTER / math.prod(own), 1)
    near = _NEAR * np.ptp(values, axis=1, keepdims=True)
    # Of several numbers, each is taken to have the same share of their prior's density.
    likelihood = weights * np.exp(-log_prior[..., None] / math.prod(own)) / near
    heights = [
        np.nan_to_num(np.sum(likelihood * (np.abs(values - end) < near), 1)).reshape(count, *own)
        for end in np.split(ends.reshape(count, 2, -1), 2, 1)
    ]
    return log_prior, is_outer.any(2), (ends[:, 0], ends[:, 1]), tuple(heights)
