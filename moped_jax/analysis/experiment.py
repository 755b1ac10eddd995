"""A model with the data sets that it describes, and their evidence."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from moped_jax.base.inputs import warn
from moped_jax.comparison.doubts import fit_remarks
from moped_jax.comparison.findings import Findings
from moped_jax.comparison.result import Comparison
from moped_jax.comparison.run import Run
from moped_jax.comparison.settings import Settings
from moped_jax.core.problem import Problem, as_problem
from moped_jax.models.named import AnyModel
from moped_jax.models.traced import TracedModel


@dataclasses.dataclass(frozen=True)
class Experiment:
    model: AnyModel
    data: Mapping[str, Any]
    noise: Mapping[str, Any] | None

    @property
    def name(self) -> str:
        return " + ".join(sorted(self.data))

    @functools.cached_property
    def problem(self) -> Problem:
        return as_problem({self.name: self.model}, self.data, self.noise, "auto")

    @property
    def traced(self) -> TracedModel:
        return self.problem.models[self.name]

    def only(self, names: tuple[str, ...], model: AnyModel) -> "Experiment":
        noise = self.noise and {name: self.noise[name] for name in names}
        return Experiment(model, {name: self.data[name] for name in names}, noise)

    def seeing(self, data: Mapping[str, Any]) -> "Experiment":
        """With its own entries of these data in place of the real ones."""
        return dataclasses.replace(self, data={name: data[name] for name in self.data})

    def compared(self, settings: Settings) -> Comparison:
        """With no warning of its doubts, as a poor fit to all the data may be the very tension."""
        with settings.clock:
            findings = Findings.of(Run.of(self.problem, settings))
        warn(fit_remarks(findings.verdict))
        return Comparison(findings)
