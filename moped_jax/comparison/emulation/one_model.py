"""Emulate one model, and say what came of it."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import Parameters
from moped_jax.comparison.doubts import warn
from moped_jax.comparison.emulation.budget import Budget
from moped_jax.comparison.emulation.landscape import EmulatedPosterior
from moped_jax.comparison.emulation.learning import Learner
from moped_jax.comparison.emulation.report import EmulationReport
from moped_jax.comparison.emulation.split import Split
from moped_jax.comparison.emulation.tangent import tangent
from moped_jax.comparison.emulation.training import Aim, train
from moped_jax.comparison.estimate import Estimate
from moped_jax.status import Status

_MOST_SCATTER = 1.0
"""Weights that scatter more have tails too heavy to give their own error."""
_UNSEEN = 0.1
"""A posterior where the stated error is this large, and far above that at the checks, has a part
that was never learnt."""
_VOID = 0.5
"""The least error, in sigma, of an emulator whose search was cut short. It flags any result."""
_ONLY_LIKELIHOOD = (
    "The slow code of {!r} gives a likelihood rather than a prediction. Emulating it may take "
    "hundreds of calls, and the result will be flagged, as one number cannot rule out a better fit "
    "elsewhere. Have the code return the predicted data if it can."
)


@dataclasses.dataclass(frozen=True)
class Emulated:
    function: Snapshot
    """The model's function, with emulators in place of its codes."""
    best: Parameters | None = None
    """Parameters that fit well."""
    tangent: Snapshot | None = None
    report: EmulationReport | None = None
    """None if the codes' inputs never vary, so that nothing had to be emulated."""
    status: Status = Status.OK
    corrects: bool = False
    positions: np.ndarray | None = None
    """Draws from the posteriors at which it was checked."""

    def applied_to(self, estimate: Estimate) -> Estimate:
        """With what the fresh calls measured, in place of what the emulator states for itself."""
        if self.report and self.corrects:
            is_unseen = estimate.emulation_error > max(_UNSEEN, 3 * self.report.miss)
            estimate = dataclasses.replace(
                estimate,
                log_integral=estimate.log_integral + self.report.correction,
                emulation_error=np.hypot(self.report.error, is_unseen * estimate.emulation_error),
                status=estimate.status & ~Status.EMULATION.value,
            ).flagged(Status.EMULATION, is_unseen)
        return estimate.flagged(self.status)


def emulate_one(
    landscape: EmulatedPosterior,
    aim: Aim,
    later: Sequence[Split],
    key: Array,
    say: Callable[[str], object],
) -> Emulated:
    """``later`` are the models that will want their share of the calls."""
    ledgers = set(landscape.split.ledgers)
    made, repeated = sum(x.made for x in ledgers), sum(x.repeated for x in ledgers)
    landscape, model = landscape.without_fixed_sites(key), landscape.model
    if not landscape.split.sites:
        return Emulated(landscape.split.joined([]))
    if is_blind := any(map(landscape.is_likelihood, range(len(landscape.split.sites)))):
        warn([_ONLY_LIKELIHOOD.format(landscape.name)])
    has_tangent = aim.wants_tangent and model.fiducial is not None
    budget = Budget(
        landscape.split, model.prior.dimension, later, 2 * model.prior.dimension * has_tangent
    )
    learner = Learner(landscape, key, budget.room)
    if model.fiducial is not None and budget.room():
        landscape.split.called_at(model.fiducial)
    check, unsearched = train(learner, aim, say)
    unsearched = np.inf if is_blind else unsearched
    linear = tangent(landscape, check.draws) if has_tangent else None

    error = check.error if aim.corrects else float(np.hypot(check.miss, check.edge_error))
    status = Status.MODES_UNCERTAIN if unsearched else Status.OK
    if aim.corrects and not (error <= aim.tolerance and check.scatter <= _MOST_SCATTER):
        status |= Status.EMULATION
    learner.calibrate(
        check.calibration, _VOID if unsearched and not aim.corrects else check.edge_error
    )
    if aim.is_handed_out:
        learner.confine()
    exceptions = [failure.summary for ledger in ledgers for failure in ledger.failures.values()]
    calls = sum(x.made for x in ledgers) - made
    repeated = sum(x.repeated for x in ledgers) - repeated
    report = EmulationReport(
        calls=calls,
        reused=sum(len(ledger.known) for ledger in ledgers) - (calls - repeated),
        failed=max(int(np.sum(~own.calls()[2])) for own in learner.surrogates),
        checks=check.count,
        miss=check.miss,
        correction=check.correction if aim.corrects else 0.0,
        error=error,
        scanned=learner.scanned,
        unsearched=unsearched,
        exception=min(exceptions, default=""),
        repeated=repeated,
        unconfirmed=any(ledger.repeats.is_skipped for ledger in ledgers),
    )
    works = np.minimum(np.floor(learner.margins(check.draws)), 1)
    best = check.draws.positions[np.lexsort([learner.misfits(check.draws), -works])[0]]
    function, parameters = learner.joined(), landscape.parameters(best)
    positions = check.draws.positions
    return Emulated(function, parameters, linear, report, status, aim.corrects, positions)
