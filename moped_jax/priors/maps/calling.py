"""Call a distribution's own code, NumPyro's or a user's, from a compiled program."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.compiling import compiled
from moped_jax.backend.distributions import (
    WRAPPERS,
    as_distributions,
    is_all_numpyros,
    with_float_arrays,
    with_sorted_fields,
)
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.snapshots import real_snapshot
from moped_jax.base.inputs import Shape

HOLDERS = (*WRAPPERS, dist.TransformedDistribution, dist.SineSkewed)


def parts_within(d: Any) -> Iterator[Any]:
    """A distribution, after all those whose values it passes on."""
    if isinstance(d, HOLDERS):
        yield from parts_within(d.base_dist)
    elif isinstance(d, dist.GaussianCopula):
        yield from parts_within(d.marginal_dist)
    elif isinstance(d, dist.MixtureSameFamily):
        yield from parts_within(d.component_distribution)
    elif isinstance(d, dist.MixtureGeneral):
        for component in d.component_distributions:
            yield from parts_within(component)
    yield d


def bound(function: Callable[..., Array], subject: Any, example: Any) -> Callable[[Any], Array]:
    """``function(subject, x)`` as a pytree, for arguments like ``example``.

    A user's class may hold arrays that it does not declare, or read a global, so it is traced anew.
    """
    if is_all_numpyros(subject):
        return Partial(_called, Partial(function), with_sorted_fields(with_float_arrays(subject)))
    return real_snapshot(lambda x: function(subject, x), example)


def _called(function: Callable[..., Array], stored: Any, argument: Any) -> Array:
    return function(as_distributions(stored), argument)


@functools.cache  # so that a second call finds the same function, and its compiled program
def sampling(shape: Shape, impl: str = "threefry2x32") -> Callable[[Any, Array], Array]:
    """For ``bound``: a function of a distribution and a key's bits, which gives these draws."""

    def sample(distribution: Any, bits: Array) -> Array:
        return distribution.sample(jax.random.wrap_key_data(bits, impl=impl), shape)

    return sample


@compiled
def evaluated(function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a function that is a pytree, such as ``bound`` gives, as one program."""
    return function(argument)


def floats(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float_type())
