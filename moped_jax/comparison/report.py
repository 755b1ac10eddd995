"""A comparison in words and tables."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.comparison.fit import Verdict
from moped_jax.comparison.run import Run
from moped_jax.compression.linear import Compression
from moped_jax.inputs import ReliabilityWarning
from moped_jax.status import Status
from moped_jax.tables import Table, as_percent, bayes_factor_in_words, frame_by_model, with_error

if TYPE_CHECKING:
    import pandas

    from moped_jax.comparison.result import Comparison


def describe(result: "Comparison", run: Run) -> Table:
    evidences = _evidences(result)
    heading = "ln Z" if result.has_full_scale else "ln Z(Y)"
    errors, probabilities = result.log_evidence_error, result.probabilities()
    best = max(
        result.names, key=lambda name: np.nan_to_num(np.median(evidences[name]), nan=-np.inf)
    )
    others = [name for name in result.names if name != best]
    rows, notes = [], []
    if np.ndim(result.reliable):
        header = ["model", f"mean {heading}", "sd", f"mean ln B vs {best}", "sd", "wins", "error"]
        winner = np.argmax(list(evidences.values()), 0)
        for index, name in enumerate(result.names):
            spreads = [evidences[name], result.log_bayes_factor(name, best)]
            figures = [f"{f(x):.3f}" for x in spreads for f in (np.mean, np.std)]
            typical = f"{np.sqrt(np.mean(errors[name] ** 2)):.3f}"
            rows.append([name, *figures, f"{np.mean(winner == index):.1%}", typical])
        counts = sum((Counter(methods) for methods in result.method.values()), Counter())
        used = ", ".join(f"{method} for {count:,}" for method, count in counts.most_common())
        notes.append(f"{len(winner):,} realisations. Evidences: {used}.")
    else:
        header = ["model", heading, f"ln B vs {best}", "probability", "method"]
        for name in result.names:
            factor = result.log_bayes_factor(name, best), result.log_bayes_factor_error(name, best)
            figures = [with_error(evidences[name], errors[name]), with_error(*factor)]
            figures[1] = "0" if name == best else figures[1]
            rows.append([name, *figures, f"{probabilities[name]:.3g}", result.method[name]])
        notes += [bayes_factor_in_words(best, n, result.log_bayes_factor(best, n)) for n in others]

    notes.append(_compression_note(result, run))
    # Scores that were never used are not worth fitting and integrating just to be printed.
    if (run.problem.is_gaussian or result.compression is not None) and result.check is not None:
        notes.append(f"Check: {result.check}")
    if not result.has_full_scale:
        notes.append("The covariance of the full data is unknown, so there is no full-data scale.")
    if (fit := result.fit) is not None and not np.isnan(fit.chi_squared).all():
        notes.append(
            f"Fit: {'mean ' * np.ndim(fit.poor)}chi-squared {np.nanmean(fit.chi_squared):.1f} for "
            f"{fit.degrees_of_freedom} degrees of freedom"
            + ("." if np.ndim(fit.poor) else f" (p = {fit.p_value:.2g}).")
        )
    notes += result.remarks + [f"WARNING: {doubt}" for doubt in result.doubts]
    return with_invalid_shares(Table(header, rows, notes), result.invalid_share)


def with_invalid_shares(table: Table, shares: Mapping[str, Any]) -> Table:
    """With one more column if any prior has a part where the likelihood is zero."""
    if not any(share > 0 for share in shares.values()):
        return table
    rows = [[*row, as_percent(shares[row[0]])] for row in table.rows]
    return Table([*table.header, "prior with L = 0"], rows, table.notes)


def invalid_share_remarks(shares: Mapping[str, Any]) -> list[str]:
    return [
        f"The likelihood of {name!r} is zero or NaN in {as_percent(share)} of its prior. That part "
        "adds nothing to the evidence, and the prior is not renormalised to leave it out."
        for name, share in shares.items()
        if share > 0
    ]


def status_doubts(status: Mapping[str, Any]) -> list[str]:
    """One sentence for each model whose integrals failed a diagnostic."""
    found = []
    for name, flags in status.items():
        if np.any(flags):
            message = Status(int(np.bitwise_or.reduce(np.ravel(flags)))).message
            found.append(f"The evidence of {name!r} is not reliable{_where(flags)}: {message}.")
    return found


def fit_doubts(verdict: Verdict) -> list[str]:
    sentence = (
        f"No model fits the data{_where(verdict.unfit)}, and Bayes factors among bad models "
        "mislead. Check the noise, the models and their priors."
    )
    return [sentence] if np.any(verdict.unfit) else []


def fit_remarks(verdict: Verdict) -> list[str]:
    sentence = (
        "The chi-squared is far too low for the noise given, which skews the Bayes factors. Check "
        "whether the errors are overstated, or lack their correlations."
    )
    return [sentence] if verdict.too_low else []


def compression_doubts(run: Run) -> list[str]:
    """What can be said against a compression that stands in for the data, and so has no check."""
    saved = run.choice.compression
    if run.problem.data is not None or not isinstance(saved, Compression):
        return []
    warning = saved.metadata.get("warning")  # left by a check that failed when it was made
    found = [warning] if warning and isinstance(warning, str) else []
    for name, model in run.problem.models.items():
        # A model that was passed on its own, then or now, has no name to go by.
        known = [v for k, v in saved.responses.items() if k == name or "model" in (k, name)]
        if len(model.prior.labels) not in [response.shape[1] for response in known]:
            found.append(
                f"The compression was not made for {name!r} with these parameters, so it may have "
                "discarded what that model needs. Compress again with it."
            )
    return found


def warn(sentences: Iterable[str]) -> None:
    """Issue warnings, as from the line that called the library."""
    for sentence in sentences:
        warnings.warn(sentence, ReliabilityWarning, stacklevel=3)


def _where(rows: Any) -> str:
    return f" in {np.count_nonzero(rows):,} of {rows.size:,} realisations" if np.ndim(rows) else ""


def _compression_note(result: "Comparison", run: Run) -> str:
    compression = result.compression
    if compression is None:
        reason = run.choice.reason
        return f"Compression: none. The full likelihood was used{': ' + reason if reason else ''}."
    if not result.checked:
        return f"Compression: {compression.size} summaries, not checked against the full data."
    assert run.start is not None
    added = compression.size - run.start.size
    grown = f" ({run.start.size} at the fiducials, {added} added)" if added else ""
    return f"Compression: {compression.size} summaries{grown}, checked against the full data."


def _evidences(result: "Comparison") -> dict[str, Any]:
    return result.log_evidence if result.has_full_scale else result.log_evidence_compressed


def frame(result: "Comparison", sound: Any) -> "pandas.DataFrame":
    """``sound`` is false where there is a doubt that all the models share."""
    columns = {
        "log_evidence" if result.has_full_scale else "log_evidence_compressed": _evidences(result),
        "log_evidence_error": result.log_evidence_error,
        "probability": result.probabilities(),
        "method": result.method,
        "status": result.status,
        "reliable": {name: (flags == 0) & sound for name, flags in result.status.items()},
        "invalid_share": result.invalid_share,
    }
    return frame_by_model(columns)
