"""Tell known values from tracers, the stand-ins that ``jit``, ``vmap`` and ``grad`` make."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.internals import Tracer, eval_context

CACHE_KEY: Any = getattr(jax, "make_user_context", lambda: contextlib.nullcontext)()
"""Part of the key to all of JAX's caches, so that a new value makes it trace everything again.

What is evaluated on the spot goes back to the value None, or it would be compiled again too.
"""


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a stand-in made by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_only_mapped(tree: Any) -> bool:
    """Whether ``vmap`` made all its stand-ins from values, with no ``jit`` or ``grad`` around."""

    def inner(leaf: Any) -> Any:
        is_mapped = type(leaf).__name__ == "BatchTracer" and hasattr(leaf, "val")
        return inner(leaf.val) if is_mapped else leaf

    return not is_traced(jax.tree.map(inner, tree))


def values_of(tree: Any) -> Any:
    """With values in place of its stand-ins, which a plain ``grad`` has. Under ``jit``, None."""

    def value(leaf: Any) -> Any:
        return getattr(leaf, "to_concrete_value", lambda: None)() if is_traced(leaf) else leaf

    leaves, structure = jax.tree.flatten((tree, jax.device_put(np.False_)))
    values = list(map(value, leaves))
    return None if any(x is None for x in values) else jax.tree.unflatten(structure, values)[0]


def known(value: Any) -> np.ndarray:
    """The numbers, or none where they are traced: a test of ``any`` of them then passes."""
    return np.zeros(0) if is_traced(value) else np.asarray(value, float)


def at_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call now if the arguments are known, even inside ``jit``, so that a fault can be raised."""
    with own_arithmetic():
        if is_traced(arguments):
            return function(*arguments)
        with eval_context(), CACHE_KEY(None):
            return function(*arguments)
