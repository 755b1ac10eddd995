"""Where an evidence comes from: ln Z is the posterior mean of ln L, less the information gain."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.derivatives import value_and_jacobian
from moped_jax.base.display import DisplayTable, ShownAsTable, with_error
from moped_jax.base.inputs import named
from moped_jax.base.over_rows import mean_and_spread
from moped_jax.comparison.outcome import Outcome
from moped_jax.comparison.samples import PosteriorSamples
from moped_jax.emulation.report import EmulationReport
from moped_jax.engine.target import Target
from moped_jax.integrators.closed_form import Linear

_ROW_DRAWS = 100
"""A row's mean ln L comes of a part of its points, which is worth about this many draws."""
_FEWEST_DRAWS = 8
"""Its variance may come of so few."""
_ROW_SHARE = 4
"""And it scatters at least this many times more than ln Z, which comes of them all."""


class Split(NamedTuple):
    """ln B = ``fit`` - ``occam_penalty``."""

    fit: Any
    occam_penalty: Any
    fit_error: Any
    occam_penalty_error: Any


@dataclasses.dataclass(frozen=True, repr=False)
class Information(ShownAsTable):
    """ln Z = ``mean_log_likelihood`` - ``gain``.

    Each dict has an entry for each model, and a twin whose name ends in ``_error``.
    """

    mean_log_likelihood: dict[str, Any]
    """The posterior mean of ln L, on the scale of ``log_evidence``. Where the full data have no
    evidence, it is on that of ``log_evidence_compressed``."""
    mean_log_likelihood_error: dict[str, Any]
    gain: dict[str, Any]
    """The Kullback-Leibler divergence of the posterior from the prior, in nats."""
    gain_error: dict[str, Any]
    effective_parameters: dict[str, Any]
    """Twice the posterior variance of ln L."""
    effective_parameters_error: dict[str, Any]

    def split(self, a: str, b: str) -> Split:
        """ln B of ``a`` over ``b``, as how much better ``a`` fits and how much more it pays."""
        values = (named(x, a) - named(x, b) for x in (self.mean_log_likelihood, self.gain))
        errors = self.mean_log_likelihood_error, self.gain_error
        return Split(*values, *(np.hypot(x[a], x[b]) * (a != b) for x in errors))

    def _table(self) -> DisplayTable:
        columns = (
            (self.mean_log_likelihood, self.mean_log_likelihood_error),
            (self.gain, self.gain_error),
            (self.effective_parameters, self.effective_parameters_error),
        )
        rows = [[name, *(_cell(x[name], e[name]) for x, e in columns)] for name in self.gain]
        is_batch = np.ndim(next(iter(self.gain.values())))
        return DisplayTable(
            ["model", "mean ln L", "information gain", "effective parameters"],
            rows,
            ["Each figure is the mean over the realisations."] if is_batch else [],
        )


def _cell(value: Any, error: Any) -> str:
    if np.isnan(value).all():
        return "unknown"
    return f"{mean_and_spread(value)[0]:.3f}" if np.ndim(value) else with_error(value, error)


def measure_information(
    outcome: Outcome, log_evidence: Mapping[str, Any], reports: Mapping[str, EmulationReport]
) -> Information:
    """``log_evidence`` sets the scale of ln L."""
    rows = {}
    for name, estimate in outcome.estimates.items():
        with np.errstate(invalid="ignore"):  # a model with no finite evidence has none of these
            figures = _figures(outcome.origin(name), name, reports.get(name))
            gain, error, count, count_error = outcome.problem.data.shaped(
                [np.array(np.broadcast_to(x, np.shape(estimate.error)), float)[()] for x in figures]
            )
            gain_error = np.hypot(error, outcome.problem.data.shaped(estimate.total_error))
            rows[name] = log_evidence[name] + gain, error, gain, gain_error, count, count_error
    return Information(*({name: row[i] for name, row in rows.items()} for i in range(6)))


def _figures(outcome: Outcome, name: str, report: EmulationReport | None) -> tuple[Any, ...]:
    """The gain, the error of the mean ln L, the effective parameters, and their error."""
    problem, estimate = outcome.problem, outcome.estimates[name]
    model, view = problem.models[name], outcome.summaries.view
    if not model.prior.dimension:
        return 0 * estimate.log_integral, estimate.total_error, 0.0, 0.0
    miss = np.maximum(estimate.emulation_error, report.miss if report else 0.0)
    target = model.is_linear and problem.target(name, view, problem.data.row(0).observe(view))
    if target and Linear.applies(target):
        mean, variance = _closed_form(target, problem.data.observe(view))
        error = variance_error = 0.0
    elif problem.is_batch:
        mean, variance = estimate.mean_log_likelihood, estimate.fit_variance
        usual = np.fmax(variance, mean_and_spread(variance)[0])
        variance_error = np.sqrt((2 * usual**2 + 6 * usual) / _FEWEST_DRAWS)
        share = np.maximum(_ROW_DRAWS**-0.5, _ROW_SHARE * estimate.error)
        unseen = np.hypot(estimate.compression_error, miss)
        error = np.hypot(share, unseen) * np.sqrt(model.prior.dimension / 2)
    else:
        samples = PosteriorSamples(outcome, name)
        mean, error = samples.mean(values := samples.log_likelihood())
        variance, variance_error = samples.mean((values - mean) ** 2)
        mean += report.correction if report else 0.0
        # An emulator moves ln L by about its miss, and at worst in step with ln L itself.
        error = np.sqrt(error**2 + estimate.emulation_error**2 + miss**2 * variance)
        variance_error = np.hypot(variance_error, 2 * miss * np.sqrt(variance + variance**2))
    return mean - estimate.log_integral, error, 2 * variance, 2 * variance_error


def _closed_form(target: Target, observed: Array) -> tuple[Any, Any]:
    """The posterior mean and variance of ln L, for a linear model with Gaussian priors."""
    centre, slopes = (np.asarray(x, float) for x in _linearised(target))
    axes, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    residual = np.asarray(observed, float) - centre
    along = residual @ axes
    # Along each axis the data have this share of the say, and the best fit leaves the rest.
    share, left = sizes**2 / (1 + sizes**2), along / (1 + sizes**2)
    chi_squared = np.sum((residual - along @ axes.T) ** 2, -1) + np.sum(left**2 + share, -1)
    return -chi_squared / 2, np.sum(share**2 / 2 + share * left**2, -1)


@compiled
def _linearised(target: Target) -> tuple[Array, Array]:
    def predict(z: Array) -> Array:
        return target.likelihood.predict(target.prior(z))

    return value_and_jacobian(predict, jnp.zeros(target.dimension), standard=True)
