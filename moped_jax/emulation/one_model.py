"""Emulate one model, and say what came of it."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from jax import Array

from moped_jax.backend.blas import one_blas_thread
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import Parameters, warn
from moped_jax.base.progress import Clock
from moped_jax.emulation.budget import Budget
from moped_jax.emulation.codes.calls import OutOfTimeError
from moped_jax.emulation.derived import CLOSE_ENOUGH, emulate_derived
from moped_jax.emulation.learning import Learner
from moped_jax.emulation.pipeline import Pipeline
from moped_jax.emulation.report import EmulationReport
from moped_jax.emulation.tangent import tangent
from moped_jax.emulation.target import SlowTarget
from moped_jax.emulation.training import Aim, train
from moped_jax.engine.estimate import Estimate
from moped_jax.status import Status

_MOST_SCATTER = 1.0
"""Weights that scatter more have tails too heavy to give their own error."""
_UNSEEN = 0.1
"""A posterior where the stated error is this large, and far above that at the checks, has a part
that was never learnt."""
_VOID = 0.5
"""The least error, in sigma, of an emulator whose search was cut short. It flags any result."""
_NO_LOGARITHM = (
    "The slow code of {!r} gives a likelihood rather than its logarithm. Emulating it may take "
    "hundreds of calls, and the result will be flagged, as it is nearly zero wherever a better fit "
    "would have to be sought. Have the code return ln L, or better still the predicted data."
)
_POOR_DERIVED = (
    "The derived parameters {} of {!r} come from an emulator, which missed real calls by up to "
    "{:.2g} of their posterior's width. ln Z is not affected. For exact values, call the code "
    "at draws from `posterior.resample`."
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
    derived: tuple[Snapshot, ...] | None = None
    """The functions of the derived parameters, if they called codes too."""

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


@one_blas_thread()
def emulate_one(
    target: SlowTarget,
    aim: Aim,
    later: Sequence[Pipeline],
    key: Array,
    clock: Clock,
    derived: Pipeline | None,
) -> Emulated:
    """``later`` are the models that will want their share of the calls."""
    clock.stage = f"emulating {target.name}: preparing"
    whole, before = target.pipeline, target.pipeline.counts()
    target, model = target.simplified(key), target.model
    pipeline, dimension = target.pipeline, model.prior.dimension
    if not pipeline.parts:
        return Emulated(pipeline.joined([]))
    has_tangent = aim.wants_tangent and model.fiducial is not None
    budget = Budget(pipeline, dimension, later, 2 * dimension * has_tangent)
    learner = Learner(target, key, budget.room)
    if any(own.reading.is_blind for own in learner.surrogates):
        warn([_NO_LOGARITHM.format(target.name)])
    if model.fiducial is not None and budget.room():
        pipeline.called_at(model.fiducial)
    check, unsearched = train(learner, aim, clock)
    unsearched = np.inf if learner.is_blind else unsearched
    linear = None
    with suppress(OutOfTimeError):
        linear = tangent(target, check.draws) if has_tangent else None

    # With no time for a check, the error that the emulator states for itself is all there is.
    corrects = aim.corrects and bool(check.count or not clock.is_late)
    error = check.error if corrects else float(np.hypot(check.miss, check.edge_error))
    status = Status.MODES_UNCERTAIN if unsearched else Status.OK
    if corrects and not (error <= aim.tolerance and check.scatter <= _MOST_SCATTER):
        status |= Status.EMULATION
    if clock.is_late and (status or error > aim.tolerance or (has_tangent and linear is None)):
        status |= Status.OUT_OF_TIME
    learner.calibrate(check.calibration, _VOID if unsearched and not corrects else check.edge_error)
    if aim.is_handed_out:
        learner.confine()
    functions, misses = None, dict[str, float]()
    if derived is not None:
        places = target.prior_draws(key).positions, check.draws.positions, check.positions
        functions, misses = emulate_derived(derived, model.prior, *places, learner.rng)
        if poor := [name for name, miss in misses.items() if miss > CLOSE_ENOUGH]:
            warn([_POOR_DERIVED.format(poor, target.name, max(misses.values()))])
    ledgers, (calls, repeated) = set(whole.ledgers), (whole.counts() - before).tolist()
    exceptions = [failure.summary for ledger in ledgers for failure in ledger.failures.values()]
    known = sum(len(ledger.known) for ledger in ledgers)
    report = EmulationReport(
        calls=calls,
        reused=known - (calls - repeated),
        failed=max(int(np.sum(~own.calls()[2])) for own in learner.surrogates),
        checks=check.count,
        miss=check.miss,
        correction=check.correction if corrects else 0.0,
        error=error,
        scanned=min(learner.scanned, known),  # the scan may have been cut short
        unsearched=unsearched,
        exception=min(exceptions, default=""),
        repeated=repeated,
        unconfirmed=any(ledger.repeats.is_skipped for ledger in ledgers),
        log_likelihood_miss=check.miss_in_log,
        has_predictions=learner.has_predictions,
        derived_miss=max(misses.values(), default=None),
    )
    works = np.minimum(np.floor(learner.margins(check.draws)), 1)
    best = check.draws.positions[np.lexsort([learner.misfits(check.draws), -works])[0]]
    function, parameters = learner.joined(), target.parameters(best)
    positions = check.draws.positions
    return Emulated(function, parameters, linear, report, status, corrects, positions, functions)
