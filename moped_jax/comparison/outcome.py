"""Verified estimates, with what is needed to take them further when a result is read."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from moped_jax.comparison.choosing.choose import choose_summaries
from moped_jax.comparison.fiducials import with_compression
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.comparison.verify import verify
from moped_jax.compression.linear import padded
from moped_jax.compression.lost_signal import reweighted
from moped_jax.core.data import FullData
from moped_jax.core.problem import Problem
from moped_jax.engine.estimate import Estimate
from moped_jax.posterior import Posterior

_SAMPLED_ROWS = 256
_CHEAP_WORK = 2**27  # multiplications, with which a whole batch is whitened in a blink


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What costs n^2 for each row, or another integration, waits until it is asked for."""

    summaries: Summaries
    settings: Settings
    estimates: dict[str, Estimate]
    origins: dict[str, "Outcome"] = dataclasses.field(default_factory=dict)
    """After a change of priors: the outcome in whose view each model's samples were drawn."""
    posteriors: dict[str, Posterior] = dataclasses.field(default_factory=dict)
    """Those whose weights are already corrected."""

    @staticmethod
    def of(summaries: Summaries, settings: Settings) -> "Outcome":
        integration, data = Integration(summaries, settings), summaries.problem.data
        return Outcome(summaries, settings, verify(integration(data), integration, data))

    @property
    def problem(self) -> Problem:
        return self.summaries.problem

    def origin(self, name: str) -> "Outcome":
        return self.origins.get(name, self)

    def by_model(self, field: str) -> dict[str, Any]:
        shaped = self.problem.data.shaped
        return {k: shaped(np.asarray(getattr(e, field))[()]) for k, e in self.estimates.items()}

    @functools.cached_property
    def constant(self) -> np.ndarray | None:
        """What puts the estimates on the scale of the full data, if they have one."""
        constant = self.problem.data.constant(self.summaries.view)
        return None if constant is None else np.asarray(constant, float)

    @property
    def stride(self) -> int:
        """Every how many rows of a batch to look at, where whitening them all would be slow."""
        if not self.problem.is_batch or self.summaries.view.rank is None:
            return 1
        count = len(self.problem.data.values)
        work = count * self.problem.whitening_cost
        return 1 if work <= _CHEAP_WORK else math.ceil(count / _SAMPLED_ROWS)

    def sampled_constant(self) -> np.ndarray:
        """The ``constant`` of those rows."""
        rows = jax.lax.slice_in_dim(self.problem.data.values, 0, None, self.stride)
        return np.asarray(FullData(rows).constant(self.summaries.view), float)

    def posterior(self, name: str) -> Posterior:
        """For one data set. After refinement, the weights need the full model at every sample."""
        if name in self.origins:
            return self.origins[name].posterior(name)
        posterior, model = self.estimates[name].posterior, self.problem.models[name]
        assert posterior is not None
        if self.summaries.refined is None or model.is_linear or not model.prior.dimension:
            return posterior
        if name not in self.posteriors:
            self.posteriors[name] = reweighted(self.summaries.refined, model, posterior)
        return self.posteriors[name]

    @functools.cached_property
    def unchecked(self) -> "Outcome":
        """The same problem by the paper's method: in the starting compression, as it is."""
        if self.summaries.compression is not None and not self.summaries.checked:
            return self
        plain = Summaries.as_made(with_compression(self.problem, self.settings))
        if self.summaries.refined is not None:  # padded alike, it runs on the code already compiled
            plain = dataclasses.replace(plain, view=padded(plain.view))  # type: ignore[arg-type]
        return Outcome.of(plain, self.settings)

    def row(self, index: int) -> "Outcome":
        """One row of a batch, integrated on its own in the same manner."""
        problem = dataclasses.replace(self.problem, data=self.problem.data.row(index))
        settings = dataclasses.replace(self.settings, key=self.settings.key_for(f"row {index}"))
        if self.summaries.checked:
            return Outcome.of(choose_summaries(problem, settings), settings)
        return Outcome.of(dataclasses.replace(self.summaries, problem=problem), settings)


def is_checked(summaries: Summaries) -> bool:
    """Whether their figures stand for the full data: uncompressed, or compressed and checked."""
    return summaries.checked or summaries.compression is None
