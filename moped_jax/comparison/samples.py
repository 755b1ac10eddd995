"""Averages over one model's posterior, with the errors that its sampling gives them."""

from typing import Any

import numpy as np
from jax import Array
from scipy.special import softmax

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters
from moped_jax.comparison.outcome import Outcome
from moped_jax.compression.views import Projection
from moped_jax.engine.estimate import BRIDGED
from moped_jax.engine.tally import REPLICATES
from moped_jax.engine.target import Target
from moped_jax.models.traced import TracedModel

_CORRELATED = 2.0
"""A sampler's points are related, so their mean scatters about this much more than it seems to."""


class PosteriorSamples:
    """The weighted samples of one model and one data set."""

    def __init__(self, outcome: Outcome, name: str):
        self._outcome, self._name, self._estimate = outcome, name, outcome.estimates[name]
        self.posterior = outcome.posterior(name)
        log_weights = np.asarray(self.posterior.log_weights, float)
        if self._estimate.method == "Laplace":
            log_weights = log_weights + _over_gaussian(
                self._estimate.target, self.posterior.positions
            )
        self.weights = softmax(log_weights)

    def log_likelihood(self, chosen: Any = slice(None)) -> np.ndarray:
        """At each sample, less the view's constant, with any signal that the summaries lose."""
        model = self._outcome.problem.models[self._name]
        projection = None if model.is_linear else self._outcome.summaries.refined
        parameters = {name: self.posterior[name][chosen] for name in model.prior.names}
        values = _log_likelihoods(self._estimate.target, model, projection, parameters)
        return np.asarray(values, float)

    def mean(self, values: np.ndarray) -> tuple[Any, Any]:
        """The posterior mean of a value at each sample, and its standard error."""
        values = np.where(self.weights > 0, values, 0)
        mean = self.weights @ values
        terms = self.weights * (values - mean)
        error = np.linalg.norm(terms)
        if self._estimate.method not in ("Importance", BRIDGED):
            return mean, _CORRELATED * error
        # Its points lie by replicate or by chain. Quasi-random ones scatter less than chance would.
        sums = [part.sum() for part in np.array_split(terms, REPLICATES)]
        scatter = np.hypot(np.std(sums, ddof=3) * REPLICATES**0.5, np.abs(terms).max())
        if self._estimate.method == BRIDGED:
            return mean, max(scatter, error)
        # So few replicates can agree by luck, so only a clear gain is believed.
        return mean, scatter if scatter < error / 2 else error


def _over_gaussian(target: Target, positions: Array) -> np.ndarray:
    """ln of the posterior over the Gaussian whose moments these draws have."""
    centred = np.asarray(positions, float) - np.mean(np.asarray(positions, float), 0)
    squares = len(centred) * np.sum(np.linalg.qr(centred)[0] ** 2, 1)
    return np.asarray(_log_posteriors(target, positions), float) + squares / 2


@compiled
def _log_posteriors(target: Target, positions: Array) -> Array:
    return target.map(target.log_posterior, positions)


@compiled
def _log_likelihoods(
    target: Target, model: TracedModel, projection: Projection | None, parameters: Parameters
) -> Array:
    def at(point: Parameters) -> Array:
        value = target.likelihood(point, target.observed)
        if projection is None:
            return value
        return value - 0.5 * projection.discarded(model.function(point))

    return bounded_map(at, parameters, max(target.footprint, model.footprint))
