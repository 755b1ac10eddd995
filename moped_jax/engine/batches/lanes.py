"""Many loops of unequal lengths, of which none waits for the longest."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.engine.arrays import computed_once, select, take

_State = TypeVar("_State")


def in_lanes(
    going: Callable[[_State, Any], Array],
    step: Callable[[_State, Any], _State],
    states: _State,
    fixed: Any,
    lanes: int,
) -> _State:
    """A ``while`` loop for each row of ``states`` and ``fixed``.

    So many take a step at once, and one that ends leaves its lane to the next.
    """
    count = len(jax.tree.leaves(states)[0])

    def alone(state: _State, own: Any) -> _State:
        return jax.lax.while_loop(lambda s: going(s, own), lambda s: step(s, own), state)

    if lanes >= count:
        return jax.vmap(alone)(states, fixed)

    def advance(both: tuple[_State, Array]) -> tuple[_State, Array]:
        states, are_going = both
        turns = jnp.cumsum(are_going)
        chosen = jnp.minimum(jnp.sum(turns <= jnp.arange(lanes)[:, None], 1), count - 1)
        new = jax.vmap(step)(*computed_once(take((states, fixed), chosen)))
        new = take(computed_once(new), jnp.clip(turns - 1, 0, lanes - 1))
        states = select(are_going & (turns <= lanes), new, states)
        return states, jax.vmap(going)(states, fixed)

    start = states, jax.vmap(going)(states, fixed)
    return jax.lax.while_loop(lambda both: both[1].any(), advance, start)[0]
