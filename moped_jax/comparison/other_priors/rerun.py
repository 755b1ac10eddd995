"""Keep, reweight or integrate each model, and put the results on one scale."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from moped_jax.comparison.choosing.choose import choose_summaries
from moped_jax.comparison.fiducials import with_fitted_fiducials
from moped_jax.comparison.other_priors.changes import Change, as_changes, with_changes
from moped_jax.comparison.other_priors.reweighting import Unsafe, reweighted
from moped_jax.comparison.outcome import Outcome, is_checked
from moped_jax.comparison.run import Run, emulation_for
from moped_jax.comparison.summaries import Summaries
from moped_jax.compression.score import ScoreCompression
from moped_jax.core.problem import Problem
from moped_jax.emulation.one_model import Emulated


def under_priors(run: Run, priors: Any) -> Run:
    changes, old = as_changes(run, priors), run.outcome
    asked = with_changes(run.asked, changes)
    # Where the figures of each model come from, or why it must be integrated again.
    sources, reasons = {name: old for name in old.estimates if name not in changes}, {}
    old.settings.clock.stage = "reweighting"
    for name, change in changes.items():
        try:
            sources[name] = reweighted(old.origin(name), name, change)
        except Unsafe as reason:
            reasons[name] = str(reason)

    with emulation_for(old.settings, asked, "compare") as emulation:
        emulation.resume(run.emulation, _emulators(run.emulation.models, changes, reasons))
        old.settings.clock.stage = "confirming"
        for name in [name for name in changes if name not in reasons]:
            own = sources[name].estimates[name]
            error = emulation.confirm(asked, name, own.draws)
            if error <= old.settings.tolerance_for(asked.models[name]):
                error = np.hypot(own.emulation_error, error)
                sources[name].estimates[name] = dataclasses.replace(own, emulation_error=error)
            else:
                reasons[name] = "real calls did not confirm its emulator"
                del sources[name], emulation.models[name]
        kept = len(emulation.models)
        problem = emulation.emulated(asked, with_fitted_fiducials)
        is_learnt = len(emulation.models) > kept

    old.settings.clock.stage = "integrating"
    if is_learnt or _needs_new_summaries(old, [changes[name] for name in reasons]):
        summaries = choose_summaries(problem, old.settings)
        new = Outcome.of(summaries, old.settings)
    else:
        new, summaries = _in_old_summaries(old, problem, reasons)
    new = dataclasses.replace(new, estimates=emulation.corrected(new.estimates))
    if not (is_checked(summaries) or summaries.compression is old.summaries.compression):
        # Figures that depend on the summaries can be compared only within the same ones.
        anew = {name: "the summaries were made anew" for name in changes if name in sources}
        reasons, sources = reasons | anew, {}
    notes = [_note(name, own, reasons.get(name)) for name, own in changes.items()]
    outcome = _joined(summaries, {name: sources.get(name, new) for name in old.estimates})
    for name in changes.keys() & sources.keys():
        outcome.estimates[name] = dataclasses.replace(outcome.estimates[name], method="Reweighted")
    return Run(run.written, asked, outcome, emulation, run.notes + notes)


def _emulators(
    old: Mapping[str, Emulated], changes: Mapping[str, Change], integrated: Collection[str]
) -> dict[str, Emulated]:
    """Those that may still serve. A prior that needs a new integration needs a new search too."""
    found = {}
    for name, own in old.items():
        if name in changes and changes[name].new.fiducial is None:
            own = dataclasses.replace(own, tangent=None)  # it is at a point outside the new prior
        if name not in integrated:
            found[name] = own
    return found


def _needs_new_summaries(old: Outcome, integrated: Collection[Change]) -> bool:
    """Whether they must be made as ``compare`` would make them, with every model integrated."""
    start = old.problem.compression
    if start is None or not integrated:
        return False
    if isinstance(start, ScoreCompression) or old.problem.mode == "moped":
        return True
    is_same = all(change.keeps_parameters for change in integrated)
    return not (is_same or old.problem.mode == "given")


def _in_old_summaries(
    old: Outcome, problem: Problem, names: Collection[str]
) -> tuple[Outcome, Summaries]:
    """The outcome of these models alone, and summaries for all: the old ones, or more."""
    problem = dataclasses.replace(problem, compression=old.problem.compression)
    own = before = dataclasses.replace(
        old.summaries,
        problem=problem,
        estimates=None,
        errors={},
        pilots=None,
        proposals={},
        batches={},
    )
    if not names:
        return Outcome(before, old.settings, {}), before
    part = dataclasses.replace(
        problem,
        given={name: problem.given[name] for name in names},
        models={name: problem.models[name] for name in names},
        compression=before.compression,
    )
    if before.checked and before.compression is not None:
        own = choose_summaries(part, old.settings)
    new = Outcome.of(dataclasses.replace(own, problem=part), old.settings)
    if own.compression is before.compression:
        return new, before
    # The old ones hold the direction of the data, which must stay out of the goodness of fit.
    return new, dataclasses.replace(own, problem=problem, unbiased=before.unbiased, estimates=None)


def _joined(summaries: Summaries, sources: Mapping[str, Outcome]) -> Outcome:
    """With each model's figures from its source, moved to the constant of these summaries."""
    settings = next(iter(sources.values())).settings
    joined = Outcome(summaries, settings, {}, {k: own.origin(k) for k, own in sources.items()})
    for name, source in sources.items():
        estimate = source.estimates[name]
        if source.summaries.compression is not summaries.compression:
            assert source.constant is not None and joined.constant is not None
            shift = (source.constant - joined.constant)[()]
            estimate = dataclasses.replace(
                estimate,
                log_integral=estimate.log_integral + shift,
                mean_log_likelihood=estimate.mean_log_likelihood + shift,
            )
        joined.estimates[name] = estimate
    return joined


def _note(name: str, change: Change, reason: str | None) -> str:
    done = "reweighted" if reason is None else f"integrated again, as {reason}"
    return f"New prior of {', '.join(change.parameters)} in {name}: {done}."
