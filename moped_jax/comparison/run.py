"""The steps of ``compare`` after its checks: emulate, choose the summaries, integrate, verify."""

import dataclasses
from typing import Any

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.comparison.choosing.choose import choose_summaries
from moped_jax.comparison.fiducials import with_fitted_fiducials
from moped_jax.comparison.outcome import Outcome
from moped_jax.comparison.settings import Settings
from moped_jax.core.problem import Problem
from moped_jax.emulation.run import Emulation
from moped_jax.models.named import AnyModel


@dataclasses.dataclass(frozen=True)
class Run:
    """All of a comparison that holds the user's functions, and so cannot be saved."""

    written: dict[str, tuple[AnyModel, Snapshot]]
    """Each model with its function as the user wrote it, and as that was traced."""
    asked: Problem
    """Before any emulator, fitted fiducial or compression of the library's own."""
    outcome: Outcome
    emulation: Emulation
    notes: list[str]
    """What was done at each change of priors."""

    @staticmethod
    def of(problem: Problem, settings: Settings) -> "Run":
        written = {k: (model, problem.models[k].written) for k, model in problem.given.items()}
        asked = problem.frozen()
        with emulation_for(settings, asked, "compare") as emulation:
            given = {k: settings.draws_for(k, own.prior) for k, own in asked.models.items()}
            problem = emulation.emulated(asked, with_fitted_fiducials, given)
        with emulation.watching(problem):
            settings.clock.stage = "choosing the summaries"
            summaries = choose_summaries(problem, settings)
            settings.clock.stage = "integrating"
            new = Outcome.of(summaries, settings)
        outcome = Outcome(summaries, settings, emulation.corrected(new.estimates))
        return Run(written, asked, outcome, emulation, [])


def emulation_for(settings: Settings, subject: Any, purpose: str) -> Emulation:
    """Slow codes are emulated unless the user chose the integrator."""
    is_on = settings.method is None
    return Emulation(
        settings.key, settings.tolerance, settings.clock, subject, purpose, is_on=is_on
    )
