"""The steps of ``compare`` after its checks: emulate, choose the summaries, integrate, verify."""

import dataclasses

from moped_jax.comparison.choosing.choose import choose_summaries
from moped_jax.comparison.emulation.run import Emulation
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.outcome import Outcome
from moped_jax.comparison.progress import Clock
from moped_jax.comparison.settings import Settings
from moped_jax.comparison.verify import verify
from moped_jax.core.problem import Problem


@dataclasses.dataclass(frozen=True)
class Run:
    """All of a comparison that holds the user's functions, and so cannot be saved."""

    outcome: Outcome
    emulation: Emulation

    @staticmethod
    def of(problem: Problem, settings: Settings, clock: Clock) -> "Run":
        with Emulation(settings, clock, problem, "compare") as emulation:
            problem = emulation.emulated(problem)
        clock.stage = "choosing the summaries"
        summaries = choose_summaries(problem, settings)
        clock.stage = "integrating"
        integration = Integration(summaries, settings)
        estimates = verify(integration(problem.data), integration, problem.data)
        return Run(Outcome(summaries, settings, emulation.corrected(estimates)), emulation)
