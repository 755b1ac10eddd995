"""The emulators of one ``compare`` or ``study``, whose models share their calls."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import warn
from moped_jax.base.progress import Clock
from moped_jax.base.qmc import named_key
from moped_jax.compression.moped import compress
from moped_jax.compression.views import View
from moped_jax.core.data import FullData
from moped_jax.core.problem import Problem
from moped_jax.emulation.codes.calls import Inputs, OutOfTimeError
from moped_jax.emulation.codes.code import Code
from moped_jax.emulation.codes.confirming import UNCONFIRMED, Repeats
from moped_jax.emulation.codes.ledger import Ledger
from moped_jax.emulation.derived import derived_pipeline
from moped_jax.emulation.one_model import Emulated, emulate_one
from moped_jax.emulation.pipeline import (
    MeanOfCodes,
    Pipeline,
    as_pipeline,
    codes_in,
    is_slow,
    through_ledgers,
)
from moped_jax.emulation.report import EmulationReport
from moped_jax.emulation.reuse import confirmed, unchanged
from moped_jax.emulation.target import SlowTarget
from moped_jax.emulation.training import Aim
from moped_jax.engine.batches.rows import choose_pilots
from moped_jax.engine.estimate import Estimate
from moped_jax.engine.target import default_tolerance
from moped_jax.models.layout import Layout
from moped_jax.models.traced import TracedModel
from moped_jax.noise.base import as_noise

_PATH = 4
"""Raise it with any change that moves the points at which a run calls a code. The calls of an
earlier release then all count as another run's, and train the emulator instead of lying unused."""


