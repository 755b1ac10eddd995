"""Tell NumPyro's own code from a user's, and call either from a compiled program."""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from moped_jax.compiling import compiled
from moped_jax.held import hold, release, with_float_arrays
from moped_jax.inputs import float_type, is_traced
from moped_jax.tracing import Snapshot
from moped_jax.transforms import Shape

WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
"""These leave the values of their `base_dist` as they are."""
_DESCRIPTIVE = {"arg_constraints", "reparametrized_params", "mean", "variance", "mode", "entropy"}
"""What a subclass may override and still be the same distribution."""


def kind_of(distribution: dist.Distribution) -> type | None:
    """The NumPyro class that this behaves as, or None where a user's code has a say."""
    classes = type(distribution).__mro__
    parent = next(filter(_is_numpyros, classes))
    overridden = {
        name
        for name, value in vars(distribution).items()
        if inspect.isroutine(value) and hasattr(parent, name)
    }
    for subclass in classes[: classes.index(parent)]:
        overridden |= {
            name
            for name in vars(subclass).keys() - _DESCRIPTIVE
            if not name.startswith(("__", "pytree_", "_pytree", "_all_pytree"))
            and (hasattr(parent, name) or name in getattr(parent, "arg_constraints", ()))
        }
    if parent is dist.TransformedDistribution:
        overridden.discard("support")  # which its transforms have settled already
    return None if overridden or parent is dist.Distribution else parent


def is_all_numpyros(node: Any) -> bool:
    """Whether this holds only numbers and NumPyro's classes, and so is a faithful pytree."""
    if isinstance(node, list | tuple):
        return all(map(is_all_numpyros, node))
    if isinstance(node, dist.MaskedDistribution):  # its structure changes when `jit` splits it
        return False
    if isinstance(node, dist.Distribution | Transform | Constraint):
        return _is_numpyros(type(node)) and is_all_numpyros(list(vars(node).values()))
    return isinstance(node, weakref.ref) or not (callable(node) or hasattr(node, "toarray"))


def _is_numpyros(kind: type) -> bool:
    return kind.__module__.startswith("numpyro.distributions.")


def bound(function: Callable[..., Array], subject: Any, example: Any) -> Callable[[Any], Array]:
    """``function(subject, x)`` as a pytree, for arguments like ``example``.

    A user's class may hold arrays that it does not declare, or read a global, so it is traced anew.
    """
    if is_all_numpyros(subject):
        return Partial(_released, Partial(function), hold(with_float_arrays(subject)))
    return Snapshot(lambda x: function(subject, x), example)


def _released(function: Callable[..., Array], held: Any, argument: Any) -> Array:
    return function(release(held), argument)


@functools.cache  # so that a second call finds the same function, and its compiled program
def sampling(shape: Shape, impl: str = "threefry2x32") -> Callable[[Any, Array], Array]:
    """For ``bound``: a function of a distribution and a key's bits, which gives these draws."""

    def sample(distribution: Any, bits: Array) -> Array:
        return distribution.sample(jax.random.wrap_key_data(bits, impl=impl), shape)

    return sample


@compiled
def evaluated(function: Callable[[Any], Array], argument: Any) -> Array:
    """Run what ``bound`` gave, as one program."""
    return function(argument)


def floats(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float_type())


def at_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call now if the arguments are known, even inside ``jit``, so that a fault can be raised."""
    if is_traced(arguments):
        return function(*arguments)
    with jax.core.eval_context():
        return function(*arguments)


def known(value: Any) -> np.ndarray:
    """The numbers, or none where they are traced: a test of ``any`` of them then passes."""
    return np.zeros(0) if is_traced(value) else np.asarray(value, float)
