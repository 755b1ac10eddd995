"""A joint prior, as a map from standard normal coordinates to named parameters."""

import math
from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.priors.maps.base import PriorMap
from moped_jax.priors.maps.building import map_for

Parameters = dict[str, Array]


class Prior(eqx.Module):
    """Independent named priors, seen from coordinates z in which they are a standard normal.

    Integrators work in z: it has no edges, no units, and does not move when the prior's own
    parameters do, so gradients with respect to those come out right.
    """

    maps: tuple[PriorMap, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, distributions: Mapping[str, dist.Distribution]):
        self.names = tuple(distributions)
        self.shapes = tuple(tuple(d.shape()) for d in distributions.values())
        self.maps = tuple(map_for(d, name) for name, d in distributions.items())

    def __call__(self, z: Array) -> Parameters:
        """The parameters at one position, of shape ``(dimension,)``."""
        return {name: t(part) for name, t, part in self._parts(z)}

    def position(self, parameters: Parameters) -> Array:
        """The z of these parameters, moved inside where they lie on an edge."""
        pairs = zip(self.names, self.maps, strict=True)
        z = jnp.concatenate([jnp.zeros(0), *(t.inverse(parameters[n]).ravel() for n, t in pairs)])
        return jnp.nan_to_num(z, posinf=3.0, neginf=-3.0)

    def log_weight(self, z: Array) -> Array | float:
        """What the integrand must be multiplied by where a map is inexact, as a logarithm."""
        return sum(jnp.sum(t.log_weight(part)) for _, t, part in self._parts(z))

    def _parts(self, z: Array) -> Iterator[tuple[str, PriorMap, Array]]:
        start = 0
        for name, own in zip(self.names, self.maps, strict=True):
            size = math.prod(own.shape)
            yield name, own, z[start : start + size].reshape(own.shape)
            start += size

    @property
    def dimension(self) -> int:
        """The size of z, which for a simplex or a matrix is not the number of ``labels``."""
        return sum(math.prod(t.shape) for t in self.maps)

    @property
    def is_gaussian(self) -> bool:
        return all(t.is_affine for t in self.maps)

    @property
    def is_weighted(self) -> bool:
        return any(t.is_weighted for t in self.maps)

    def is_beyond_reach(self, z: Array) -> Array:
        """Whether positions ``(..., dimension)`` lie too far out for the map to be accurate."""

        def one(z: Array) -> Array:
            return jnp.any(jnp.array([t.is_beyond_reach(part) for _, t, part in self._parts(z)]))

        return jnp.vectorize(one, signature="(d)->()")(z)

    @property
    def labels(self) -> tuple[str, ...]:
        """One name for each number among the parameters: ``a``, ``b[0]``, ``b[1]``."""
        return tuple(
            label for pair in zip(self.names, self.shapes, strict=True) for label in labels(*pair)
        )

    @property
    def template(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The parameters' shapes, to trace a function with."""
        pairs = zip(self.names, self.shapes, strict=True)
        return {name: jax.ShapeDtypeStruct(shape, float_type()) for name, shape in pairs}

    def flatten(self, parameters: Parameters) -> Array:
        """The parameters as one vector, in the order of ``labels``."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(parameters[n]) for n in self.names)])

    def unflatten(self, vector: Array) -> Parameters:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        return {
            name: vector[end - math.prod(shape) : end].reshape(shape)
            for name, shape, end in zip(self.names, self.shapes, ends, strict=True)
        }


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]
