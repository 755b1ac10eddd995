"""A comparison in words and tables."""

import warnings
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.comparison.fit import GoodnessOfFit
from moped_jax.comparison.run import Run
from moped_jax.inputs import ReliabilityWarning
from moped_jax.status import Status
from moped_jax.tables import Table, bayes_factor_in_words, frame_by_model, with_error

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
    if (fit := result.fit) is not None:
        notes.append(
            f"Fit: {'mean ' * np.ndim(fit.poor)}chi-squared {np.mean(fit.chi_squared):.1f} for "
            f"{fit.degrees_of_freedom} degrees of freedom"
            + ("." if np.ndim(fit.poor) else f" (p = {fit.p_value:.2g}).")
        )
    notes += [
        f"{name} is NaN in {share:.1%} of its prior, which counts as zero likelihood."
        for name, share in result.invalid_share.items()
        if share > 0
    ]
    return Table(header, rows, notes + [f"WARNING: {d}" for d in doubts(result.status, fit)])


def doubts(status: dict[str, Any], fit: GoodnessOfFit | None) -> list[str]:
    """One sentence for each reason not to trust the figures."""
    found = []
    for name, flags in status.items():
        if count := np.count_nonzero(flags):
            where = f" in {count:,} of {flags.size:,} realisations" if np.ndim(flags) else ""
            message = Status(int(np.bitwise_or.reduce(np.ravel(flags)))).message
            found.append(f"The evidence of {name!r} is not reliable{where}: {message}.")
    # In a batch, one row in a thousand fails by chance.
    if fit is not None and np.mean(fit.poor) > 0.02:
        where = f" in {np.mean(fit.poor):.0%} of the realisations" if np.ndim(fit.poor) else ""
        found.append(
            f"No model fits the data{where}, and Bayes factors among bad models mislead. Check "
            "the noise, the models and their priors."
        )
    return found


def warn(status: dict[str, Any], fit: GoodnessOfFit | None) -> None:
    """Issue the doubts, as from the line that called the library."""
    for doubt in doubts(status, fit):
        warnings.warn(doubt, ReliabilityWarning, stacklevel=3)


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


def frame(result: "Comparison") -> "pandas.DataFrame":
    columns = {
        "log_evidence" if result.has_full_scale else "log_evidence_compressed": _evidences(result),
        "log_evidence_error": result.log_evidence_error,
        "probability": result.probabilities(),
        "method": result.method,
        "status": result.status,
        "reliable": {name: flags == 0 for name, flags in result.status.items()},
    }
    return frame_by_model(columns)
