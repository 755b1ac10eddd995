"""Set a folded mean against the mean itself where the posterior is, and go back if they differ."""

import dataclasses

from moped_jax.comparison.settings import Settings
from moped_jax.comparison.single import Estimate
from moped_jax.comparison.solving import Choice, solve
from moped_jax.compression.means import FoldedMean
from moped_jax.compression.views import Projection, over_rows
from moped_jax.problem import Problem


def confirmed(
    estimate: Estimate, problem: Problem, name: str, choice: Choice, settings: Settings
) -> Estimate:
    """The estimate for one data set, or a new one from the mean as it was written."""
    model = problem.models[name]
    if estimate.draws is None or not isinstance(choice.view, Projection):
        return estimate
    likelihood = choice.view.likelihood(name, model)
    if not isinstance(likelihood, FoldedMean) or likelihood.agrees(model.prior, estimate.draws):
        return estimate
    plain, shift = choice, 0.0
    if choice.checked:  # at a posterior that may have been wrong, so that check no longer holds
        plain = Choice(problem.full_view())
        full, own = (float(over_rows(c.view.constant, problem.first)) for c in (plain, choice))
        shift = full - own
    models = {name: dataclasses.replace(model, rewrite=False)}
    again = solve(plain, models, problem.observe(plain.view, plain.compression), settings)[name]
    return dataclasses.replace(
        again,
        log_integral=again.log_integral + shift,
        mean_log_likelihood=again.mean_log_likelihood + shift,
    )
