"""The last step of ``compare``: a comparison as a table to read, or as a data frame."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from moped_jax.base import over_rows
from moped_jax.base.display import (
    DisplayTable,
    as_percent,
    as_summaries,
    bayes_factor_in_words,
    frame_by_model,
    with_error,
)
from moped_jax.comparison.checking.fit import GoodnessOfFit
from moped_jax.comparison.fit_records import BestFit
from moped_jax.comparison.summaries import Summaries

if TYPE_CHECKING:
    import pandas


class Figures(NamedTuple):
    """Each dict has an entry for each model."""

    has_full_scale: bool
    log_evidence: dict[str, Any]
    error: dict[str, Any]
    probability: dict[str, Any]
    method: dict[str, Any]
    status: dict[str, Any]
    invalid_share: dict[str, Any]

    def table(
        self, notes: list[str], sample: dict[str, Any] | None = None, digits: int = 3
    ) -> DisplayTable:
        """With a ``sample`` of a batch's ln Z, ``log_evidence`` need only give Bayes factors."""
        shown = sample or self.log_evidence
        medians = {k: over_rows.quantiles(v, 0.5) for k, v in shown.items()}
        best = max(medians, key=lambda name: np.nan_to_num(medians[name], nan=-np.inf))
        heading = "ln Z" if self.has_full_scale else "ln Z(Y)"
        with np.errstate(invalid="ignore"):
            factors = {k: v - self.log_evidence[best] for k, v in self.log_evidence.items()}
        if np.ndim(factors[best]):
            table = self._of_batch(heading, best, factors, shown, digits)
        else:
            table = self._of_one(heading, best, factors, digits)
        table = dataclasses.replace(table, notes=[*table.notes, *notes])
        return with_invalid_shares(table, self.invalid_share)

    def _of_one(
        self, heading: str, best: str, factors: dict[str, Any], digits: int
    ) -> DisplayTable:
        rows = [
            [
                name,
                with_error(self.log_evidence[name], error, digits),
                "0"
                if name == best
                else with_error(factors[name], np.hypot(error, self.error[best]), digits),
                f"{self.probability[name]:.3g}",
                self.method[name],
            ]
            for name, error in self.error.items()
        ]
        notes = [bayes_factor_in_words(best, k, -v) for k, v in factors.items() if k != best]
        return DisplayTable(
            ["model", heading, f"ln B vs {best}", "probability", "method"], rows, notes
        )

    def _of_batch(
        self, heading: str, best: str, factors: dict[str, Any], shown: dict[str, Any], digits: int
    ) -> DisplayTable:
        header = ["model", f"mean {heading}", "sd", f"mean ln B vs {best}", "sd", "wins", "error"]
        wins, size, rows = over_rows.win_rates(self.log_evidence), len(factors[best]), []
        for name, values in shown.items():
            spreads = [
                f"{figure:.{digits}f}"
                for x in (values, factors[name])
                for figure in over_rows.mean_and_spread(x)
            ]
            typical = f"{over_rows.mean_and_spread(self.error[name] ** 2)[0] ** 0.5:.3f}"
            rows.append([name, *spreads, f"{wins[name]:.1%}", typical])
        counts = sum((Counter(methods) for methods in self.method.values()), Counter())
        used = ", ".join(f"{method} for {count:,}" for method, count in counts.most_common())
        note = f"{size:,} realisations. Evidences: {used}."
        if len(shown[best]) < size:
            note += f" The mean and sd of {heading} are of {len(shown[best])} of them."
        return DisplayTable(header, rows, [note, *over_rows.left_out_notes(self.log_evidence)])

    def frame(self, sound: Any) -> "pandas.DataFrame":
        """``sound`` is false where there is a doubt that all the models share."""
        columns = {
            "log_evidence" if self.has_full_scale else "log_evidence_compressed": self.log_evidence,
            "log_evidence_error": self.error,
            "probability": self.probability,
            "method": self.method,
            "status": self.status,
            "reliable": {name: (flags == 0) & sound for name, flags in self.status.items()},
            "invalid_share": self.invalid_share,
        }
        return frame_by_model(columns)


def with_fits(
    table: DisplayTable,
    dimensions: Mapping[str, int] | None,
    fits: Mapping[str, BestFit],
    digits: int,
) -> DisplayTable:
    """With each model's number of parameters, and its best fit, before the last column."""
    if dimensions is None:
        return table
    columns = {"parameters": [str(count) for count in dimensions.values()]}
    has_noise = all(fit.chi_squared is not None for fit in fits.values())
    values = {k: fit.chi_squared if has_noise else fit.log_likelihood for k, fit in fits.items()}
    cells = {
        k: f"{'~' * bool(fits[k].status)}{x:.{min(digits, 2)}f}"
        for k, x in values.items()
        if np.isfinite(x)
    }
    if cells:
        heading = "least chi-squared" if has_noise else "greatest ln L"
        columns[heading] = [cells.get(name, "") for name in dimensions]
    note = "A best fit that is marked ~ is not confirmed: see `best_fit`."
    header = [*table.header[:4], *columns, *table.header[4:]]
    rows = [
        [*row[:4], *own, *row[4:]] for row, *own in zip(table.rows, *columns.values(), strict=True)
    ]
    return DisplayTable(
        header, rows, [*table.notes, *[note] * any("~" in x for x in cells.values())]
    )


def with_invalid_shares(table: DisplayTable, shares: Mapping[str, Any]) -> DisplayTable:
    """With one more column if any prior has a part where the likelihood is zero."""
    if not any(share > 0 for share in shares.values()):
        return table
    rows = [[*row, as_percent(shares[row[0]])] for row in table.rows]
    return DisplayTable([*table.header, "prior with L = 0"], rows, table.notes)


def compression_note(summaries: Summaries) -> str:
    compression, start, reason = (
        summaries.compression,
        summaries.problem.compression,
        summaries.reason,
    )
    if compression is None or start is None:
        return f"Compression: none. The full likelihood was used{': ' + reason if reason else ''}."
    size = as_summaries(compression.size)
    if not summaries.checked:
        return f"Compression: {size}, not checked against the full data."
    added = compression.size - start.size
    grown = f" ({start.size} at the fiducials, {added} added)" if added else ""
    return f"Compression: {size}{grown}, checked against the full data."


def fit_notes(fit: GoodnessOfFit | None, stride: int) -> list[str]:
    if fit is None or np.isnan(fit.chi_squared).all():
        return []
    if not np.ndim(fit.poor):
        return [f"Test of fit, of all the models at once: p = {fit.p_value:.2g}."]
    rows = f"{np.size(fit.poor):,}" + " sampled" * (stride > 1)
    return [f"Test of fit, of all the models at once: {np.sum(fit.poor):,} of {rows} rows fail it."]
