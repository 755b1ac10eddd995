"""Maps for a distribution of which only ``log_prob``, ``sample`` and ``support`` are known."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import transforms

from moped_jax.backend.compiling import compiled
from moped_jax.backend.distributions import with_float_arrays
from moped_jax.backend.tracers import at_once, is_traced, known
from moped_jax.base.inputs import Shape
from moped_jax.priors.maps.agreement import agrees, draw
from moped_jax.priors.maps.base import MOST_UNRESOLVED, CorrelatedGaussian, PriorMap, chained
from moped_jax.priors.maps.calling import bound, floats
from moped_jax.priors.maps.tabulated import knots_about, tabulate
from moped_jax.priors.normal import normal_log_density

_REWRITE = "Write it as a TransformedDistribution of one of NumPyro's own distributions."


class Reweighted(PriorMap):
    """A heavy-tailed map onto unconstrained values, and a weight that makes it exact."""

    log_density: Callable[[Array], Array]
    centre: Array
    width: Array
    correlate: CorrelatedGaussian
    is_weighted = True

    def __call__(self, z: Array) -> Array:
        return self.centre + self.width * jnp.sinh(self._correlated(z))

    def inverse(self, value: Array) -> Array:
        normals = self._flat(jnp.arcsinh((value - self.centre) / self.width))
        return self.correlate.inverse(normals).reshape(self.shape)

    def log_weight(self, z: Array) -> Array:
        stretch = self._flat(jnp.log(self.width * jnp.cosh(self._correlated(z)))).sum(-1)
        stretch += jnp.log(jnp.linalg.diagonal(self.correlate.scale)).sum(-1)
        total = self.log_density(self(z)) + stretch - normal_log_density(self._flat(z))
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def is_beyond_reach(self, z: Array) -> Array:
        return jnp.asarray(False)

    def _flat(self, x: Array) -> Array:
        return x.reshape(self.correlate.shape)

    def _correlated(self, z: Array) -> Array:
        return self.correlate(self._flat(z)).reshape(self.shape)


def from_density(distribution: dist.Distribution, batch: Shape, subject: str) -> PriorMap:
    """A map that follows ``log_prob``, once that is seen to be normalised and to match ``sample``.

    Where traced values hide the outcome until the program runs, a map that fails gives NaN.
    """
    try:
        draws = draw(distribution, 2**16)
    except NotImplementedError:
        raise TypeError(
            f"{subject} cannot be sampled, so it may not be normalised. An evidence needs a proper "
            "prior: give the class a `sample` method."
        ) from None
    if draws.shape[1:] != distribution.shape():
        raise ValueError(
            f"{subject} has shape {distribution.shape()}, but its `sample` gives shape "
            f"{draws.shape} for {len(draws)} draws. Mend `sample`, `batch_shape` or `event_shape`."
        )
    own = tuple(distribution.batch_shape)
    try:
        prior_map, mass = _fitted(distribution, draws, own, own)
    except NotImplementedError:
        raise TypeError(
            f"{subject} needs a `log_prob`, and a `support` that NumPyro's `biject_to` knows. "
            + _REWRITE
        ) from None
    if np.any(wrong := ~(np.abs(known(mass) - 1) < MOST_UNRESOLVED)):
        raise ValueError(
            f"{subject} integrates to {known(mass)[wrong][0]:.4g} over the values that floating "
            "point can resolve. Normalise its `log_prob` over its `support`; if it is, use a less "
            "extreme prior, or put it on the logarithm."
        )
    verdict = agrees(prior_map, draws)
    if not np.all(known(verdict)):
        raise ValueError(
            f"{subject} has a `log_prob` that could not be shown to be the normalised density of "
            f"what its `sample` draws. Make the two agree. If they do: {_REWRITE}"
        )
    if batch != own:
        prior_map, _ = _fitted(distribution, draws, own, batch)
    if not is_traced((verdict, mass)):
        return prior_map
    fault = jnp.where(verdict & jnp.all(jnp.abs(mass - 1) < MOST_UNRESOLVED), 0.0, jnp.nan)
    return chained(prior_map, transforms.AffineTransform(fault, jnp.ones(())), monotone=True)


def _fitted(distribution: Any, draws: Array, own: Shape, batch: Shape) -> tuple[PriorMap, Array]:
    """The map, and the integral of the density where that comes with it."""
    if distribution.support is None:
        raise NotImplementedError
    onto = with_float_arrays(transforms.biject_to(distribution.support))
    event = tuple(distribution.event_shape)
    free = onto.inverse_shape(batch + event if event else own)
    log_density = bound(_free_log_density, distribution, floats(free))
    if event:
        return at_once(_reweighted, log_density, onto, draws, batch, free), np.ones(())  # type: ignore[return-value]
    return at_once(_tabulated, log_density, onto, draws, batch)


def _free_log_density(distribution: Any, free: Array) -> Array:
    """The density of the unconstrained values, for each member of the batch."""
    onto = transforms.biject_to(distribution.support)
    value = onto(free)
    density, stretch = distribution.log_prob(value), onto.log_abs_det_jacobian(free, value)
    return density + jnp.sum(stretch, tuple(range(jnp.ndim(density), jnp.ndim(stretch))))


def _centre_and_width(onto: Any, draws: Array) -> tuple[Array, Array, Array]:
    """Some of the draws unconstrained, with their centre and width."""
    free = jax.lax.stop_gradient(onto.inv(draws[:8192]))
    free = jnp.nan_to_num(free, posinf=0, neginf=0)  # a draw may be rounded onto an edge
    low, centre, high = jnp.sort(free, 0)[(np.array([0.1, 0.5, 0.9]) * len(free)).astype(int)]
    return free, centre, (high - low) / 3


@compiled
def _tabulated(log_density: Any, onto: Any, draws: Array, batch: Shape) -> tuple[PriorMap, Array]:
    free, centre, width = _centre_and_width(onto, draws)
    # Knots at the draws resolve any narrow peak that the sampler knows of.
    knots = jnp.concatenate([knots_about(centre, width), jnp.sort(free, 0)[::4]])
    table, log_mass = tabulate(log_density, jnp.sort(knots, 0), batch)
    return chained(table, onto, monotone=True), jnp.exp(log_mass)


@compiled
def _reweighted(log_density: Any, onto: Any, draws: Array, batch: Shape, shape: Shape) -> PriorMap:
    free, centre, width = _centre_and_width(onto, draws)
    event = shape[len(batch) :]
    size, own = math.prod(event), centre.shape[: centre.ndim - len(event)]
    normals = jnp.arcsinh((free - centre) / width).reshape(len(free), *own, size)
    offsets = normals - normals.mean(0)
    covariance = jnp.einsum("n...i,n...j->...ij", offsets, offsets) / len(free)
    correlate = CorrelatedGaussian((*batch, size), normals.mean(0), jnp.linalg.cholesky(covariance))
    return chained(Reweighted(shape, log_density, centre, width, correlate), onto)
