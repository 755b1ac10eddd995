"""What ``study`` returns."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from moped_jax.base import over_rows
from moped_jax.base.display import DisplayTable, ShownAsTable, frame_by_model
from moped_jax.base.inputs import named, warn
from moped_jax.comparison.checking.fit import GoodnessOfFit, Verdict
from moped_jax.comparison.doubts import fit_doubts, invalid_share_remarks, status_doubts
from moped_jax.comparison.fit_records import BestFit
from moped_jax.comparison.report import fit_notes, with_invalid_shares
from moped_jax.emulation.report import EmulationReport, emulation_notes

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(ShownAsTable):
    """What ``study`` returns. Each figure has one value for each realisation, in a dict by model.

    Methods use the full data's evidences, or the paper's ln Z(Y) with ``compressed=True``. A
    statistic leaves out any realisation that gave NaN. It warns of those, and of flagged ones.
    """

    truth: str | None
    """The name of the true model, if it is among those compared."""
    parameters: dict[str, np.ndarray]
    """The true parameters of each realisation."""
    log_evidence: dict[str, Float[np.ndarray, " realisations"]]
    """ln Z of the full data."""
    log_evidence_error: dict[str, Float[np.ndarray, " realisations"]]
    """The standard error of ln Z."""
    log_evidence_compressed: dict[str, Float[np.ndarray, " realisations"]]
    """The paper's ln Z(Y), from plain compression with no check."""
    status: dict[str, Int[np.ndarray, " realisations"]]
    """``Status`` flags, zero where all is well."""
    checked: bool
    """False if ``log_evidence`` was only restored from a compression that nothing checked."""
    invalid_share: dict[str, float] = dataclasses.field(default_factory=dict)
    """The share of each prior where the likelihood is zero or NaN, for a typical realisation."""
    emulation: dict[str, EmulationReport] = dataclasses.field(default_factory=dict)
    """For each model whose slow code was emulated, what that cost and how good it is."""
    calls: int | None = None
    """How often slow codes were called in all. None if none was emulated."""
    fit: GoodnessOfFit | None = None
    """The best model's whole chi-squared, over its posterior. None unless the noise is Gaussian."""
    verdict: Verdict = dataclasses.field(default_factory=Verdict)
    fitter: Any = None
    """From a model's name to its best fits. It holds models, so a pickle keeps only its work."""

    def best_fit(self, name: str) -> BestFit:
        """The maximum of a model's likelihood in each realisation, which is simulated again.

        The change in ``chi_squared`` between two models can so be calibrated.
        """
        named(self.status, name)
        if name not in (fits := vars(self).setdefault("_best_fits", {})):
            if self.fitter is None:
                raise ValueError(
                    "An unpickled study does not hold the models. Fit before pickling."
                )
            fits[name] = self.fitter(name, self.log_evidence[name] if self.checked else None)
        warn(fits[name].doubts)
        return fits[name]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fitter": None}

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the models."""
        return tuple(self.log_evidence)

    @property
    def reliable(self) -> np.ndarray:
        """Whether each realisation has no status, and some model fits it."""
        return np.all([status == 0 for status in self.status.values()], 0) & self._fits

    @property
    def _fits(self) -> Any:
        return np.logical_not(self.verdict.unfit)

    @property
    def doubts(self) -> list[str]:
        """Why some realisations are not ``reliable``, in sentences."""
        return status_doubts(self.status) + fit_doubts(self.verdict)

    def _evidences(self, compressed: bool) -> dict[str, np.ndarray]:
        return self.log_evidence_compressed if compressed else self.log_evidence

    def log_bayes_factor(self, a: str, b: str, *, compressed: bool = False) -> np.ndarray:
        """ln Z_a - ln Z_b."""
        with np.errstate(invalid="ignore"):
            return named(self._evidences(compressed), a) - named(self._evidences(compressed), b)

    def quantiles(
        self,
        a: str,
        b: str | None = None,
        *,
        levels: Sequence[float] = (0.025, 0.16, 0.5, 0.84, 0.975),
        compressed: bool = False,
    ) -> np.ndarray:
        """Quantiles of ln Z for the model ``a``, or of ln B for ``a`` over ``b``."""
        values = named(self._evidences(compressed), a)
        if b is not None:
            values = self.log_bayes_factor(a, b, compressed=compressed)
        warn(self._doubts_of(values, [a] if b is None else [a, b]))
        return over_rows.quantiles(values, levels)

    def win_rates(self, *, compressed: bool = False) -> dict[str, float]:
        """How often each model has the highest evidence."""
        warn(self._doubts_of(over_rows.winners(self._evidences(compressed)), self.names))
        return over_rows.win_rates(self._evidences(compressed))

    def false_positive_rate(
        self, rival: str, threshold: float, *, compressed: bool = False
    ) -> float:
        """How often ln B favours ``rival`` over the true model by more than ``threshold``."""
        rate, doubts = self._share(rival, self._truth(rival), threshold, compressed)
        warn(doubts)
        return rate

    def power(self, rival: str, threshold: float, *, compressed: bool = False) -> float:
        """How often ln B favours the true model over ``rival`` by more than ``threshold``."""
        rate, doubts = self._share(self._truth(rival), rival, threshold, compressed)
        warn(doubts)
        return rate

    def p_value(self, a: str, b: str, observed: float, *, compressed: bool = False) -> float:
        """The chance of ln B, of ``a`` over ``b``, being at least ``observed``.

        The observation counts as one more realisation, so that the answer is never zero.
        """
        chance, doubts = self._share(a, b, observed, compressed, is_observed=True)
        warn(doubts)
        return chance

    def _share(
        self, a: str, b: str, limit: float, compressed: bool, is_observed: bool = False
    ) -> tuple[float, list[str]]:
        """Of the realisations whose ln B passes the limit, and any reason to doubt it."""
        if np.any(np.isnan(limit)):
            argument = "observed" if is_observed else "threshold"
            raise ValueError(f"`{argument}` is NaN, but must be a value of ln B.")
        factors = self.log_bayes_factor(a, b, compressed=compressed)
        passes = factors >= limit if is_observed else factors > limit
        doubtful, total = np.isnan(factors) | self._flagged([a, b]), len(factors) + is_observed
        least = (np.sum(passes & ~doubtful) + is_observed) / total
        span = f" With their true values it could be {least:.3g} to "
        span += f"{least + doubtful.sum() / total:.3g}."
        count = np.sum(~np.isnan(factors))
        share = (passes.sum() + is_observed) / (count + is_observed) if count else np.nan
        return float(share), [doubt + span for doubt in self._doubts_of(factors, [a, b])]

    def _flagged(self, names: Sequence[str]) -> np.ndarray:
        return np.any([self.status[name] != 0 for name in names], 0)

    def _doubts_of(self, values: np.ndarray, names: Sequence[str]) -> list[str]:
        """Of a statistic of these values, which come from the evidences of these models."""
        unknown = np.isnan(values)
        counts = {
            "leaves out {:,} that gave NaN": unknown.sum(),
            "counts {:,} whose evidence is not reliable": np.sum(self._flagged(names) & ~unknown),
        }
        faults = " and ".join(words.format(count) for words, count in counts.items() if count)
        return [f"Of {len(values):,} realisations, this figure {faults}."] if faults else []

    def _truth(self, rival: str) -> str:
        if self.truth is None or self.truth == rival:
            raise ValueError("This rate needs the true model among those compared, and a `rival`.")
        return self.truth

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each realisation and model."""
        fields = ("log_evidence", "log_evidence_error", "log_evidence_compressed", "status")
        columns: dict[str, Any] = {field: getattr(self, field) for field in fields}
        columns["reliable"] = {
            name: (flags == 0) & self._fits for name, flags in self.status.items()
        }
        columns["invalid_share"] = {k: self.invalid_share.get(k, np.nan) for k in self.names}
        return frame_by_model(columns)

    def _table(self) -> DisplayTable:
        reference, rows = self.truth or self.names[0], []
        for name in self.names:
            for compressed, label in enumerate(
                ("full" if self.checked else "restored", "compressed")
            ):
                factors = self.log_bayes_factor(name, reference, compressed=bool(compressed))
                spreads = self._evidences(bool(compressed))[name], factors
                figures = [f"{f:.3f}" for x in spreads for f in over_rows.mean_and_spread(x)]
                wins = over_rows.win_rates(self._evidences(bool(compressed)))[name]
                rows.append([name, label, *figures, f"{wins:.1%}"])
        header = ["model", "data", "mean ln Z", "sd", f"mean ln B vs {reference}", "sd", "wins"]
        notes = [f"{len(self.reliable):,} realisations of {self.truth or 'the true model'}."]
        notes += over_rows.left_out_notes(self.log_evidence, self.log_evidence_compressed)
        notes += [] if self.checked else ["The compression was not checked against the full data."]
        notes += emulation_notes(self.emulation)
        notes += fit_notes(self.fit, 1)
        notes += invalid_share_remarks(self.invalid_share)
        notes += [f"WARNING: {doubt}" for doubt in self.doubts]
        return with_invalid_shares(DisplayTable(header, rows, notes), self.invalid_share)
