"""What ``tension`` returns."""

from typing import Any

import numpy as np

from moped_jax.analysis.concordance import Concordance
from moped_jax.analysis.report import chance, shown, simulations_note, table_of
from moped_jax.analysis.statistics import (
    LEAST_DIMENSIONALITY,
    as_sigma,
    chi_squared_tail,
    excess,
    figures_of,
    in_quadrature,
)
from moped_jax.base.display import DisplayTable, ShownAsTable
from moped_jax.comparison.doubts import status_doubts
from moped_jax.comparison.result import Comparison
from moped_jax.emulation.report import emulation_notes
from moped_jax.posterior import Posterior


class Tension(ShownAsTable):
    """Whether data sets agree. Each figure is a scalar, or has the shape of the batch."""

    def __init__(
        self,
        comparisons: dict[str, Comparison],
        shared: tuple[str, ...],
        concordance: Concordance | None,
    ):
        self.comparisons = comparisons
        """That of all the data, named as in ``"a + b"``, and then that of each data set."""
        self.shared = shared
        """The parameters that several data sets may depend on, directly or through the prior."""
        self._concordance = concordance
        self._joint, *self._alone = comparisons.values()
        # By kind of figure, then value or error, then comparison.
        evidences, fits, counts = np.stack([figures_of(own) for own in comparisons.values()], 2)
        self.log_ratio = excess(evidences[0])
        """ln R: ln Z of all the data, less that of each data set. A wider prior raises it."""
        self.log_ratio_error = in_quadrature(evidences[1])
        """The standard error of ``log_ratio``."""
        self.suspiciousness = excess(fits[0])
        """ln S: the same of the posterior mean of ln L. A wider prior hardly changes it."""
        self.suspiciousness_error = in_quadrature(fits[1])
        """The standard error of ``suspiciousness``."""
        self.dimensionality = -excess(counts[0])
        """d: the effective number of parameters that the data sets constrain in common."""
        self.dimensionality_error = in_quadrature(counts[1])
        """The standard error of ``dimensionality``."""

    @property
    def p_value(self) -> Any:
        """The chance of so low an ln S, if d - 2 ln S is a chi-squared of d degrees of freedom."""
        return self._tail[0]

    @property
    def p_value_error(self) -> Any:
        """The standard error of ``p_value``, from the integration."""
        return self._tail[1]

    @property
    def sigma(self) -> Any:
        """``p_value`` as a number of standard deviations, with both tails."""
        return as_sigma(self.p_value)

    @property
    def realisations(self) -> int:
        """How many times the data sets were simulated."""
        return 0 if self._concordance is None else len(self._concordance.log_ratio)

    @property
    def simulated_log_ratio(self) -> np.ndarray:
        """ln R of each realisation, in which the data sets agree."""
        return self._simulated.log_ratio

    @property
    def simulated_p_value(self) -> Any:
        """The chance of so low an ln R where the data sets agree. It assumes no Gaussian."""
        return self._place[0]

    @property
    def simulated_p_value_error(self) -> Any:
        """Its standard error, from the number of realisations and the errors of the evidences."""
        return self._place[1]

    def posteriors(self, index: int | tuple[int, ...] | None = None) -> dict[str, Posterior]:
        """Of all the data and of each data set. For a batch, give the ``index`` of a row."""
        return {name: own.posterior(name, index) for name, own in self.comparisons.items()}

    @property
    def calls(self) -> int | None:
        """How often slow codes were called in all. None if none was emulated."""
        counts = [own.calls for own in self.comparisons.values() if own.calls is not None]
        simulating = self._concordance.calls if self._concordance else 0
        return sum(counts) + simulating if counts else None

    @property
    def reliable(self) -> Any:
        """Whether there are no ``doubts``, for each row of a batch."""
        holds = ~self._shares_little & ~self._is_swayed
        reliable = _is_sound(self._joint) & self._fits_each & holds
        return reliable if reliable.ndim else bool(reliable)

    @property
    def doubts(self) -> list[str]:
        """Why it is not ``reliable``. A poor fit to the data sets together is no doubt."""
        found = [doubt for own in self.comparisons.values() for doubt in status_doubts(own.status)]
        found += [
            f"The model does not fit {own.names[0]!r} even alone{_among(unfit)}, so a tension or "
            "its absence means little. Check its noise, the model and the prior."
            for own in self._alone
            if (unfit := _is_unfit(own)).any()
        ]
        if self._shares_little.any():
            found.append(
                f"The data sets are not seen to constrain {LEAST_DIMENSIONALITY} effective "
                f"parameters in common{_among(self._shares_little)}, so `p_value` does not hold. "
                "Use `simulated_p_value`, which needs `realisations`."
            )
        if self._is_swayed.any():
            found.append(f"`simulated_p_value` is not reliable. {self._flagged}")
        return found

    @property
    def remarks(self) -> list[str]:
        """What deserves a look, though the figures are right for the problem as it was given."""
        found = [
            f"For {k!r}: {text}" for k, own in self.comparisons.items() for text in own.remarks
        ]
        if (apart := _is_unfit(self._joint) & self._fits_each).any():
            found.append(f"The model fits each data set alone, but not all at once{_among(apart)}.")
        if not self.shared:
            found.append("The data sets share no parameter, so they cannot disagree.")
        elif np.ndim(self.dimensionality) and np.isnan(self.dimensionality).all():
            found.append(
                "A batch has a `p_value` only for a linear model with Gaussian priors. Use "
                "`simulated_p_value`, or pass one row at a time."
            )
        if self._concordance and self._concordance.flagged_share and not self._is_swayed.any():
            found.append(f"{self._flagged} They are too few to move the simulated p-value.")
        return found

    def _table(self) -> DisplayTable:
        notes = [
            f"Evidence ratio: ln R = {shown(self.log_ratio, self.log_ratio_error)}.",
            f"Suspiciousness: ln S = {shown(self.suspiciousness, self.suspiciousness_error)} for "
            f"d = {shown(self.dimensionality, self.dimensionality_error)}{chance(*self._tail)}.",
        ]
        if self.realisations:
            notes.append(simulations_note(self.simulated_log_ratio, *self._place))
        if np.ndim(self.log_ratio):
            known = ", less any in which it is NaN" if np.isnan(self.log_ratio).any() else ""
            notes.append(f"Each figure is the mean over the {self.log_ratio.size:,} rows{known}.")
        for comparison in self.comparisons.values():
            notes += emulation_notes(comparison.emulation)
        notes += self.remarks + [f"WARNING: {doubt}" for doubt in self.doubts]
        return table_of(self.comparisons, notes)

    @property
    def _simulated(self) -> Concordance:
        if self._concordance is None:
            raise ValueError("Nothing was simulated. Give `tension` a number of `realisations`.")
        return self._concordance

    @property
    def _tail(self) -> tuple[Any, Any]:
        suspiciousness = self.suspiciousness, self.suspiciousness_error
        tail = chi_squared_tail(*suspiciousness, self.dimensionality, self.dimensionality_error)
        return tail if self.shared else self._certainty

    @property
    def _place(self) -> tuple[Any, Any]:
        place = self._simulated.place(self.log_ratio, self.log_ratio_error)
        return place if self.shared else self._certainty

    @property
    def _certainty(self) -> tuple[Any, Any]:
        """With nothing shared, ln R and ln S are zero whatever the data."""
        return np.ones_like(self.log_ratio)[()], np.zeros_like(self.log_ratio)[()]

    @property
    def _fits_each(self) -> Any:
        return np.array([own.reliable for own in self._alone]).all(0)

    @property
    def _shares_little(self) -> Any:
        least = np.maximum(LEAST_DIMENSIONALITY, 2 * self.dimensionality_error)
        return (self.dimensionality <= least) & bool(self.shared)

    @property
    def _is_swayed(self) -> Any:
        """Whether the flagged realisations could move the simulated p-value beyond its error."""
        if self._concordance is None or not self.shared:
            return np.False_
        share = self._concordance.flagged_share
        return (share > self.simulated_p_value_error) | (share == 1)  # then the error may be NaN

    @property
    def _flagged(self) -> str:
        rows, flags = _among(self._simulated.status), self._simulated.flags
        return f"An evidence of the simulated data is flagged{rows}: {flags.message}."


def _is_sound(comparison: Comparison) -> Any:
    return np.equal(comparison.status[comparison.names[0]], 0)


def _is_unfit(comparison: Comparison) -> Any:
    """A comparison of full data has two kinds of doubt: a status, and a poor fit."""
    return _is_sound(comparison) & np.logical_not(comparison.reliable)


def _among(rows: Any) -> str:
    return f" in {np.count_nonzero(rows):,} of {rows.size:,} rows" if np.ndim(rows) else ""
