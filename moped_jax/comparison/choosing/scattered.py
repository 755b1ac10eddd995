"""Summaries for a batch whose rows lie all over the prior, where no one fiducial serves."""

import dataclasses

import jax
import numpy as np

from moped_jax.backend.programs.affine import AffineSplit
from moped_jax.comparison.choosing.refinement import allowed_loss, with_residual
from moped_jax.comparison.fiducials import with_compression
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.linear import Compression, extended, padded
from moped_jax.compression.lost_signal import leading_directions, residuals
from moped_jax.core.data import FullData
from moped_jax.core.problem import Problem
from moped_jax.engine.batches.rows import choose_pilots, lie_apart
from moped_jax.engine.stages import PILOTS

_DRAWS, _SAMPLED_ROWS = 512, 4096
_DEAR_NOISE = 32
"""Noise with fewer numbers than this for each point costs no more than summaries would. Nor does
a mean that has more features than one for so many points gain by folding."""
_MOST_SUMMARIES = 127


def for_a_grid(problem: Problem, settings: Settings) -> Summaries | None:
    """The full data, if the rows may each hold a signal anywhere and a grid serves. Else None."""
    bending = [k for k, m in problem.models.items() if m.prior.dimension and not m.is_linear]
    if not bending or (settings.method is not None and not settings.method.bank_size):
        return None
    full = Summaries.full(problem, "no small set of summaries holds a signal at any place", True)

    integration = Integration(full, settings)
    few = integration.adapted_to(np.asarray(_sample(problem, PILOTS).observe(full.view)))
    if not any(few[name].grid.is_rugged for name in bending):
        return None
    count = np.clip(len(problem.data.values), PILOTS, _SAMPLED_ROWS)
    observed = np.asarray(_sample(problem, count).observe(full.view))
    chosen = integration.adapted_to(observed[choose_pilots(observed)])
    for name in bending:  # which is of the model alone
        chosen[name].grid.is_rugged = few[name].grid.is_rugged
    is_best = any(chosen[name].grid.is_best for name in bending)
    return dataclasses.replace(full, batches=chosen) if is_best else None


def for_scattered_rows(problem: Problem, settings: Settings) -> Summaries | None:
    """Summaries that hold the models over their priors, the full data, or else None."""
    bending = [m for m in problem.models.values() if m.prior.dimension and not m.is_linear]
    if not bending or settings.method is not None:
        return None
    sample, points = _sample(problem, PILOTS), problem.data.points
    dimension = max(model.prior.dimension for model in bending)
    if not lie_apart(sample.observe(problem.full_view()), dimension):
        return None
    is_dear = problem.whitening_cost > _DEAR_NOISE * points
    folds = all(m.rewrite and _DEAR_NOISE * AffineSplit(m.function).size < points for m in bending)
    if not (is_dear or folds):
        return Summaries.full(problem, "for rows so far apart, summaries would save no time", True)

    problem = with_compression(problem, settings)
    compression = problem.compression
    assert isinstance(compression, Compression)
    # A little wider than the prior, so that its edges and corners are held too.
    rng, plain = np.random.default_rng(0), padded(compression.projection)
    rows = [
        residuals(
            plain, model, jax.device_put(1.3 * rng.normal(size=(_DRAWS, model.prior.dimension)))
        )
        for model in problem.models.values()
    ]
    allowed = allowed_loss(problem, settings)
    room = min(points // 4, _MOST_SUMMARIES) - compression.size
    directions, left = leading_directions(np.concatenate(rows), allowed, room)
    if left > allowed:
        return None  # the rows may still keep to a part of the prior that a few summaries hold
    compression = extended(compression, directions, "added") if len(directions) else compression
    return with_residual(problem, compression, sample.values.mean(0))


def _sample(problem: Problem, count: int) -> FullData:
    values = problem.data.values
    return FullData(values[np.linspace(0, len(values) - 1, count).astype(int)])
