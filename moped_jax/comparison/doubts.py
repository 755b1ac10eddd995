"""What is doubtful in a comparison or a study, in sentences."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from moped_jax.base.display import as_percent
from moped_jax.comparison.checking.fit import Verdict
from moped_jax.status import Status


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


def _where(rows: Any) -> str:
    return f" in {np.count_nonzero(rows):,} of {rows.size:,} realisations" if np.ndim(rows) else ""
