"""The emulators of one ``compare`` or ``study``, whose models share their calls."""

import dataclasses
import hashlib
import warnings
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.codes.code import Code
from moped_jax.codes.ledger import Ledger
from moped_jax.comparison.emulation.budget import Budget
from moped_jax.comparison.emulation.landscape import Landscape
from moped_jax.comparison.emulation.learning import Learner
from moped_jax.comparison.emulation.report import EmulationReport
from moped_jax.comparison.emulation.split import Split, is_slow, split, through_ledgers
from moped_jax.comparison.emulation.tangent import tangent
from moped_jax.comparison.emulation.training import Aim, train
from moped_jax.comparison.estimate import Estimate
from moped_jax.comparison.fiducials import with_fitted_fiducials
from moped_jax.comparison.integration.batch import choose_pilots
from moped_jax.comparison.settings import Settings
from moped_jax.compression.moped import compress
from moped_jax.compression.views import View
from moped_jax.core.data import FullData
from moped_jax.core.problem import Problem
from moped_jax.models.layout import Layout
from moped_jax.status import Status

_BATCH_WIDTH = 2.0
"""The rows of a batch are covered more widely than its pilots, as others lie further out."""
_SAMPLED_ROWS = 4096
_MOST_SCATTER = 1.0
"""Weights that scatter more have tails too heavy to give their own error."""
_UNSEEN = 0.1
"""A posterior where the stated error is this large, and far above that at the checks, has a part
that was never learnt."""


@dataclasses.dataclass(frozen=True)
class Emulated:
    function: Snapshot
    best: dict[str, Any]
    """Parameters that fit well."""
    tangent: Snapshot | None = None
    report: EmulationReport | None = None
    status: Status = Status.OK
    stated: float | None = None
    """If the checks correct ln Z, the error that the emulator states for itself at them."""


