"""The emulators of one ``compare`` or ``study``, whose models share their calls."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.codes.code import Code
from moped_jax.codes.confirming import UNCONFIRMED
from moped_jax.codes.ledger import Ledger
from moped_jax.comparison.doubts import warn
from moped_jax.comparison.emulation.landscape import EmulatedPosterior
from moped_jax.comparison.emulation.one_model import Emulated, emulate_one
from moped_jax.comparison.emulation.report import EmulationReport
from moped_jax.comparison.emulation.reuse import Witness, confirmed
from moped_jax.comparison.emulation.split import Split, codes_in, is_slow, split, through_ledgers
from moped_jax.comparison.emulation.training import Aim
from moped_jax.comparison.estimate import Estimate
from moped_jax.comparison.fiducials import with_fitted_fiducials
from moped_jax.comparison.integration.rows import choose_pilots
from moped_jax.comparison.settings import Settings
from moped_jax.compression.moped import compress
from moped_jax.compression.views import View
from moped_jax.core.data import FullData
from moped_jax.core.problem import Problem
from moped_jax.models.layout import Layout
from moped_jax.noise.base import as_noise

_BATCH_WIDTH = 2.0
"""The rows of a batch are covered more widely than its pilots, as others lie further out."""
_SAMPLED_ROWS = 4096


class Emulation:
    """A context, within which the codes are called."""

    def __init__(
        self,
        settings: Settings,
        subject: Any,
        purpose: str,
        max_calls: int | None = None,
    ):
        """The arguments tell this run from others that share a cache."""
        self._settings, self._subject, self._purpose = settings, subject, purpose
        self._max_calls, self.is_on = max_calls, settings.method is None
        self._ledgers: list[Ledger] = []
        self._earlier: list[Ledger] = []
        self.models: dict[str, Emulated] = {}
        self.witnesses: list[Witness] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        is_told = any(report.unconfirmed for report in self.reports.values())
        if not is_told and any(ledger.repeats.is_skipped for ledger in self._ledgers):
            warn([UNCONFIRMED])

    @property
    def calls(self) -> int | None:
        own = [ledger.made for ledger in self._ledgers if not ledger.code.calls_others]
        return sum(own) if any(not x.code.calls_others for x in self.ledgers) else None

    @property
    def ledgers(self) -> list[Ledger]:
        """Its own, and then those of the runs that it follows."""
        return self._ledgers + self._earlier

    def resume(self, earlier: "Emulation", emulators: Mapping[str, Emulated]) -> None:
        """Start from the calls of another run, and learn no emulator for these models."""
        self._earlier, self.models = earlier.ledgers, dict(emulators)
        self.witnesses = earlier.witnesses
        for witness in self.witnesses:
            witness.confirm()

    def witness(self, problem: Problem) -> None:
        """Keep some values of the codes that have just been integrated as they stand."""
        codes = [code for model in problem.models.values() for code in codes_in(model.function)]
        self.witnesses = list(map(Witness, dict.fromkeys(codes)))

    def confirm(self, problem: Problem, name: str, draws: Any) -> float:
        """Set a kept emulator against real calls. This gives the error that they leave in ln Z."""
        if name not in self.models:
            return 0.0
        model, view = problem.models[name], _view_of(problem)
        parts = split(model.written, self.ledger_of)
        assert parts is not None
        landscape = EmulatedPosterior(name, model, parts, view, pilots_of(problem, view))
        self.models[name], error = confirmed(self.models[name], landscape, np.asarray(draws))
        return error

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
        earlier = next((own for own in self._earlier if own.code.is_like(code)), None)
        # Release 0.1.0 named a run by the exact bytes of its arrays.
        name, alias = (self._run_name(code, form) for form in (_roughly, np.ndarray.tobytes))
        self._ledgers.append(Ledger(code, name, self._settings.clock.count_call, earlier, alias))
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
        splits, slow = {}, [name for name in slow if name not in self.models]
        # The largest model goes first, as its calls cover those that are nested in it.
        for name in sorted(slow, key=lambda name: (-problem.models[name].prior.dimension, name)):
            if (own := split(problem.models[name].written, self.ledger_of)) is None:
                warn([f"{cannot_split(name)} The function will be called many thousand times."])
            else:
                splits[name] = own
        view = _view_of(problem)
        # Fresh calls can correct only the one integral whose posterior they were drawn from.
        corrects = not problem.is_batch and problem.mode not in ("moped", "score")
        is_gaussian = problem.noise is not None and not problem.noise.simulations
        wants_tangent = is_gaussian and problem.compression is None
        observed, width = pilots_of(problem, view), 1 if corrects else _BATCH_WIDTH
        for index, (name, own) in enumerate(splits.items()):
            model = problem.models[name]
            aim = Aim(self._settings.tolerance_for(model), corrects, width, wants_tangent)
            landscape = EmulatedPosterior(name, model, own, view, observed)
            self.models[name] = self.learn(landscape, aim, [*splits.values()][index + 1 :])
        return self._applied(problem)

    def learn(
        self, landscape: EmulatedPosterior, aim: Aim, later: Sequence[Split] = ()
    ) -> Emulated:
        def say(stage: str) -> None:
            self._settings.clock.stage = f"emulating {landscape.name}: {stage}"

        key = self._settings.key_for(f"emulator of {landscape.name}")
        return emulate_one(landscape, aim, later, key, say)

    def corrected(self, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        own = self.models
        return {k: own[k].applied_to(e) if k in own else e for k, e in estimates.items()}

    def _applied(self, problem: Problem) -> Problem:
        given, models, tangents, fiducials = dict(problem.given), dict(problem.models), {}, {}
        layout = problem.layout if problem.has_means else Layout.vector(problem.layout.size)
        for name, own in self.models.items():
            # A batch with no fiducial is fitted at its first row, as for any other model.
            if own.best and (models[name].fiducial or not problem.is_batch):
                fiducials[name] = own.best
            if own.tangent is not None:
                tangents[name] = models[name].with_function(own.tangent)
            given[name] = given[name].with_function(own.function, layout)
            models[name] = models[name].with_function(own.function)
        problem = dataclasses.replace(problem, given=given, models=models).with_fiducials(fiducials)
        if not tangents:
            return problem
        problem = with_fitted_fiducials(problem, self._settings.key_for("fiducials"))
        compression = compress(problem.models | tangents, as_noise(problem.noise), problem.layout)
        return dataclasses.replace(problem, compression=compression)

    def _run_name(self, code: Code, form: Callable[[np.ndarray], bytes]) -> str:
        settings = self._settings
        digest = hashlib.sha256(repr((settings.tolerance, code.max_calls, self._purpose)).encode())
        subject = self._subject if code.folder else None
        if isinstance(subject, Problem):
            seen = subject.data.first if subject.data.points else subject.compression
            subject = subject.models, subject.noise, seen, np.array(subject.data.shape)
        for leaf in jax.tree.leaves((jax.random.key_data(settings.key), subject)):
            is_array = isinstance(leaf, jax.Array | np.ndarray)
            digest.update(form(np.asarray(leaf)) if is_array else b"")
        return digest.hexdigest()[:16]


def _roughly(array: np.ndarray) -> bytes:
    """What tells it from other arrays, but not from itself as another machine computes it."""
    values = np.ravel(array)
    if values.dtype.kind != "f":
        return values.tobytes()
    values, digits = np.nan_to_num(values, posinf=0, neginf=0), np.finfo(values.dtype).precision
    weights = np.linspace(1, 2, len(values))
    total = (np.abs(values) + values / 3) @ weights
    return f"{total:.{digits // 2}e}".encode()


def _view_of(problem: Problem) -> View:
    return problem.compression.view if problem.compression else problem.full_view()


def cannot_split(name: str) -> str:
    return (
        f"The likelihood of {name!r} cannot be emulated: it calls an external function in a loop "
        "or a branch, in more than four places, or on the data or the result of another."
    )


def pilots_of(problem: Problem, view: View) -> np.ndarray:
    """What the view sees of the data, or of the rows that stand for a batch."""
    if not problem.is_batch:
        return np.asarray(problem.data.observe(view))
    values = problem.data.values
    some = FullData(values[:: -(-len(values) // _SAMPLED_ROWS)])
    observed = np.asarray(some.observe(view))
    return observed[list(dict.fromkeys(choose_pilots(observed)))]
