"""Find the coordinates along which ln L rises and falls many times, as it does along a period."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.sines import has_waves, turns
from moped_jax.base.chunks import bounded_map
from moped_jax.engine.comb import Comb
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.stages import SEARCH
from moped_jax.engine.symmetry import rounding
from moped_jax.models.traced import TracedModel

_SEGMENTS = 16
"""Equal shares of a coordinate's prior, each of which may have its own density of cycles."""
_LEAST_TURNS = 24
"""An angle that turns fewer times across the prior cannot make so many, even with harmonics."""
_LINES = np.array([-1.2, 0, 1.2])
"""About where the other coordinates lie, so that no amplitude is negligible on every line."""
_RUN = 32
_MOST_BENDS = 10
"""In a run with more, the steps are too long to follow the curve."""
_FINEST = 9
"""So many times are the steps quartered. What is still rough then is noise, and no period."""
_LEAST_SWING = 0.01


def may_have_cycles(model: TracedModel, *data: Array) -> bool:
    """A test that costs far less than a count. A likelihood needs its ``data``."""
    if not (model.prior.dimension and has_waves(model.function)):
        return False
    draws = np.random.default_rng(0).normal(size=(16, model.prior.dimension))
    return bool(_most_turns(model, draws.astype(float_type()), *data) > _LEAST_TURNS)


@compiled
def _most_turns(model: TracedModel, draws: Any, *data: Array) -> Array:
    own = bounded_map(
        lambda z: turns(model.function, model.prior(z), *data), draws, model.footprint
    )
    return jnp.nanmax(jnp.where(jnp.isinf(own), jnp.inf, own - jnp.nanmin(own, 0)))


def count_cycles(model: Evaluator) -> Comb | None:
    """On a few lines through the prior for each coordinate. None if no coordinate has many."""
    dimension, rng = model.dimension, np.random.default_rng(0)
    origins, axes, segments = np.indices((len(_LINES), dimension, _SEGMENTS)).reshape(3, -1)
    centres = _LINES[:, None] + rng.normal(size=(len(_LINES), dimension)) / 3
    counts = np.zeros(len(axes))
    pending = np.arange(len(axes))
    for length in 0.25 ** np.arange(_FINEST + 1):
        if not len(pending):
            break
        # Uneven steps, as even ones could keep time with the cycles.
        steps = (np.arange(_RUN) + rng.uniform(0.1, 0.9, (len(pending), _RUN))) / _RUN - 0.5
        points = np.repeat(centres[origins[pending], None], _RUN, 1)
        places = (segments[pending, None] + 0.5 + length * steps) / _SEGMENTS
        points[np.arange(len(pending)), :, axes[pending]] = ndtri(places)
        values = model.log_likelihood(points.reshape(-1, dimension)).reshape(-1, _RUN)
        bends = _bends(values)
        resolved = bends <= _MOST_BENDS
        counts[pending[resolved]] = bends[resolved] / 2 / length
        pending = pending[~resolved]
    by_line = counts.reshape(-1, dimension, _SEGMENTS)
    most = by_line[by_line.sum(2).argmax(0), np.arange(dimension)]
    many = np.flatnonzero(most.sum(1) >= SEARCH.many_cycles)
    return Comb.even(many, most[many]) if len(many) else None


def _bends(values: np.ndarray) -> np.ndarray:
    """How often each row changes from rising to falling or back, by more than rounding could."""
    with np.errstate(invalid="ignore"):
        rises = np.diff(values)
        is_real = np.abs(rises) > np.maximum(_LEAST_SWING, rounding() * np.abs(values[:, 1:]))
        flips = rises[:, 1:] * rises[:, :-1] < 0
    return np.sum(flips & (is_real[:, 1:] | is_real[:, :-1]), 1)
