"""The evidence under a new prior, from the posterior mean of its ratio to the old one.

Samples say nothing of where they do not lie. But the old evidence has an error that covers all
that they missed, and a new prior can raise that by no more than its greatest ratio to the old.
So reweighting is safe where that ratio is not far above its posterior mean.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.inputs import Parameters
from moped_jax.comparison.other_priors.changes import Change, spread_over
from moped_jax.comparison.outcome import Outcome
from moped_jax.comparison.samples import PosteriorSamples
from moped_jax.emulation.pipeline import is_slow
from moped_jax.engine.arrays import evenly_by_weight
from moped_jax.engine.estimate import DRAWS, Estimate
from moped_jax.integrators.closed_form import Linear
from moped_jax.models.emulated import squared_errors
from moped_jax.priors.checks import check_one_to_one, log_density
from moped_jax.priors.entries import distributions_at
from moped_jax.priors.joint import Prior

_MOST_RAISED = 8.0
"""How far the ratio of the priors may anywhere exceed its posterior mean."""
_FEWEST_EFFECTIVE = 400


class Unsafe(Exception):
    """Its message says why the model must be integrated again."""


def reweighted(outcome: Outcome, name: str, change: Change) -> Outcome:
    """Of this model alone, in the view of the ``outcome`` that integrated it."""
    _refuse_if_plain(outcome, name, change)
    samples, old = PosteriorSamples(outcome, name), outcome.estimates[name]
    model, prior = outcome.problem.models[name], change.traced.prior
    parameters = {k: samples.posterior[k] for k in prior.names}
    log_ratios, highest = _log_ratios(change, model.prior, parameters)
    if not np.isfinite(highest):
        raise Unsafe("the new prior reaches beyond the old one")
    ratios = np.exp(np.minimum(log_ratios - highest, 0))
    share, share_error = samples.mean(ratios)
    if not share * _MOST_RAISED > 1:
        raise Unsafe("the new prior favours values at which the old posterior has few samples")
    weights = np.where(samples.weights > 0, samples.weights * ratios / share, 0)
    if 1 / np.sum(weights**2) < _FEWEST_EFFECTIVE:
        raise Unsafe("too few effective samples would be left")

    with np.errstate(divide="ignore"):
        log_weights = jnp.asarray(np.log(weights))
    positions, chosen = _moved(prior, parameters, log_weights)
    posterior = dataclasses.replace(samples.posterior, log_weights=log_weights, positions=positions)
    # The error of the old normalisation goes with it.
    sampling = max(old.error**2 - float(model.prior.error) ** 2, 0) + share_error**2
    missed = squared_errors(outcome.problem.inaccuracy(name), samples.posterior.positions[chosen])
    unevenness = np.sqrt(samples.mean((ratios / share - 1) ** 2)[0])
    new = dataclasses.replace(
        old,
        log_integral=old.log_integral + highest + np.log(share),
        error=np.sqrt(sampling / share**2 + float(prior.error) ** 2),
        emulation_error=np.hypot(old.emulation_error, unevenness * np.sqrt(np.mean(missed))),
        posterior=posterior,
        draws=positions[chosen],
        target=dataclasses.replace(old.target, prior=prior, guess=None),
    )
    if not new.total_error <= _allowed_error(outcome, name, old):
        raise Unsafe("reweighting would not reach the tolerance")
    if not is_slow(*model.functions):  # it serves only to judge the fit, which is worth no calls
        new = dataclasses.replace(new, mean_log_likelihood=samples.log_likelihood(chosen).mean())
    models = {name: dataclasses.replace(model, prior=prior)}
    problem = dataclasses.replace(outcome.problem, models=models)
    summaries = dataclasses.replace(outcome.summaries, problem=problem, estimates=None)
    return Outcome(summaries, outcome.settings, {name: new}, posteriors={name: posterior})


def _refuse_if_plain(outcome: Outcome, name: str, change: Change) -> None:
    """What rules it out before any ratio is known."""
    old, prior = outcome.estimates[name], change.traced.prior
    if outcome.problem.is_batch:
        raise Unsafe("a batch keeps no samples")
    if not change.keeps_parameters:
        raise Unsafe("a parameter was fixed, freed or moved")
    if change.traced.is_linear and Linear.applies(dataclasses.replace(old.target, prior=prior)):
        raise Unsafe("it has a closed form")
    if old.status:
        raise Unsafe("the old evidence was in doubt")
    if old.method == "Laplace":
        raise Unsafe("Laplace's draws are not from the posterior")
    if old.invalid_share > 0:
        raise Unsafe("the share of the prior with zero likelihood has to be measured anew")
    if not prior.dimension == old.target.dimension == len(prior.labels):
        raise Unsafe("the values of a parameter are tied together")


def _allowed_error(outcome: Outcome, name: str, old: Estimate) -> float:
    """An integrator that the user chose need not reach the default tolerance, even afresh."""
    settings = outcome.settings
    is_free = settings.method is not None and not settings.tolerance
    return max(settings.tolerance_for(outcome.problem.models[name]), is_free * 2 * old.total_error)


def _log_ratios(change: Change, old: Prior, samples: Parameters) -> tuple[np.ndarray, float]:
    """ln(new prior / old prior) at the samples, and its greatest value over all of the new one."""
    new = change.traced.prior

    def at(values: Parameters) -> Array:
        pair = [distributions_at(model.entries, values) for model in (change.new, change.old)]
        after, before = (
            sum(_log_density(own[k], k, values[k]) for k in change.parameters) for own in pair
        )
        return jnp.where(after == -jnp.inf, -jnp.inf, after - before)

    probes = spread_over(new)[0]
    points: Any = {k: np.concatenate([samples[k], probes[k]]) for k in new.names}
    try:
        values: np.ndarray = np.asarray(jax.vmap(at)(points), float)
    except (NotImplementedError, ValueError):
        raise Unsafe("one of the priors has no density") from None
    if old.region is not None and new.region is not None:
        values = values + float(old.region.log_share) - float(new.region.log_share)
    return values[: len(samples[new.names[0]])], float(values.max())


def _log_density(distribution: Any, name: str, value: Array) -> Array:
    check_one_to_one(distribution, name)
    return log_density(distribution, value).sum()


@compiled
def _moved(prior: Prior, parameters: Parameters, log_weights: Array) -> tuple[Array, Array]:
    """The samples' positions in the new prior, and the indices of equally weighted ones."""
    return jax.vmap(prior.position)(parameters), evenly_by_weight(log_weights, DRAWS)
