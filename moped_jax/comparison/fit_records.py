"""Best fits and pictures of them, as plain values."""

import dataclasses
from typing import Any

import numpy as np

from moped_jax.base.display import DisplayTable, ShownAsTable
from moped_jax.priors.joint import labels
from moped_jax.status import Status


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BestFit(ShownAsTable):
    """The maximum of a likelihood within the support of its prior.

    For many data sets, each figure has their axes in front.
    """

    parameters: dict[str, Any]
    """By name, with the fixed and the derived ones."""
    log_likelihood: Any
    """ln L there, on the scale of ln Z."""
    chi_squared: Any
    """The least chi-squared. None unless all the models are means, and their noise is at hand."""
    prediction: Any
    """The mean there, in the form of the data. None for a likelihood that states no mean."""
    aic: Any
    """Akaike's criterion, 2 k - 2 ln L, for k free parameters."""
    bic: Any
    """Schwarz's criterion, k ln n - 2 ln L, for n data points."""
    status: Any
    """``Status`` flags, zero where all is well."""

    def _table(self) -> DisplayTable:
        axes, rows = np.ndim(self.log_likelihood), []
        figures = {"ln L": self.log_likelihood, "chi-squared": self.chi_squared}
        for name, value in (self.parameters | figures | {"AIC": self.aic, "BIC": self.bic}).items():
            if value is not None:
                middle = np.nanmedian(value, tuple(range(axes))) if axes else value
                pairs = zip(labels(name, np.shape(middle)), np.ravel(middle), strict=True)
                rows += [[label, f"{number:.6g}"] for label, number in pairs]
        header = ["", "median of the best fits" if axes else "best fit"]
        return DisplayTable(header, rows, [f"WARNING: {doubt}" for doubt in self.doubts])

    @property
    def doubts(self) -> list[str]:
        flags = Status(int(np.bitwise_or.reduce(np.ravel(self.status))))
        count = f" in {np.count_nonzero(self.status):,} rows" if np.ndim(self.status) else ""
        reasons = [_REASONS.get(flag, flag.message) for flag in flags]
        return [f"The best fit is in doubt{count}: {'; '.join(reasons)}."] if flags else []


_REASONS = {
    Status.MODES_UNCERTAIN: "the posterior's mean ln L is higher, so a better fit was missed",
    Status.EMULATION: "it is that of an emulator, which real calls have not confirmed there",
    Status.NOT_FINITE: "the likelihood is zero, infinite or NaN there",
}


@dataclasses.dataclass(frozen=True)
class Curves:
    """One model's values at each data point."""

    best: np.ndarray
    band: np.ndarray | None
    """The two ends of the posterior's central 68%."""
    whitened: np.ndarray
    """The residuals of the best fit, as independent numbers of unit variance."""


@dataclasses.dataclass(frozen=True)
class Picture:
    """All that ``plots.fit`` draws of one data set."""

    panels: dict[str, int]
    """The points of each panel, in their order along the data."""
    data: np.ndarray
    """NaN at a point that is left out."""
    sigma: np.ndarray
    noise_draws: np.ndarray | None
    """In sigma, if the noise is correlated. They give the error of a bin."""
    is_counts: bool
    curves: dict[str, Curves]
    """The model with the highest evidence comes first."""
    covariates: dict[str, np.ndarray]
