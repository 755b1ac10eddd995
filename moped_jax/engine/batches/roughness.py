"""The error of a sum over even steps along a line, from how far the weights are from smooth.

Such a sum is as good as exact once a step is under the width of every peak. Shifted copies of the
grid agree only at a quarter of that step, and can agree by chance on a row of evenly spaced peaks.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from moped_jax.engine.arrays import computed_once, finite_or

ORDER = 8
"""Of the differences. They give a lone point its whole weight as an error, a jump twice the true
error, and a Gaussian peak under 1% from 1.35 steps for each sigma."""
_STEEP = 2.0
"""Where ln weights bend by more in a step, a peak could rise well above the points beside it."""


def log_variance(logs: Array) -> Array:
    """Of the sum of these weights, whose first ``ORDER`` are the last of the stretch before."""
    level = finite_or(logs.max(-1), 0)
    gaps = computed_once(jnp.maximum(logs - level[..., None], -1e30).astype(jnp.float32))
    # The floor keeps the squares from numbers so small that they are slow.
    weights, count = computed_once(jnp.exp(jnp.maximum(gaps, -30))), logs.shape[-1] - ORDER
    differences: Any = sum(
        (-1) ** i * math.comb(ORDER, i) * weights[..., i : i + count] for i in range(ORDER + 1)
    )
    rough = jnp.log(jnp.sum(differences**2, -1) / math.comb(2 * ORDER, ORDER))

    # A peak bends both ends of its step, where a cliff bends one. It rises by an eighth of that.
    before, start, end, after = (gaps[..., ORDER - 3 + i :][..., :count] for i in range(4))
    bend = jnp.minimum(2 * start - before - end, 2 * end - start - after)
    has_peak = (start > before) & (end > after) & (bend > _STEEP)
    hidden = computed_once(jnp.where(has_peak, jnp.maximum(start, end) + bend / 4, -1e30)).max(-1)
    is_empty = logs.max(-1) == -jnp.inf
    return jnp.where(is_empty, -jnp.inf, jnp.logaddexp(rough, 2 * hidden) + 2 * level)
