"""Bound the size of a ``vmap`` that a user or another library makes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


def vmapped_in_pieces(function: Callable[..., Any], room: int) -> Callable[..., Any]:
    """The same function, of which any nest of ``vmap`` makes at most ``room`` calls at once.

    It must take all its arrays as arguments, and it has no reverse mode.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        piece, flags = min(size, room), tuple(batched)
        axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
        inner = vmapped_in_pieces(
            jax.vmap(function, axes) if piece > 1 else function, room // piece
        )

        def at(rows: Array) -> Any:
            return inner(
                *jax.tree.map(lambda flag, x: jnp.asarray(x)[rows] if flag else x, flags, arguments)
            )

        rows = jnp.minimum(jnp.arange(-(-size // piece) * piece), size - 1)
        results = jax.lax.map(at, rows.reshape(-1, piece) if piece > 1 else rows)
        if piece > 1:
            results = jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def called_in_pieces(function: Callable[..., Any], room: int, *arguments: Any) -> Any:
    """``function(*arguments)`` as ``vmapped_in_pieces``, for pytrees that hold more than arrays."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def of_leaves(leaves: list[Array]) -> Any:
        return function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))

    return vmapped_in_pieces(of_leaves, room)(leaves)
