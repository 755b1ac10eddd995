"""A prior that depends on the parameters before it."""

from typing import Any

import equinox as eqx
import jax
from jax import Array

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import Parameters
from moped_jax.base.tracing_errors import explaining
from moped_jax.priors.checks import check_distribution, has_valid_arguments
from moped_jax.priors.entries import Template, distribution_of
from moped_jax.priors.maps.base import PriorMap
from moped_jax.priors.maps.building import map_for


class Conditional(PriorMap):
    """It has no values of its own: ``given`` makes the map that has."""

    builder: Snapshot
    """From the earlier parameters to the arrays of that map, and to whether they are valid."""
    rest: Any = eqx.field(static=True)
    is_weighted: bool = eqx.field(static=True)

    def __init__(self, entry: Any, name: str, fixed: Parameters, earlier: Template):
        def build(values: Parameters) -> tuple[list[Array], Array]:
            distribution = distribution_of(entry, name, fixed | values)
            check_distribution(distribution, name)
            made = map_for(distribution, name, varies=True)
            arrays, rest = eqx.partition(made, eqx.is_array)
            (leaves, structure), (others, around) = map(jax.tree.flatten, (arrays, rest))
            seen.append((made.shape, made.is_weighted, (structure, around, tuple(others))))
            return leaves, has_valid_arguments(distribution)

        seen: list[Any] = []
        with explaining(f"`prior[{name!r}]`", [*fixed, *earlier]):
            self.builder = Snapshot(build, earlier)
        self.shape, self.is_weighted, self.rest = seen[-1]

    def given(self, earlier: Parameters) -> PriorMap:
        structure, around, others = self.rest
        return eqx.combine(structure.unflatten(self.builder(earlier)[0]), around.unflatten(others))

    def is_valid(self, earlier: Parameters) -> Array:
        return self.builder(earlier)[1]

    def __call__(self, z: Array) -> Array:
        raise TypeError("A conditional prior needs the earlier parameters: call `given` first.")

    def inverse(self, value: Array) -> Array:
        return self(value)

    @property
    def footprint(self) -> int:
        return self.builder.footprint
