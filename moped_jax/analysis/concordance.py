"""ln R of simulated data sets that agree, as each realisation has one truth from the prior."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from moped_jax.analysis.experiment import Experiment
from moped_jax.analysis.statistics import excess, in_quadrature
from moped_jax.base.over_rows import mean_and_spread, without_nan
from moped_jax.comparison.run import emulation_for
from moped_jax.comparison.settings import Settings
from moped_jax.status import Status
from moped_jax.studies.realisations import check_simulated
from moped_jax.studies.slow_truth import quick_truth
from moped_jax.studies.truth import Truth, simulate_data

_BATCH_NUMBERS = 2**25
"""The most simulated values that are held at once."""
_TOLERANCE = 0.1
"""In each simulated ln Z. That is small beside the scatter of ln R, which is about one."""


@dataclasses.dataclass(frozen=True)
class Concordance:
    log_ratio: np.ndarray
    error: np.ndarray
    status: np.ndarray
    """For each realisation, the flags of all its evidences."""
    calls: int

    def place(self, observed: Any, error: Any) -> tuple[Any, Any]:
        """The chance of an ln R as low as one observed with this error, and the error of that.

        The observation counts as one more realisation, so that the chance is never zero. One
        whose ln R is NaN does not count.
        """
        ordered = np.sort(without_nan(self.log_ratio))
        count = len(ordered) or np.nan

        def chance(value: Any) -> Any:
            below = np.searchsorted(ordered, value, "right")
            return np.where(np.isnan(value), np.nan, (1 + below) / (1 + count))[()]

        p_value = chance(observed)
        moved = (chance(observed + error) - chance(observed - error)) / 2
        # The errors of the realisations blur their distribution, which matters where it bends.
        blur = mean_and_spread(self.error[np.isfinite(self.error)] ** 2)[0] ** 0.5
        bent = (chance(observed + blur) + chance(observed - blur)) / 2 - p_value
        counted = np.sqrt(p_value * (1 - p_value + 1 / count) / count)
        return p_value, in_quadrature([counted, moved, bent])

    @property
    def flagged_share(self) -> float:
        return float(np.mean((self.status != 0) | np.isnan(self.log_ratio)))

    @property
    def flags(self) -> Status:
        return Status(int(np.bitwise_or.reduce(self.status)))


def simulated(
    truth: Truth, experiments: Sequence[Experiment], count: int, settings: Settings
) -> Concordance:
    """``experiments`` are that of all the data, and then that of each data set."""
    with settings.clock, emulation_for(settings, truth, "tension") as emulation:
        truth, flags = quick_truth(truth, experiments[0].model, emulation)
    batches = min(math.ceil(count * truth.size / _BATCH_NUMBERS), count)
    tolerance = settings.tolerance or (None if settings.method else _TOLERANCE)
    figures, calls = [], emulation.calls or 0
    for indices in np.array_split(np.arange(count, dtype=np.uint32), batches):
        rows = simulate_data(truth, settings.key_for("concordance"), indices)
        check_simulated(np.asarray(rows))
        data, key = truth.layout.shaped(rows), settings.key_for(f"batch {indices[0]}")
        loose = dataclasses.replace(settings, key=key, tolerance=tolerance)
        results = [(own.name, own.seeing(data).compared(loose)) for own in experiments]
        ratio = excess([own.log_evidence[name] for name, own in results])
        error = in_quadrature([own.log_evidence_error[name] for name, own in results])
        status = np.bitwise_or.reduce([own.status[name] for name, own in results]) | flags.value
        figures.append((ratio, error, status))
        calls += sum(own.calls or 0 for _, own in results)
    ratio, error, status = map(np.concatenate, zip(*figures, strict=True))
    return Concordance(ratio, error, status, calls)
