"""What the second step of ``compare`` hands to the third."""

import dataclasses

import numpy as np
from jax import Array

from moped_jax.compression.base import BaseCompression
from moped_jax.compression.views import Projection, View
from moped_jax.core.problem import Problem
from moped_jax.engine.batches.banks import BankProposal
from moped_jax.engine.batches.batch import Batch
from moped_jax.engine.comb import Comb
from moped_jax.engine.estimate import Estimate


@dataclasses.dataclass(frozen=True)
class Summaries:
    """The view in which to integrate a problem, and how it came about."""

    problem: Problem
    """With any fitted fiducials, and with the compression from which a check started."""
    view: View
    compression: BaseCompression | None = None
    """What the view is made of. None for the full data."""
    reason: str = ""
    """Why the full data are used, if that was not asked for."""
    checked: bool = False
    """Whether it comes of setting a compression against the full data."""
    refined: Projection | None = None
    """The view again, if it loses a little of the signal, which must be allowed for."""
    unbiased: Projection | None = None
    """That view less the direction taken from the data, which would bias the goodness of fit."""
    estimates: dict[str, Estimate] | None = None
    """Those of one data set, if the check has already paid for them."""
    errors: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """The compression's error in each row, if the check has already measured it."""
    pilots: Array | None = None
    proposals: dict[str, BankProposal] = dataclasses.field(default_factory=dict)
    """The rows of a batch to which the check adapted, and what it fitted to them."""
    batches: dict[str, Batch] = dataclasses.field(default_factory=dict)
    """Each model's way through a batch, if the check has already set it up in this view."""
    combs: dict[str, Comb] = dataclasses.field(default_factory=dict)
    """Of the models that search for a period."""

    @property
    def stands_in(self) -> bool:
        """Whether the view is a compression whose figures are given as those of the full data."""
        return self.checked and self.compression is not None

    @staticmethod
    def full(problem: Problem, reason: str = "", checked: bool = False) -> "Summaries":
        return Summaries(problem, problem.full_view(), reason=reason, checked=checked)

    @staticmethod
    def as_made(problem: Problem, checked: bool = False) -> "Summaries":
        """Those of the problem's own compression, as it stands."""
        assert problem.compression is not None
        return Summaries(problem, problem.compression.view, problem.compression, checked=checked)
