"""With one parameter, a scan of the whole prior can take the place of the search and the fit.

Under ``jit`` those cost each data set of a ``vmap`` far more than the model does. The scan stands
only where it is fine enough that no peak could hide between its points, and the stages follow
wherever it is not.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from moped_jax.engine.arrays import computed_once, finite_or, search_sorted, select, when
from moped_jax.engine.attempt import Attempt, Figures, Progress
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.sampling import Samples
from moped_jax.engine.stages import LINE
from moped_jax.engine.tally import REPLICATES, Tally
from moped_jax.priors.normal import normal_log_density

_BEYOND_AN_EDGE = 1e3
"""How far ln L is taken to bend next to a point where the likelihood is zero."""
_SCANNED = 3.5
"""In sigma: how far out a search looks for the share of the prior where it is zero."""


def along_the_line(
    model: Evaluator, points: int, error: float, dice: Dice
) -> tuple[Progress, Array]:
    """After a scan of so many points, and whether the row should go on to the stages."""
    for_scan, for_draws = dice.split(2)
    places, widths = _cells(points)
    # Uneven steps, as even ones could keep time with the cycles of a period.
    z = places + widths * (for_scan.uniform(points) - 0.5) / 2
    heights = computed_once(_heights(model, z))
    none = Progress.none(model, points // LINE.thinned)

    def drawn(_: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
        attempt, is_foreseen = _drawn(model, z, heights, points // LINE.thinned, for_draws)
        is_done = is_foreseen & (attempt.figures.error <= error)
        return select(is_done, attempt, none.best), is_done

    is_resolved = _hides_nothing(z, heights) & ~_steps_over_the_guess(model, z, heights)
    best, is_done = when(is_resolved, drawn, (none.best, jnp.asarray(False)))
    return none._replace(best=best, leads=none.leads.at[1].set(z[heights.argmax()])), ~is_done


def _drawn(
    model: Evaluator, z: Array, heights: Array, samples: int, dice: Dice
) -> tuple[Attempt, Array]:
    """From a curve through the scan, and whether ln L at each draw lay on that curve."""
    top, steps = heights.max(), jnp.diff(z)
    # A wider curve gives the tails small weights, with which even steps converge far faster.
    curve = LINE.tempering * jnp.maximum(heights - top, -4 * LINE.depth)
    rises = jnp.diff(curve)
    rises = jnp.where(jnp.abs(rises) > 1e-4, rises, 1e-4)
    masses = steps * jnp.exp(curve[:-1]) * jnp.expm1(rises) / rises
    totals = masses.cumsum()
    aims = (jnp.arange(samples) + dice.uniform()) / samples * totals[-1]
    cell = jnp.minimum(search_sorted(totals, aims), len(masses) - 1)
    within = jnp.clip(1 - (totals[cell] - aims) / masses[cell], 0, 1)
    risen = jnp.log1p(within * jnp.expm1(rises[cell]))
    drawn = computed_once(z[cell] + steps[cell] * risen / rises[cell])
    found, expected = _heights(model, drawn), curve[cell] + risen
    log_weights = found - expected + jnp.log(totals[-1])

    log_evidence, error, _ = Tally.of(log_weights.reshape(-1, REPLICATES).T.ravel()).figures()
    both = jnp.stack([found - top, expected / LINE.tempering])
    is_foreseen = jnp.all((jnp.ptp(both, 0) < LINE.miss) | (both.max(0) < -LINE.depth))
    is_foreseen &= _has_no_spike(model, drawn, found - top, top)
    figures = Figures(log_evidence, error, np.int32(0))
    shares = steps * jnp.exp(normal_log_density(z[1:, None]))
    invalid = jnp.sum(shares, where=(heights[1:] == -np.inf) & (jnp.abs(z[1:]) < _SCANNED))
    return Attempt(figures, Samples(drawn[:, None], log_weights), invalid, np.False_), is_foreseen


def _has_no_spike(model: Evaluator, drawn: Array, heights: Array, top: Array) -> Array:
    """Between the draws, where it looks as closely as a whole block of samples would."""
    between = drawn[:-1] + np.arange(1, LINE.thinned)[:, None] / LINE.thinned * jnp.diff(drawn)
    found = _heights(model, between.ravel()).reshape(between.shape) - top
    due = jnp.maximum(jnp.maximum(heights[:-1], heights[1:]) + LINE.miss, -LINE.depth)
    return jnp.all(found < due)


@functools.cache
def _cells(count: int) -> tuple[np.ndarray, np.ndarray]:
    """About even over the prior, but stretched in the tails to reach 8 sigma."""
    normal = ndtri((np.arange(count) + 0.5) / count)
    places = normal + (8 - normal[-1]) * (normal / normal[-1]) ** 5
    return places, np.gradient(places)


def _heights(model: Evaluator, z: Array) -> Array:
    return model.log_likelihood(z[:, None]) + normal_log_density(z[:, None])


def _steps_over_the_guess(model: Evaluator, z: Array, heights: Array) -> Array:
    """Whether that lies on a spike which the scan does not show."""
    guess = finite_or(model.guess, 0)
    due = jnp.fmax(jnp.interp(guess, z, heights) + LINE.miss, heights.max() - LINE.depth)
    return (_heights(model, guess) > due)[0]


def _hides_nothing(z: Array, heights: Array) -> Array:
    """Whether each step is under a sigma, wherever the curve could come near the top."""
    heights, steps = heights - heights.max(), jnp.diff(z)
    bends = jnp.abs(jnp.diff(jnp.diff(heights) / steps)) * (steps[1:] + steps[:-1]) / 2
    bends = finite_or(bends, _BEYOND_AN_EDGE)
    is_clear = (bends < 1) | (heights[1:-1] + bends < -LINE.depth)
    return is_clear.all() & (jnp.maximum(heights[0], heights[-1]) < -LINE.depth)
