"""What ``compare`` returns."""

import functools
import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from moped_jax.comparison import report
from moped_jax.comparison.check import CompressionCheck, check
from moped_jax.comparison.fit import GoodnessOfFit, Verdict, goodness_of_fit
from moped_jax.comparison.run import Run, row_of
from moped_jax.compression.linear import Compression, log_coefficient_scale, named
from moped_jax.posterior import Posterior
from moped_jax.problem import AnyCompression

if TYPE_CHECKING:
    import pandas


def statuses(run: Run) -> dict[str, Any]:
    return {name: np.asarray(estimate.status)[()] for name, estimate in run.estimates.items()}


class Comparison:
    """Evidences and Bayes factors. Each figure is a scalar, or has the shape of the batch.

    Bayes factors are ready at once. ``log_evidence``, ``log_evidence_compressed``, ``check`` and
    ``fit`` may need more work, which is done the first time that they are read.
    """

    def __init__(self, run: Run, verdict: Verdict):
        self._run = run
        self._verdict = verdict

    def _by_model(self, field: str) -> dict[str, Any]:
        return {k: np.asarray(getattr(e, field))[()] for k, e in self._run.estimates.items()}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._run.estimates)

    @property
    def has_full_scale(self) -> bool:
        """False where the covariance of the full data is unknown, so that they have no evidence."""
        problem, compression = self._run.problem, self._run.choice.compression
        if problem.data is None:
            return self._run.constant is not None
        return problem.noise is not None or not isinstance(compression, Compression)

    @property
    def log_evidence(self) -> dict[str, Any]:
        """ln Z on the scale of the full data, to set beside that of any other code."""
        if not self.has_full_scale:
            raise ValueError(
                "The covariance of the full data is unknown here, so they have no evidence. Use "
                "`log_bayes_factor` or `log_evidence_compressed`, or pass `noise` with a "
                "compression that was not estimated from simulations."
            )
        constant = self._run.constant
        return {name: value + constant for name, value in self._by_model("log_integral").items()}

    @property
    def log_evidence_error(self) -> dict[str, Any]:
        """The standard error of ln Z. Where compression was checked, it includes what that left."""
        estimates = self._run.estimates
        return {name: np.hypot(e.error, e.compression_error) for name, e in estimates.items()}

    @property
    def log_evidence_compressed(self) -> dict[str, Any]:
        """The paper's ln Z(Y): the density of the coefficients as first made, before refinement.

        For scores it is ln Z of the quadratic form, less the first model's ln L at its fiducial.
        """
        plain = self._run.unchecked
        if plain is not self._run:
            report.warn(report.status_doubts(statuses(plain)))
        scale = log_coefficient_scale(plain.start) if isinstance(plain.start, Compression) else 0.0
        return {name: np.add(e.log_integral, scale) for name, e in plain.estimates.items()}

    def log_bayes_factor(self, a: str, b: str) -> Any:
        """ln Z_a - ln Z_b: positive where the data favour ``a``."""
        integrals = self._by_model("log_integral")
        return named(integrals, a) - named(integrals, b)

    def log_bayes_factor_error(self, a: str, b: str) -> Any:
        errors = self.log_evidence_error
        return np.hypot(named(errors, a), named(errors, b)) * (a != b)

    def probabilities(self, prior_odds: Mapping[str, float] | None = None) -> dict[str, Any]:
        """Posterior probabilities of the models, from equal prior odds or from those given."""
        odds = dict.fromkeys(self.names, 1.0) if prior_odds is None else prior_odds
        if not isinstance(odds, Mapping) or set(odds) != set(self.names):
            raise ValueError(f"`prior_odds` must be a dict with a number for each of {self.names}.")
        weights = np.array([odds[name] for name in self.names], float)
        if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError(f"`prior_odds` must be finite, not negative and not all zero: {odds}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            logits = np.stack(list(self._by_model("log_integral").values()), -1) + np.log(weights)
            return dict(zip(self.names, softmax(logits, -1).T, strict=True))

    @property
    def status(self) -> dict[str, Any]:
        """``Status`` flags, zero where all is well."""
        return statuses(self._run)

    @property
    def reliable(self) -> Any:
        """Whether there are no ``doubts``, for each row of a batch.

        They cover the compression only if ``checked``.
        """
        reliable = np.all([status == 0 for status in self.status.values()], 0) & self._sound
        return reliable if reliable.ndim else bool(reliable)

    @property
    def _sound(self) -> Any:
        """False where there is a doubt that all the models share."""
        return np.logical_not(self._verdict.unfit) & (not report.compression_doubts(self._run))

    @property
    def doubts(self) -> list[str]:
        """Why it is not ``reliable``: a status, a bad fit, or a saved compression in doubt."""
        shared = report.fit_doubts(self._verdict) + report.compression_doubts(self._run)
        return report.status_doubts(self.status) + shared

    @property
    def remarks(self) -> list[str]:
        """What deserves a look, though the figures are right for the problem as it was posed."""
        return report.invalid_share_remarks(self.invalid_share) + report.fit_remarks(self._verdict)

    @property
    def checked(self) -> bool:
        """Whether the figures stand for the full data: uncompressed, or compressed and checked."""
        return self._run.choice.checked or self.compression is None

    @property
    def method(self) -> dict[str, Any]:
        """The name of the integrator that gave each figure."""
        return {name: estimate.method for name, estimate in self._run.estimates.items()}

    @property
    def invalid_share(self) -> dict[str, float]:
        """The share of each prior where the likelihood is zero, or NaN, which counts as zero."""
        return self._by_model("invalid_share")

    @property
    def compression(self) -> AnyCompression | None:
        """The compression that gave the figures, or None for the full data."""
        return self._run.choice.compression

    @functools.cached_property
    def check(self) -> CompressionCheck | None:
        """What the paper's method alone would have got wrong. None unless compression was auto."""
        return check(self._run) if self._run.choice.checked else None

    @functools.cached_property
    def fit(self) -> GoodnessOfFit | None:
        """Whether any model fits. None unless the noise is Gaussian and the data are at hand."""
        return goodness_of_fit(self._run)

    def posterior(self, name: str, index: int | None = None) -> Posterior:
        """A model's weighted samples. For a batch, give the ``index`` of a row."""
        estimate = named(self._run.estimates, name)
        if np.ndim(estimate.error) != (index is not None):
            raise ValueError("`index` picks a row of a batch: give it for a batch, and only then.")
        if index is not None:
            count = len(estimate.error)
            if not -count <= operator.index(index) < count:
                raise IndexError(f"`index` is {index}, but the batch has {count} rows.")
            return row_of(self._run, index % count).posterior(name)
        return self._run.posterior(name)

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each model; for a batch, for each realisation and model."""
        return report.frame(self, self._sound)

    def __repr__(self) -> str:
        return report.describe(self, self._run).text()

    def _repr_html_(self) -> str:
        return report.describe(self, self._run).html()
