"""A joint prior, as a map from standard normal coordinates to named parameters."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.snapshots import Snapshot, real_snapshot
from moped_jax.backend.tracers import at_once, known
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters, Shape
from moped_jax.base.tracing_errors import explaining
from moped_jax.priors.conditional import Conditional
from moped_jax.priors.entries import Entries, Template, fixed_among, is_conditional, template_of
from moped_jax.priors.maps.base import PriorMap
from moped_jax.priors.maps.building import map_for
from moped_jax.priors.maps.calling import floats
from moped_jax.priors.maps.smooth import breaks_of, smoothed
from moped_jax.priors.region import Region, measure_region, without_gradient


class Prior(eqx.Module):
    """Named priors, seen from coordinates z in which they are a standard normal.

    Integrators work in z, which has no edges and no units. A constraint adds an edge, and a
    weight. Fixed parameters are not among the names: the user's functions hold them.
    """

    maps: tuple[PriorMap, ...]
    constraint: Snapshot | None
    region: Region | None
    derived: tuple[Snapshot, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    derived_names: tuple[str, ...] = eqx.field(static=True)
    is_smooth: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        entries: Entries,
        constraint: Callable[[Parameters], Any] | None = None,
        derived: Mapping[str, Callable[[Parameters], Any]] | None = None,
    ):
        fixed, template = fixed_among(entries), template_of(entries)
        self.names, self.shapes = tuple(template), tuple(x.shape for x in template.values())
        self.maps = tuple(
            Conditional(entries[name], name, fixed, {k: template[k] for k in self.names[:index]})
            if is_conditional(entries[name])
            else map_for(entries[name], name)
            for index, name in enumerate(self.names)
        )
        self.derived_names = tuple(derived or ())
        self.derived = _derived_snapshots(derived or {}, fixed, template)
        self.constraint = self.region = None
        if constraint is not None:
            with explaining("The `constraint`", entries):
                test = Snapshot(lambda p: as_verdict(constraint(fixed | p)), template)
            self.maps, self.constraint = without_gradient((self.maps, test))
            self.region = at_once(_region_of, copy.copy(self))

    def __check_init__(self) -> None:
        if self.region is not None and np.any(known(self.region.log_share) == -np.inf):
            raise ValueError(
                "The `constraint` keeps nothing of the prior: it is false at all of 30 million "
                "draws. It must be true where the prior lives. If it is, narrow the prior."
            )
        if any(isinstance(own, Conditional) for own in self.maps):
            for name, share in at_once(_invalid_shares, self).items():
                if np.any(known(share) > 0):
                    raise ValueError(
                        f"`prior[{name!r}]` has invalid arguments, such as a negative width, at "
                        f"{float(share):.2%} of the values of the parameters before it. Keep those "
                        "to where it is valid, by their priors or by a `constraint`."
                    )

    def __call__(self, z: Array) -> Parameters:
        """The parameters at one position, of shape ``(dimension,)``.

        Outside a constraint, where the weight is zero, they are those of a point inside it. So no
        model is ever evaluated there.
        """
        if self.constraint is None or self.region is None:
            return self._unconstrained(z)
        values, inside = map(self._unconstrained, (self.region.widened(z), self.region.inside))
        return jax.tree.map(functools.partial(jnp.where, self.constraint(values)), values, inside)

    def with_derived(self, z: Array) -> Parameters:
        return self.derive(self(z))

    def derive(self, values: Parameters) -> Parameters:
        """These parameters, and then the derived ones."""
        for name, function in zip(self.derived_names, self.derived, strict=True):
            values = values | {name: function(values)}
        return values

    def position(self, parameters: Parameters, edge: float = 3.0) -> Array:
        """The z of these parameters. Those that lie on a bound are put ``edge`` sigma out."""
        parts = [
            own.given({k: parameters[k] for k in self.names[:index]}).inverse(parameters[name])
            for index, (name, own) in enumerate(zip(self.names, self.maps, strict=True))
        ]
        z = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])
        z = jnp.nan_to_num(z, posinf=edge, neginf=-edge)
        return z if self.region is None else self.region.narrowed(z)

    def log_weight(self, z: Array) -> Array:
        """What the integrand must be multiplied by, as a logarithm."""
        if self.region is None:
            return self._log_kept(z)
        return self._log_kept(self.region.widened(z)) + self.region.log_weight(z)

    def _log_kept(self, z: Array) -> Array:
        """The weight of the maps that are inexact, and none outside the constraint."""
        total = self._mapped(z)[1]
        if self.constraint is None:
            return total
        return jnp.where(self.constraint(self._unconstrained(z)), total, -jnp.inf)

    def _unconstrained(self, z: Array) -> Parameters:
        return dict(zip(self.names, self._mapped(z)[0], strict=True))

    @compiled
    def _mapped(self, z: Array) -> tuple[list[Array], Array]:
        """The values and the maps' ln weight. As a program, they are traced once for all uses."""
        steps = list(self._steps(z))
        total = sum((jnp.sum(own.log_weight(x)) for own, x, _ in steps), jnp.zeros(()))
        return [value for *_, value in steps], total

    def _steps(self, z: Array) -> Iterator[tuple[PriorMap, Array, Array]]:
        """For each parameter in turn: its map, its part of z, and its value."""
        values: Parameters = {}
        start = 0
        for name, own in zip(self.names, self.maps, strict=True):
            part = z[start : start + math.prod(own.shape)].reshape(own.shape)
            start, own = start + part.size, own.given(values)
            own = smoothed(own) if self.is_smooth else own
            values = values | {name: own(part)}
            yield own, part, values[name]

    def for_derivatives(self) -> "Prior":
        """Without the derived parameters, and with maps whose higher derivatives are right."""
        other = self.deriving(())
        object.__setattr__(other, "is_smooth", True)
        return other

    def deriving(self, derived: tuple[Snapshot, ...]) -> "Prior":
        """With these in the place of its derived parameters' functions, or with none."""
        other = copy.copy(self)
        object.__setattr__(other, "derived", derived)
        object.__setattr__(other, "derived_names", self.derived_names[: len(derived)])
        return other

    def only(self, names: tuple[str, ...]) -> "Prior":
        """The prior of some parameters, which must be independent of the others."""
        other, kept = self.deriving(()), [self.names.index(name) for name in names]
        for field in "maps", "names", "shapes":
            object.__setattr__(other, field, tuple(getattr(self, field)[i] for i in kept))
        return other

    def breaks(self) -> tuple[np.ndarray, Array, np.ndarray]:
        """Where the density is not smooth along each coordinate, as ``breaks_of`` tells it."""
        found = [breaks_of(own) for own, _, _ in self._steps(jnp.zeros(self.dimension))]
        ends, kinks, unknown = zip(*found, strict=True)
        return np.concatenate(ends), jnp.concatenate(kinks), np.concatenate(unknown)

    @property
    def dimension(self) -> int:
        """The size of z, which for a simplex or a matrix is not the number of ``labels``."""
        return sum(math.prod(own.shape) for own in self.maps)

    @property
    def footprint(self) -> int:
        parts: Any = [*self.maps, *filter(None, [self.constraint])]
        return max([1, *(part.footprint for part in parts)])

    @property
    def error(self) -> Array | float:
        """What the normalisation adds to the error of ln Z."""
        return 0.0 if self.region is None else self.region.error

    @property
    def is_gaussian(self) -> bool:
        return self.constraint is None and all(own.is_affine for own in self.maps)

    @property
    def has_weighted_maps(self) -> bool:
        return any(own.is_weighted for own in self.maps)

    @property
    def is_weighted(self) -> bool:
        return self.constraint is not None or self.has_weighted_maps

    def is_beyond_reach(self, z: Array) -> Array:
        """Whether positions ``(..., dimension)`` lie too far out for the map to be accurate."""

        def one(z: Array) -> Array:
            steps = self._steps(z if self.region is None else self.region.widened(z))
            return jnp.any(jnp.array([own.is_beyond_reach(part) for own, part, _ in steps]))

        return jnp.vectorize(one, signature="(d)->()")(z)

    @property
    def labels(self) -> tuple[str, ...]:
        """One name for each number among the parameters: ``a``, ``b[0]``, ``b[1]``."""
        return tuple(
            label for pair in zip(self.names, self.shapes, strict=True) for label in labels(*pair)
        )

    @property
    def template(self) -> Template:
        """The parameters' shapes, to trace a function with."""
        return dict(zip(self.names, map(floats, self.shapes), strict=True))

    def flatten(self, parameters: Parameters) -> Array:
        """The parameters as one vector, in the order of ``labels``."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(parameters[n]) for n in self.names)])

    def unflatten(self, vector: Array) -> Parameters:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        return {
            name: vector[end - math.prod(shape) : end].reshape(shape)
            for name, shape, end in zip(self.names, self.shapes, ends, strict=True)
        }


def as_verdict(value: Any) -> Array:
    """What a constraint returns, as one truth value."""
    if (verdict := jnp.asarray(value)).dtype != bool:
        raise TypeError(
            f"The `constraint` returns {verdict.dtype}, but must be true or false, as in "
            "lambda p: p['w0'] + p['wa'] < 0."
        )
    return verdict.all()


def _derived_snapshots(
    derived: Mapping[str, Callable[[Parameters], Any]], fixed: Parameters, template: Template
) -> tuple[Snapshot, ...]:
    """Each may use those before it."""
    snapshots = []
    for name, function in derived.items():
        with explaining(f"`derived[{name!r}]`", [*fixed, *template]):
            snapshots.append(real_snapshot(lambda p, f=function: f(fixed | p), template))
        template = template | {name: floats(snapshots[-1].shape)}
    return tuple(snapshots)


@compiled
def _region_of(prior: Prior) -> Region:
    prior = jax.lax.stop_gradient(prior)
    return measure_region(lambda z: jnp.exp(prior.log_weight(z)), prior.dimension, prior.footprint)


@compiled
def _invalid_shares(prior: Prior) -> dict[str, Array]:
    def faults(z: Array) -> dict[str, Array]:
        values = prior(z)
        return {
            name: ~own.is_valid({k: values[k] for k in prior.names[:index]})
            for index, (name, own) in enumerate(zip(prior.names, prior.maps, strict=True))
            if isinstance(own, Conditional)
        }

    z = jax.random.normal(jax.random.key(0), (4096, prior.dimension))
    return jax.tree.map(jnp.mean, bounded_map(faults, z, prior.footprint))


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]
