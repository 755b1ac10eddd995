"""What ``compare`` returns."""

import functools
import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from moped_jax.base.display import DisplayTable
from moped_jax.base.inputs import named
from moped_jax.comparison.checking.compression_check import CompressionCheck, measure_compression
from moped_jax.comparison.checking.fit import GoodnessOfFit, Verdict, goodness_of_fit
from moped_jax.comparison.doubts import (
    fit_doubts,
    fit_remarks,
    invalid_share_remarks,
    status_doubts,
    warn,
)
from moped_jax.comparison.emulation.report import EmulationReport, emulation_notes
from moped_jax.comparison.information import Information, measure_information
from moped_jax.comparison.outcome import Outcome
from moped_jax.comparison.report import Figures, compression_note, fit_notes
from moped_jax.compression.base import BaseCompression
from moped_jax.posterior import Posterior

if TYPE_CHECKING:
    import pandas


ForEachRow = Float[np.ndarray, "*batch"]
ByModel = dict[str, ForEachRow]


class Comparison:
    """Evidences and Bayes factors. Each figure is a scalar, or has the shape of the batch.

    Bayes factors are ready at once. ``log_evidence``, ``log_evidence_compressed``, ``check``,
    ``fit`` and ``information`` may need more work, which is done the first time that they are read.
    """

    def __init__(
        self,
        outcome: Outcome,
        verdict: Verdict,
        emulation: dict[str, EmulationReport],
        calls: int | None,
    ):
        self.emulation = emulation
        """For each model whose slow code was emulated: the calls, the check and the search."""
        self.calls = calls
        """How often slow codes were called in all. None if no model has one that was emulated."""
        self._outcome = outcome
        self._verdict = verdict
        self._data_doubts = outcome.problem.data.doubts(outcome.problem.models)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._outcome.estimates)

    @property
    def has_full_scale(self) -> bool:
        """False where the covariance of the full data is unknown, so that they have no evidence."""
        return self._outcome.problem.data.has_constant(self._outcome.summaries.view)

    @property
    def log_evidence(self) -> ByModel:
        """ln Z on the scale of the full data, to set beside that of any other code."""
        if not self.has_full_scale:
            raise ValueError(
                "The covariance of the full data is unknown here, so they have no evidence. Use "
                "`log_bayes_factor` or `log_evidence_compressed`, or pass `noise` with a "
                "compression that was not estimated from simulations."
            )
        constant = self._outcome.problem.data.shaped(self._outcome.constant)
        return {
            name: value + constant for name, value in self._outcome.by_model("log_integral").items()
        }

    @property
    def log_evidence_error(self) -> ByModel:
        """The standard error of ln Z, with what a checked compression and an emulator add."""
        return self._outcome.by_model("total_error")

    @property
    def log_evidence_compressed(self) -> ByModel:
        """The paper's ln Z(Y): the density of the coefficients as first made, before refinement.

        For scores it is ln Z of the quadratic form, less the first model's ln L at its fiducial.
        """
        plain = self._outcome.unchecked
        if plain is not self._outcome:
            warn(status_doubts(plain.by_model("status")))
        assert plain.problem.compression is not None
        scale = plain.problem.compression.log_scale()
        return {name: value + scale for name, value in plain.by_model("log_integral").items()}

    def log_bayes_factor(self, a: str, b: str) -> ForEachRow:
        """ln Z_a - ln Z_b: positive where the data favour ``a``."""
        integrals = self._outcome.by_model("log_integral")
        return named(integrals, a) - named(integrals, b)

    def log_bayes_factor_error(self, a: str, b: str) -> ForEachRow:
        errors = self.log_evidence_error
        return np.hypot(named(errors, a), named(errors, b)) * (a != b)

    def probabilities(self, prior_odds: Mapping[str, float] | None = None) -> ByModel:
        """Posterior probabilities of the models, from equal prior odds or from those given."""
        odds = dict.fromkeys(self.names, 1.0) if prior_odds is None else prior_odds
        if not isinstance(odds, Mapping) or set(odds) != set(self.names):
            raise ValueError(f"`prior_odds` must be a dict with a number for each of {self.names}.")
        weights = np.array([odds[name] for name in self.names], float)
        if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError(f"`prior_odds` must be finite, not negative and not all zero: {odds}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            logits = np.stack(list(self._outcome.by_model("log_integral").values()), -1) + np.log(
                weights
            )
            return dict(zip(self.names, np.moveaxis(softmax(logits, -1), -1, 0), strict=True))

    @property
    def status(self) -> dict[str, Int[np.ndarray, "*batch"]]:
        """``Status`` flags, zero where all is well."""
        return self._outcome.by_model("status")

    @property
    def reliable(self) -> bool | Bool[np.ndarray, " rows"]:
        """Whether there are no ``doubts``, for each row of a batch.

        They cover the compression only if ``checked``.
        """
        reliable = np.all([status == 0 for status in self.status.values()], 0) & self._sound
        return reliable if reliable.ndim else bool(reliable)

    @property
    def _sound(self) -> Any:
        """False where there is a doubt that all the models share."""
        return self._outcome.problem.data.shaped(np.logical_not(self._verdict.unfit)) & (
            not self._data_doubts
        )

    @property
    def doubts(self) -> list[str]:
        """Why it is not ``reliable``: a status, a bad fit, or a saved compression in doubt."""
        shared = fit_doubts(self._verdict) + self._data_doubts
        return status_doubts(self.status) + shared

    @property
    def remarks(self) -> list[str]:
        """What deserves a look, though the figures are right for the problem as it was given."""
        return invalid_share_remarks(self.invalid_share) + fit_remarks(self._verdict)

    @property
    def checked(self) -> bool:
        """Whether the figures stand for the full data: uncompressed, or compressed and checked."""
        return self._outcome.summaries.checked or self.compression is None

    @property
    def method(self) -> dict[str, Any]:
        """The name of the integrator that gave each figure."""
        return {
            k: self._outcome.problem.data.shaped(e.method)
            for k, e in self._outcome.estimates.items()
        }

    @property
    def invalid_share(self) -> dict[str, float]:
        """The share of each prior where the likelihood is zero, or NaN, which counts as zero."""
        return self._outcome.by_model("invalid_share")

    @property
    def compression(self) -> BaseCompression | None:
        """The compression that gave the figures, or None for the full data."""
        return self._outcome.summaries.compression

    @functools.cached_property
    def check(self) -> CompressionCheck | None:
        """What the paper's method alone would have got wrong. None unless compression was auto."""
        return measure_compression(self._outcome) if self._outcome.summaries.checked else None

    @functools.cached_property
    def fit(self) -> GoodnessOfFit | None:
        """Whether any model fits. None unless the noise is Gaussian and the data are at hand."""
        return goodness_of_fit(self._outcome)

    @functools.cached_property
    def information(self) -> Information:
        """Each evidence as fit less Occam penalty, and the effective number of parameters."""
        return measure_information(self._outcome, self._on_best_scale, self.emulation)

    def posterior(self, name: str, index: int | tuple[int, ...] | None = None) -> Posterior:
        """A model's weighted samples. For a batch, give the ``index`` of a row."""
        estimate = named(self._outcome.estimates, name)
        if np.ndim(estimate.error) != (index is not None):
            raise ValueError("`index` picks a row of a batch: give it for a batch, and only then.")
        if index is not None:
            count, shape = len(estimate.error), self._outcome.problem.data.shape
            if isinstance(index, tuple):
                index = int(np.arange(count).reshape(shape)[index])
            if not -count <= operator.index(index) < count:
                raise IndexError(f"`index` is {index}, but the batch has {count} rows.")
            return self._outcome.row(index % count).posterior(name)
        return self._outcome.posterior(name)

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each model; for a batch, for each realisation and model."""
        return self._figures(self._on_best_scale).frame(
            np.ravel(self._sound) if np.ndim(self._sound) else self._sound
        )

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    @property
    def _on_best_scale(self) -> ByModel:
        return self.log_evidence if self.has_full_scale else self.log_evidence_compressed

    def _figures(self, log_evidence: ByModel) -> Figures:
        figures = (
            log_evidence,
            self.log_evidence_error,
            self.probabilities(),
            self.method,
            self.status,
            self.invalid_share,
        )
        rows = [{k: np.ravel(x) if np.ndim(x) else x for k, x in own.items()} for own in figures]
        return Figures(self.has_full_scale, *rows)

    def _table(self) -> DisplayTable:
        notes = [compression_note(self._outcome.summaries)]
        if check := vars(self).get("check"):  # it integrates again, which printing must not do
            notes.append(f"Check: {check}")
        notes += emulation_notes(self.emulation)
        if not self.has_full_scale:
            notes.append(
                "The covariance of the full data is unknown, so there is no full-data scale."
            )
        notes += (
            fit_notes(self._verdict.sample, self._outcome.stride)
            + self.remarks
            + [f"WARNING: {d}" for d in self.doubts]
        )
        if (stride := self._outcome.stride) == 1 or not self.has_full_scale:
            return self._figures(self._on_best_scale).table(notes)
        # The scale of the full data costs n^2 for each row, and no Bayes factor needs it.
        integrals, constant = (
            self._outcome.by_model("log_integral"),
            self._outcome.sampled_constant(),
        )
        sample = {name: np.ravel(x)[::stride] + constant for name, x in integrals.items()}
        return self._figures(integrals).table(notes, sample)
