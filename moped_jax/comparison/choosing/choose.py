"""The one place that decides in which view a problem is integrated."""

import dataclasses

from moped_jax.backend.blas import one_blas_thread
from moped_jax.comparison.choosing.refinement import refine_for_batch, refine_for_one
from moped_jax.comparison.choosing.scattered import for_a_grid, for_scattered_rows
from moped_jax.comparison.choosing.score_trial import scores_if_right
from moped_jax.comparison.fiducials import with_compression
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.linear import Compression
from moped_jax.compression.lost_signal import spans
from moped_jax.core.periods import period_searches
from moped_jax.core.problem import Problem
from moped_jax.engine.stages import BRIDGE
from moped_jax.engine.walk import refuse_if_too_large


@one_blas_thread()
def choose_summaries(problem: Problem, settings: Settings) -> Summaries:
    """As ``problem.mode`` asks. For ``"auto"``, the fewest that give the full data's evidences."""
    large = _too_large_to_search(problem, settings)
    is_free = problem.mode in ("auto", "none") and (
        settings.method is None or settings.method.bank_size
    )
    if is_free and (combs := period_searches(problem)):
        reason = "no small set of summaries holds a search among so many cycles"
        full = Summaries.full(problem, *(reason, True) if problem.mode == "auto" else ())
        return dataclasses.replace(full, combs=combs)
    if problem.mode == "none":
        return Summaries.full(problem)
    if problem.mode != "auto":
        return Summaries.as_made(with_compression(problem, settings))
    if large and not all(model.is_linear for model in problem.models.values()):
        reason = f"{large[0]!r} has too many parameters for a few summaries"
        return Summaries.full(problem, reason, checked=True)
    if not problem.has_means and not problem.is_batch:
        reason = "for one data set, that is as quick as checked summaries"
        return Summaries.full(problem, reason, checked=True)
    if problem.noise is not None and problem.noise.simulations is not None:
        return Summaries.full(problem, "the Sellentin-Heavens likelihood does not compress")

    if problem.is_batch and problem.has_means:
        wide = for_a_grid(problem, settings) or for_scattered_rows(problem, settings)
        if wide is not None:
            return wide
    problem = with_compression(problem, settings)
    start = problem.compression
    if not isinstance(start, Compression):  # only MOPED can be enlarged
        return scores_if_right(problem, settings)
    linear = [model for model in problem.models.values() if model.is_linear]
    if not all(spans(start.projection, model) for model in linear):
        reason = "over these priors, the linear parameters are too nearly degenerate to compress"
        return Summaries.full(problem, reason, checked=True)
    if len(linear) == len(problem.models):
        return Summaries.as_made(problem, checked=True)
    refined = (refine_for_batch if problem.is_batch else refine_for_one)(problem, start, settings)
    return refined or Summaries.full(problem, "no small set of summaries holds these models", True)


def _too_large_to_search(problem: Problem, settings: Settings) -> list[str]:
    """The models that the engine gives to Markov chains. One that is beyond those is refused."""
    method, large = settings.method, []
    for name, model in problem.models.items():
        has_closed_form = method is None and model.is_linear and model.prior.is_gaussian
        if not has_closed_form and (method is None or method.bank_size):
            refuse_if_too_large(model.prior.dimension, repr(name))
            large += [name] * (model.prior.dimension > BRIDGE.parameters[0])
    return large
