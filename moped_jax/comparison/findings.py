"""What a comparison has found, as plain values that need no models."""

import dataclasses
import functools
import operator
import platform
import sys
from typing import Any

import numpy as np

from moped_jax.base.inputs import Shape
from moped_jax.comparison.checking.compression_check import CompressionCheck, measure_compression
from moped_jax.comparison.checking.fit import GoodnessOfFit, Verdict, goodness_of_fit, judge_fit
from moped_jax.comparison.fit_records import BestFit, Picture
from moped_jax.comparison.information import Information, measure_information
from moped_jax.comparison.objects import Objects
from moped_jax.comparison.outcome import Outcome, is_checked
from moped_jax.comparison.report import compression_note
from moped_jax.comparison.run import Run
from moped_jax.compression.base import BaseCompression
from moped_jax.core.catalogues.groups import Groups
from moped_jax.emulation.report import EmulationReport
from moped_jax.posterior import Posterior, with_bounds
from moped_jax.priors.bounds import Bounds, bounds_of
from moped_jax.priors.record import described

_LIBRARIES = ("moped_jax", "jax", "jaxlib", "numpy", "scipy", "numpyro", "equinox", "blackjax")
_NO_MODELS = "a comparison that was loaded or unpickled does not hold the models"


@dataclasses.dataclass
class Findings:
    """Each figure has the shape of the user's batch.

    Those that cost more work come from the ``run`` when they are first read. Findings from a file
    have no run, and those figures are already in place.
    """

    shape: Shape
    log_integral: dict[str, Any]
    """ln Z less the ``constant``."""
    error: dict[str, Any]
    status: dict[str, Any]
    method: dict[str, Any]
    invalid_share: dict[str, Any]
    verdict: Verdict
    data_doubts: list[str]
    has_full_scale: bool
    checked: bool
    compression_note: str
    stride: int
    emulation: dict[str, EmulationReport]
    calls: int | None
    versions: dict[str, str]
    prior_changes: list[str]
    priors: dict[str, dict[str, str]] | None = None
    """As text. None, as are the ``bounds``, if they are from a file of version 1."""
    bounds: dict[str, Bounds] | None = None
    shows_check: bool = False
    """Whether the user has read the check. It integrates again, which printing must not do."""
    posteriors: dict[str, dict[str, Posterior]] = dataclasses.field(default_factory=dict)
    """Those of a file: by the number of the row, which is empty for one data set, and by model."""
    lacking: dict[str, str] = dataclasses.field(default_factory=dict)
    """Why a figure is not in a file."""
    dimensions: dict[str, int] | None = None
    """The number of each model's free parameters. None if they are from a file of version 1."""
    fits: dict[str, BestFit] = dataclasses.field(default_factory=dict)
    """Those found so far, as ``"row/model"``. The row is empty for one data set, or for all."""
    unconfirmed: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The positions of those that are an emulator's, until a real call is made."""
    pictures: dict[str, Picture] = dataclasses.field(default_factory=dict)
    objects: Objects | None = None
    """For a catalogue, which has no run."""
    models: tuple[dict[str, Groups], Any] | None = None
    """Its programs and its key, which like a run are not saved."""
    run: Run | None = None

    @staticmethod
    def of(run: Run) -> "Findings":
        outcome = run.outcome
        summaries, data = outcome.summaries, outcome.problem.data
        models = [
            (k, own, run.asked.models[k].prior.template) for k, own in run.asked.given.items()
        ]
        return Findings(
            shape=data.shape,
            log_integral=outcome.by_model("log_integral"),
            error=outcome.by_model("total_error"),
            status=outcome.by_model("status"),
            method={name: data.shaped(own.method) for name, own in outcome.estimates.items()},
            invalid_share=outcome.by_model("invalid_share"),
            verdict=judge_fit(outcome),
            data_doubts=data.doubts(outcome.problem.models),
            has_full_scale=data.has_constant(summaries.view),
            checked=is_checked(summaries),
            compression_note=compression_note(summaries),
            stride=outcome.stride,
            emulation=run.emulation.reports,
            calls=run.emulation.calls,
            versions=versions(),
            prior_changes=run.notes,
            priors={
                name: described(own.entries, template, own.constraint is not None)
                for name, own, template in models
            },
            bounds={name: bounds_of(own.entries, template) for name, own, template in models},
            dimensions={name: own.prior.dimension for name, own in run.asked.models.items()},
            run=run,
        )

    def run_for(self, purpose: str, advice: str, for_catalogue: bool = False) -> Run:
        if self.objects is not None and not for_catalogue:
            raise ValueError(f"{purpose} is not for a Catalogue. {advice}")
        if self.run is None:
            raise ValueError(f"{purpose} needs the models, but {_NO_MODELS}. {advice}")
        return self.run

    def _outcome_for(self, figure: str) -> Outcome:
        return self.run_for(f"`{figure}`", self.lacking.get(figure, "")).outcome

    @functools.cached_property
    def compression(self) -> BaseCompression | None:
        return self._outcome_for("compression").summaries.compression

    @functools.cached_property
    def constant(self) -> Any:
        """What puts ``log_integral`` on the scale of the full data, or else of the summaries."""
        outcome = self._outcome_for("constant")
        if self.has_full_scale:
            return outcome.problem.data.shaped(outcome.constant)
        assert outcome.problem.compression is not None
        return outcome.problem.compression.log_scale()

    @functools.cached_property
    def sampled_constant(self) -> Any:
        """That of every ``stride``-th row, if there is a stride."""
        is_sampled = self.stride > 1 and self.has_full_scale
        return self._outcome_for("constant").sampled_constant() if is_sampled else None

    @property
    def log_evidence(self) -> dict[str, Any]:
        return {name: value + self.constant for name, value in self.log_integral.items()}

    @functools.cached_property
    def log_evidence_compressed(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """With the statuses of any further integrals that it took."""
        outcome = self._outcome_for("log_evidence_compressed")
        plain = outcome.unchecked
        assert plain.problem.compression is not None
        scale = plain.problem.compression.log_scale()
        values = {name: value + scale for name, value in plain.by_model("log_integral").items()}
        return values, {} if plain is outcome else plain.by_model("status")

    @functools.cached_property
    def check(self) -> CompressionCheck | None:
        outcome = self._outcome_for("check")
        return measure_compression(outcome) if outcome.summaries.checked else None

    @functools.cached_property
    def fit(self) -> GoodnessOfFit | None:
        return goodness_of_fit(self._outcome_for("fit"))

    @functools.cached_property
    def information(self) -> Information:
        outcome = self._outcome_for("information")
        return measure_information(outcome, self.log_evidence, self.emulation)

    def posterior(self, name: str, row: int | None) -> Posterior:
        bounds = None if self.bounds is None else self.bounds[name]
        return with_bounds(self.without_bounds(name, row), bounds)

    def without_bounds(self, name: str, row: int | None) -> Posterior:
        """A posterior as a file holds it: the bounds are kept once, for all the rows."""
        if self.objects is not None and row is not None:
            return self.objects.posterior(name, row)
        if (kept := self.posteriors.get("" if row is None else str(row))) is not None:
            return kept[name]
        advice = f"Pass `rows=[{row}]` to `save`, to keep it."
        outcome = self.run_for("The posterior of this row", advice).outcome
        return (outcome if row is None else outcome.row(row)).posterior(name)

    def row_number(self, index: Any) -> int:
        """The place of a row among all those of the batch, from a number or a tuple of them.

        In a catalogue, a label comes first.
        """
        if self.objects is not None and (row := self.objects.row_of(index)) is not None:
            return row
        count = int(np.prod(self.shape))
        if isinstance(index, tuple):
            index = int(np.arange(count).reshape(self.shape)[index])
        if not -count <= operator.index(index) < count:
            raise IndexError(f"`index` is {index}, but the batch has {count} rows.")
        return operator.index(index) % count


def versions() -> dict[str, str]:
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return loaded | {"python": platform.python_version()}
