"""NumPyro distributions as pytrees whose arrays come in the same order in every process.

NumPyro lists them in the order of a set of names. That changes with Python's hash seed, and with it
the programs that take a prior, so that JAX's cache on disk would seldom find them again.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import PermuteTransform

from moped_jax.inputs import float_type


class _Held(eqx.Module):
    fields: dict[str, Any]
    kind: type[Distribution] = eqx.field(static=True)
    settings: tuple[Any, ...] = eqx.field(static=True)


def hold(tree: Any) -> Any:
    """Put the fields of every distribution in a dict, which JAX sorts."""

    def is_usual(node: Any) -> bool:
        return getattr(type(node), "tree_flatten", None) is Distribution.tree_flatten

    def one(node: Any) -> Any:
        if not is_usual(node):
            return node
        values, settings = node.tree_flatten()
        fields = dict(zip(node.gather_pytree_data_fields(), hold(values), strict=True))
        return _Held(fields, type(node), settings)

    return jax.tree.map(one, tree, is_leaf=is_usual)


def release(tree: Any) -> Any:
    """Undo ``hold``."""

    def one(node: Any) -> Any:
        if not isinstance(node, _Held):
            return node
        values = tuple(node.fields[name] for name in node.kind.gather_pytree_data_fields())
        return node.kind.tree_unflatten(node.settings, release(values))

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, _Held))


def with_float_arrays(tree: Any) -> Any:
    """A copy in floats: Python numbers would be compiled in, and integers have no gradient."""

    def one(value: Any) -> Any:
        if isinstance(value, PermuteTransform):
            return jax.tree.map(lambda i: i if isinstance(i, jax.Array) else np.array(i), value)
        if isinstance(value, jax.Array) and value.dtype == float_type():
            return value
        if isinstance(value, jax.core.Tracer):
            return value.astype(float_type())
        return np.array(value, float_type())

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, PermuteTransform))