class Emulation:
    """A context, within which the codes are called."""

    def __init__(
        self,
        key: Array,
        tolerance: float | None,
        clock: Clock,
        subject: Any,
        purpose: str,
        max_calls: int | None = None,
        is_on: bool = True,
    ):
        """``subject`` and ``purpose`` help to tell this run from others that share a cache."""
        self._key, self._tolerance, self._clock = key, tolerance, clock
        self._subject, self._purpose, self._max_calls = subject, purpose, max_calls
        self.is_on = is_on
        self.ledgers: list[Ledger] = []
        self.earlier_ledgers: list[Ledger] = []
        self.models: dict[str, Emulated] = {}
        self.last_values: dict[Code, dict[Inputs, np.ndarray]] = {}
        """Of the codes that were not emulated, by which to tell that they have changed."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        is_told = any(report.unconfirmed for report in self.reports.values())
        if not is_told and any(ledger.repeats.is_skipped for ledger in self.ledgers):
            warn([UNCONFIRMED])

    @property
    def calls(self) -> int | None:
        own = [
            x for x in self.ledgers + self.earlier_ledgers if not isinstance(x.code, MeanOfCodes)
        ]
        return sum(x.made for x in own if x in self.ledgers) if own else None

    def resume(self, earlier: "Emulation", emulators: Mapping[str, Emulated]) -> None:
        """Start from the calls of another run, and learn no emulator for these models."""
        self.earlier_ledgers, self.last_values = (
            earlier.ledgers + earlier.earlier_ledgers,
            earlier.last_values,
        )
        self.models = {name: unchanged(own) for name, own in emulators.items()}
        for code, values in self.last_values.items():
            repeats = Repeats(code, values, None)
            repeats.confirm(repeats.around(values))
            warn([UNCONFIRMED] * repeats.is_skipped)

    @contextlib.contextmanager
    def watching(self, problem: Problem) -> Iterator[None]:
        """Within this, the codes that have no emulator heed the clock too."""
        codes = {code for model in problem.models.values() for code in codes_in(*model.functions)}
        for code in codes:
            code.clock = self._clock
        try:
            yield
        except Exception as error:
            if OutOfTimeError.__name__ in str(error):  # which JAX has wrapped in one of its own
                raise OutOfTimeError from None
            raise
        finally:
            for code in codes:
                code.clock = Clock()
        self.last_values = {code: dict(code.latest) for code in codes}

    def confirm(self, problem: Problem, name: str, draws: Any) -> float:
        """Set a kept emulator against real calls. This gives the error that they leave in ln Z."""
        if name not in self.models:
            return 0.0
        target = self.target(problem, name)
        assert target is not None
        self.models[name], error = confirmed(self.models[name], target, np.asarray(draws))
        return error

    @property
    def reports(self) -> dict[str, EmulationReport]:
        return {name: own.report for name, own in self.models.items() if own.report}

    def ledger_of(self, code: Code) -> Ledger:
        """One for all the wrappers of a function."""
        for ledger in self.ledgers:
            if ledger.code.is_like(code):
                return ledger
        budget = self._max_calls or code.max_calls
        code = dataclasses.replace(code, max_calls=budget, clock=self._clock)
        earlier = next((own for own in self.earlier_ledgers if own.code.is_like(code)), None)
        self.ledgers.append(Ledger(code, self._run_name(code), earlier))
        return self.ledgers[-1]

    def counted(self, function: Snapshot) -> Snapshot:
        """With the real codes, whose calls go through the ledgers."""
        if not is_slow(function):
            return function
        return Snapshot(through_ledgers(function, self.ledger_of), *function.template)

    def counted_model(self, model: TracedModel) -> TracedModel:
        derived = tuple(map(self.counted, model.prior.derived))
        return model.with_function(self.counted(model.written)).deriving(derived)

    def target(self, problem: Problem, name: str) -> SlowTarget | None:
        """None for a likelihood whose codes cannot be taken out of it."""
        model = problem.models[name]
        if (pipeline := as_pipeline(model.written, self.ledger_of)) is None:
            return None
        view = problem.compression.view if problem.compression else problem.full_view()
        return SlowTarget(name, model, pipeline, view, _pilots_of(problem, view))

    def tolerance_for(self, target: SlowTarget) -> float:
        return self._tolerance or default_tolerance(target.model.prior.dimension)

    def emulated(
        self,
        problem: Problem,
        fit: Callable[[Problem, Array], Problem],
        given: Mapping[str, np.ndarray | None] | None = None,
    ) -> Problem:
        """With an emulator for each slow code. ``fit`` finds any fiducials that are lacking.

        ``given`` has the user's samples of each model, as rows of parameters.
        """
        slow = [name for name, model in problem.models.items() if is_slow(*model.functions)]
        if not slow or not self.is_on:
            return problem
        targets, slow = [], [name for name in slow if name not in self.models]
        # The largest model goes first, as its calls cover those that are nested in it.
        for name in sorted(slow, key=lambda name: (-problem.models[name].prior.dimension, name)):
            if (own := self.target(problem, name)) is None:
                warn([f"{cannot_emulate(name)} The function will be called many thousand times."])
            else:
                targets.append(own)
        # Fresh calls can correct only the one integral whose posterior they were drawn from.
        corrects = not problem.is_batch and problem.mode not in ("moped", "score")
        is_gaussian = problem.noise is not None and not problem.noise.simulations
        wants_tangent = is_gaussian and problem.compression is None
        # The rows of a batch are covered more widely than its pilots, as others lie further out.
        width = 1 if corrects else 2.0
        for index, target in enumerate(targets):
            aim = Aim(self.tolerance_for(target), corrects, width, wants_tangent)
            aim = dataclasses.replace(aim, given=(given or {}).get(target.name))
            later = [other.pipeline for other in targets[index + 1 :]]
            self.models[target.name] = self.learn(target, aim, later)
        return self._applied(problem, fit)

    def learn(self, target: SlowTarget, aim: Aim, later: Sequence[Pipeline] = ()) -> Emulated:
        key = named_key(self._key, f"emulator of {target.name}")
        derived = derived_pipeline(target.model.prior, self.ledger_of)
        return emulate_one(target, aim, later, key, self._clock, derived)

    def corrected(self, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        own = self.models
        return {k: own[k].applied_to(e) if k in own else e for k, e in estimates.items()}

    def _applied(self, problem: Problem, fit: Callable[[Problem, Array], Problem]) -> Problem:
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
            if own.derived is not None:
                given[name] = given[name].deriving(own.derived)
                models[name] = models[name].deriving(own.derived)
        problem = dataclasses.replace(problem, given=given, models=models).with_fiducials(fiducials)
        if not tangents:
            return problem
        problem = fit(problem, named_key(self._key, "fiducials"))
        compression = compress(problem.models | tangents, as_noise(problem.noise), problem.layout)
        return dataclasses.replace(problem, compression=compression)

    def _run_name(self, code: Code) -> str:
        choices = _PATH, self._tolerance, code.max_calls, self._purpose
        digest = hashlib.sha256(repr(choices).encode())
        subject = self._subject if code.folder else None
        if isinstance(subject, Problem):
            seen = subject.data.first if subject.data.points else subject.compression
            subject = subject.models, subject.noise, seen, np.array(subject.data.shape)
        for leaf in jax.tree.leaves((jax.random.key_data(self._key), subject)):
            is_array = isinstance(leaf, jax.Array | np.ndarray)
            digest.update(_roughly(np.asarray(leaf)) if is_array else b"")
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


def cannot_emulate(name: str) -> str:
    return (
        f"The likelihood of {name!r} cannot be emulated: it calls an external function in a loop "
        "or a branch, in more than four places, or on the data or the result of another."
    )


def _pilots_of(problem: Problem, view: View) -> np.ndarray:
    """What the view sees of the data, or of the rows that stand for a batch."""
    if not problem.is_batch:
        return np.asarray(problem.data.observe(view))
    values = problem.data.values
    some = FullData(values[:: -(-len(values) // 4096)])
    observed = np.asarray(some.observe(view))
    return observed[list(dict.fromkeys(choose_pilots(observed)))]
