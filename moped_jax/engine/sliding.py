"""Keep a climb going along the edge of a constraint."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.priors.joint import Prior

_TRIALS, _ATTEMPTS, _TABLES = 32, 8, 61
"""The points tried at once, how often, and the sets of directions."""


def along_the_edge(prior: Prior, climbs: tuple[Array, ...]) -> tuple[Array, Array]:
    """Where a move would leave the constraint, one to the nearest point that does not.

    Shorter moves would only stall at the edge, each climb at a place of its own. A constraint has
    no slope, but costs no call of the model, so that point is found by trial.
    """
    position, move, gain, root, spread, step = climbs
    dimension, index = position.shape[1], step[0]
    scales = np.geomspace(1, 0.01, _TRIALS)[:, None]
    table = np.random.default_rng(0).normal(size=(_TABLES, _TRIALS, dimension)) / dimension**0.5
    is_kept = jax.vmap(lambda z: prior.log_weight(z) > -jnp.inf)

    def slide(aim: Array, offset: Array, spread: Array) -> Array:
        """``offset`` is from the aim to a point that is kept, in sigma."""

        def nearer(attempt: Array, offset: Array) -> Array:
            turns = jnp.asarray(table, offset.dtype)[(index * _ATTEMPTS + attempt) % _TABLES]
            length = jnp.linalg.norm(offset)
            trials = offset + scales * length * turns
            lengths = length * (1 - scales**2 / 2)
            trials *= lengths / (jnp.linalg.norm(trials, axis=1, keepdims=True) + 1e-30)
            kept = is_kept(aim + trials @ spread)
            return jnp.where(kept.any(), trials[jnp.argmax(kept)], offset)

        return jax.lax.fori_loop(0, _ATTEMPTS, nearer, offset)

    def slid() -> tuple[Array, Array]:
        start = -jnp.einsum("ci,cij->cj", move, root)
        end = jax.vmap(slide)(position + move, start, spread)
        new = jnp.einsum("ci,cij->cj", end - start, spread)
        gained = jnp.sum(start**2 - end**2, 1)
        return jnp.where(leaves[:, None], new, move), jnp.where(leaves, gained, gain)

    leaves = ~is_kept(position + move)
    return jax.lax.cond(leaves.any(), slid, lambda: (move, gain))