class Emulation:
    """A context, at whose end the progress bar is gone."""

    def __init__(
        self, settings: Settings, subject: Any, purpose: str, max_calls: int | None = None
    ):
        """The arguments tell this run from others that share a cache."""
        self._settings, self._subject, self._purpose = settings, subject, purpose
        self._max_calls, self.is_on = max_calls, settings.method is None
        self._ledgers: list[Ledger] = []
        self.models: dict[str, Emulated] = {}

    def __enter__(self) -> Self:
        self._bar = self._settings.counter("calls")
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        for ledger in self._ledgers:
            ledger.close()

    @property
    def calls(self) -> int | None:
        own = [ledger.made for ledger in self._ledgers if not ledger.code.calls_others]
        return sum(own) if own else None

    @property
    def reports(self) -> dict[str, EmulationReport]:
        return {name: own.report for name, own in self.models.items() if own.report}

    def ledger_of(self, code: Code) -> Ledger:
        """One for all the wrappers of a function."""
        for ledger in self._ledgers:
            if ledger.code.is_like(code):
                return ledger
        if self._max_calls is not None:
            code = dataclasses.replace(code, max_calls=self._max_calls)
        self._ledgers.append(Ledger(code, self._run_name(code), self._bar.update))
        return self._ledgers[-1]

    def counted(self, function: Snapshot) -> Snapshot:
        """With the real codes, whose calls go through the ledgers."""
        if not is_slow(function):
            return function
        return Snapshot(through_ledgers(function, self.ledger_of), *function.template)

    def emulated(self, problem: Problem) -> Problem:
        """With an emulator for each slow code, unless the user chose the integrator."""
        slow = [name for name, model in problem.models.items() if is_slow(model.function)]
        if not slow or not self.is_on:
            return problem
        splits = {}
        for name in sorted(slow, key=lambda name: (-problem.models[name].prior.dimension, name)):
            if (own := split(problem.models[name].function, self.ledger_of)) is None:
                warnings.warn(cannot_split(name) + " It will be called many times.", stacklevel=3)
            else:
                splits[name] = own
        is_given = problem.mode == "given"
        view = problem.compression.view if problem.compression else problem.full_view()
        corrects = not problem.is_batch and (is_given or problem.mode in ("auto", "none"))
        has_tangent = problem.noise is not None and not (is_given or problem.noise.simulations)
        observed = pilots_of(problem, view)
        for index, (name, own) in enumerate(splits.items()):
            model = problem.models[name]
            aim = Aim(
                self._settings.tolerance_for(model), corrects, 1 if corrects else _BATCH_WIDTH
            )
            landscape = Landscape(name, model, own, view, observed)
            self.models[name] = self.learn(
                landscape, aim, [*splits.values()][index + 1 :], has_tangent
            )
        return self._applied(problem, {name: self.models[name] for name in splits})

    def learn(
        self, landscape: Landscape, aim: Aim, later: list[Split], has_tangent: bool = False
    ) -> Emulated:
        name, model, calls = landscape.name, landscape.model, self.calls or 0
        key = self._settings.key_for(f"emulator of {name}")
        landscape = landscape.without_fixed_sites(key)
        if not landscape.split.sites:
            return Emulated(landscape.split.joined([]), {})
        ledgers = list(dict.fromkeys(landscape.split.ledgers))
        reused = sum(ledger.inherited + ledger.spent for ledger in ledgers)
        inputs = max(site.width for site in landscape.split.sites)
        budget = Budget(landscape.split, min(model.prior.dimension, inputs), later)
        learner = Learner(landscape, key, budget.room)
        has_tangent &= model.fiducial is not None
        budget.reserved = 2 * model.prior.dimension * has_tangent
        if model.fiducial is not None:
            landscape.split.called_at(model.fiducial)
        trained = train(
            learner, aim, lambda stage: self._bar.set_description(f"{name}: {stage}", False)
        )
        check = trained.check
        linear = tangent(landscape, check.draws) if has_tangent else None

        status = Status.MODES_UNCERTAIN if trained.unsearched else Status.OK
        error = check.error if aim.corrects else float(np.hypot(check.miss, check.edge_error))
        if aim.corrects and not (error <= aim.tolerance and check.scatter <= _MOST_SCATTER):
            status |= Status.EMULATION
        learner.calibrate(
            check.calibration, check.edge_error, bool(trained.unsearched) and not aim.corrects
        )
        failures = [failure for ledger in ledgers for failure in ledger.failures.values()]
        report = EmulationReport(
            calls=(self.calls or 0) - calls,
            reused=reused,
            failed=max(int(np.sum(~own.calls()[2])) for own in learner.surrogates),
            checks=check.count,
            miss=check.miss,
            correction=check.correction if aim.corrects else 0.0,
            error=error,
            scanned=learner.scanned,
            unsearched=trained.unsearched,
            first_exception=min((failure.summary for failure in failures), default=""),
        )
        best = landscape.parameters(check.draws.positions[np.argmin(learner.misfits(check.draws))])
        stated = check.miss if aim.corrects else None
        return Emulated(learner.joined(), best, linear, report, status, stated)

    def corrected(self, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """With what the fresh calls measured, in place of what the emulators state."""
        result = dict(estimates)
        for name, own in self.models.items():
            estimate = result[name]
            if own.report and own.stated is not None:
                is_unseen = estimate.emulation_error > max(_UNSEEN, 3 * own.stated)
                estimate = dataclasses.replace(
                    estimate,
                    log_integral=estimate.log_integral + own.report.correction,
                    emulation_error=np.hypot(
                        own.report.error, is_unseen * estimate.emulation_error
                    ),
                    status=estimate.status & ~Status.EMULATION.value,
                ).flagged(Status.EMULATION, is_unseen)
            result[name] = estimate.flagged(own.status)
        return result

    def _applied(self, problem: Problem, emulated: dict[str, Emulated]) -> Problem:
        given, models, layout = dict(problem.given), dict(problem.models), problem.layout
        layout = layout if problem.has_means else Layout.vector(layout.size)
        for name, own in emulated.items():
            given[name] = given[name].with_function(own.function, layout)
            models[name] = models[name].with_function(own.function)
        tangents = {
            name: problem.models[name].with_function(own.tangent)
            for name, own in emulated.items()
            if own.tangent is not None
        }
        problem = dataclasses.replace(problem, given=given, models=models)
        # A batch without a fiducial is fitted at its first row, as for any other model.
        moved = [
            k
            for k, own in emulated.items()
            if own.best and (models[k].fiducial or not problem.is_batch)
        ]
        problem = problem.with_fiducials({name: emulated[name].best for name in moved})
        if not tangents:
            return problem
        problem = with_fitted_fiducials(problem, self._settings.key_for("fiducials"))
        assert problem.noise is not None
        compression = compress(problem.models | tangents, problem.noise, problem.layout)
        return dataclasses.replace(problem, compression=compression)

    def _run_name(self, code: Code) -> str:
        settings = self._settings
        digest = hashlib.sha256(repr((settings.tolerance, code.max_calls, self._purpose)).encode())
        subject = self._subject if code.folder else None
        if isinstance(subject, Problem):
            seen = subject.data.first if subject.data.points else subject.compression
            subject = subject.models, subject.noise, seen, np.array(subject.data.shape)
        for leaf in jax.tree.leaves((jax.random.key_data(settings.key), subject)):
            is_array = isinstance(leaf, jax.Array | np.ndarray)
            digest.update(np.asarray(leaf).tobytes() if is_array else b"")
        return digest.hexdigest()[:16]


def cannot_split(name: str) -> str:
    return (
        f"The likelihood of {name!r} cannot be emulated: it calls an external function in a loop or "
        "a branch, in more than four places, or on the data or the result of another."
    )


def pilots_of(problem: Problem, view: View) -> np.ndarray:
    """What the view sees of the data, or of the rows that stand for a batch."""
    if not problem.is_batch:
        return np.asarray(problem.data.observe(view))
    values = problem.data.values
    some = FullData(values[:: -(-len(values) // _SAMPLED_ROWS)])
    observed = np.asarray(some.observe(view))
    return observed[list(dict.fromkeys(choose_pilots(observed)))]
