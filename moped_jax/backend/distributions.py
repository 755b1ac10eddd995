"""Look inside NumPyro's distributions: whose code they run, and what they hold as pytrees."""

import inspect
import weakref
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import PermuteTransform, Transform

from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import is_traced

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


def is_masked(distribution: Any) -> bool:
    """Whether a mask hides, or may hide, a part of the density."""
    if not isinstance(distribution, dist.MaskedDistribution):
        return False
    return is_traced(distribution._mask) or not np.all(distribution._mask)


def unwrapped(distribution: Any) -> tuple[Distribution, list[Any]]:
    """What is inside all expansions, events and masks; and those masks, with its event's axes."""
    masks = []
    while type(distribution) in WRAPPERS:
        if isinstance(distribution, dist.MaskedDistribution):
            mask, event_dim = distribution._mask, distribution.event_dim
            masks.append(jnp.reshape(mask, jnp.shape(mask) + (1,) * event_dim))
        distribution = distribution.base_dist
    return distribution, masks


def is_inverse(step: Transform) -> bool:
    """Whether this is the ``inv`` of another transform."""
    return type(step).__name__ == "_InverseTransform"


def declared_fields(distribution: Distribution) -> tuple[str, ...]:
    """The attributes that survive a trip through JAX."""
    return (*distribution.gather_pytree_data_fields(), *distribution.gather_pytree_aux_fields())


class _Sorted(eqx.Module):
    fields: dict[str, Any]
    kind: type[Distribution] = eqx.field(static=True)
    settings: tuple[Any, ...] = eqx.field(static=True)


def with_sorted_fields(tree: Any) -> Any:
    """Put the fields of every distribution in a dict, which JAX sorts.

    NumPyro lists them in the order of a set of names. That changes with Python's hash seed, and
    with it the programs that take a prior, so that JAX's cache on disk would seldom find them.
    """

    def is_usual(node: Any) -> bool:
        return getattr(type(node), "tree_flatten", None) is Distribution.tree_flatten

    def one(node: Any) -> Any:
        if not is_usual(node):
            return node
        values, settings = node.tree_flatten()
        fields = dict(
            zip(node.gather_pytree_data_fields(), with_sorted_fields(values), strict=True)
        )
        return _Sorted(fields, type(node), settings)

    return jax.tree.map(one, tree, is_leaf=is_usual)


def as_distributions(tree: Any) -> Any:
    """Undo ``with_sorted_fields``."""

    def one(node: Any) -> Any:
        if not isinstance(node, _Sorted):
            return node
        values = tuple(node.fields[name] for name in node.kind.gather_pytree_data_fields())
        return node.kind.tree_unflatten(node.settings, as_distributions(values))

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, _Sorted))


def with_float_arrays(tree: Any) -> Any:
    """A copy in floats: Python numbers would be compiled in, and integers have no gradient."""

    def one(value: Any) -> Any:
        if isinstance(value, PermuteTransform):
            return jax.tree.map(lambda i: i if isinstance(i, jax.Array) else np.array(i), value)
        if isinstance(value, jax.Array) and value.dtype == float_type():
            return value
        if is_traced(value):
            return value.astype(float_type())
        return np.array(value, float_type())

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, PermuteTransform))
