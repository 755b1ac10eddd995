"""The same problem with other priors, built on the functions as they were first traced."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters, named
from moped_jax.comparison.run import Run
from moped_jax.core.problem import Problem
from moped_jax.emulation.pipeline import is_slow
from moped_jax.models.factor import NormalisedFactor
from moped_jax.models.layout import Layout
from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.model import Model
from moped_jax.models.named import AnyModel
from moped_jax.models.parametrised import with_fields
from moped_jax.models.traced import TracedModel
from moped_jax.priors.entries import Entries, as_entries, fixed_among, template_of
from moped_jax.priors.joint import Prior

_DRAWS = 4096
_FAR = 3.0
"""Half of the draws are this much further out, so that they reach the tails and the edges."""


@dataclasses.dataclass(frozen=True)
class Change:
    """One model, before and after."""

    parameters: tuple[str, ...]
    old: AnyModel
    new: AnyModel
    traced: TracedModel

    @property
    def keeps_parameters(self) -> bool:
        """A fixed parameter that is freed or moved makes it another function."""
        return (
            self.old.fixed.keys().isdisjoint(self.parameters) and self.old.names == self.new.names
        )


def as_changes(run: Run, priors: Any) -> dict[str, Change]:
    if not isinstance(priors, Mapping) or not all(isinstance(x, Mapping) for x in priors.values()):
        raise TypeError(
            "`priors` must be a dict from the names of models to dicts of their new priors, as "
            f"in {{{next(iter(run.asked.models))!r}: {{'parameter': Normal(0, 2)}}}}. Name a "
            "shared parameter under each model that has it."
        )
    for name in priors:
        named(run.asked.models, name)
    return {name: _change(run, name, as_entries(own)) for name, own in priors.items() if own}


def with_changes(problem: Problem, changes: Mapping[str, Change]) -> Problem:
    given = problem.given | {name: own.new for name, own in changes.items()}
    models = problem.models | {name: own.traced for name, own in changes.items()}
    compression = problem.compression
    # The user's scores hold the functions themselves.
    if compression is not None and not all(own.keeps_parameters for own in changes.values()):
        compression = compression.adapted(given, None)
    return dataclasses.replace(problem, given=given, models=models, compression=compression)


def spread_over(prior: Prior) -> tuple[Parameters, Array]:
    """Draws, of which the second half lie far out, with their derived values and ln weights."""
    prior = prior.deriving(()) if is_slow(*prior.derived) else prior
    positions = np.random.default_rng(0).normal(size=(_DRAWS, prior.dimension))
    return _values(prior, np.concatenate([positions, _FAR * positions]).astype(float_type()))


@compiled
def _values(prior: Prior, positions: Any) -> tuple[Parameters, Array]:
    footprint = max([prior.footprint, *(one.footprint for one in prior.derived)])
    return bounded_map(lambda z: (prior.with_derived(z), prior.log_weight(z)), positions, footprint)


def _change(run: Run, name: str, entries: Entries) -> Change:
    problem = run.asked
    old, traced = problem.given[name], problem.models[name]
    _check_entries(name, old.entries, entries)
    factor = run.written[name][0].factor
    if isinstance(factor, NormalisedFactor) and (tied := [k for k in entries if k in factor.over]):
        raise ValueError(
            f"An outside prior of {name!r} was normalised over the old prior of {tied[0]!r}. "
            "Change that in the input, and compare again."
        )
    layout = problem.layout if problem.has_means else Layout.vector(problem.layout.size)
    if not _are_equal(spread_over(_prior_of(old)), spread_over(traced.prior)):
        raise _stale(f"The prior, constraint or derived parameters of {name!r} read")
    if any(parameter in old.fixed for parameter in entries):
        base, first = run.written[name]  # the traced function has lost its fixed parameters
        now = base.traced(name, layout).written
        is_same = now.program.arithmetic == first.program.arithmetic
        if not (is_same and _are_equal(now.arrays, first.arrays)):
            raise _stale(f"The function of {name!r}, which a fixed parameter needs anew, reads")
    else:
        base = old.with_function(traced.written, layout)
        base = base if problem.has_means else with_fields(old, factor=base.factor)
    new = _rebuilt(base, old.entries | entries, old.fiducial)
    change = Change(tuple(entries), old, new, traced)
    if change.keeps_parameters:
        fiducial = new.fiducial and {k: new.fiducial[k] for k in new.names}
        traced = dataclasses.replace(traced, prior=_prior_of(new), fiducial=fiducial)
    else:
        traced = new.traced(name, layout)
    return dataclasses.replace(change, new=new.frozen(traced), traced=traced)


def _check_entries(name: str, old: Entries, new: Entries) -> None:
    if unknown := [parameter for parameter in new if parameter not in old]:
        raise KeyError(f"{name!r} has no parameter {unknown[0]!r}; it has {list(old)}.")
    before, after = (template_of(own) | fixed_among(own) for own in (old, old | new))
    for parameter in new:
        if (shape := before[parameter].shape) != after[parameter].shape:
            raise ValueError(
                f"{parameter!r} of {name!r} has shape {shape}, but its new prior has shape "
                f"{after[parameter].shape}. For a vector of like priors, use `.expand([size])`."
            )


def _rebuilt(model: Any, entries: Entries, fiducial: Parameters | None) -> AnyModel:
    """With the fiducial only if that lies inside the new prior."""
    options = {"constraint": model.constraint, "derived": model.ordered_derived}
    options |= {"factor": model.factor}
    if model.has_mean:
        kind: Any = Model
        function, options = model.mean, options | {"rewrite": model.rewrite}
    else:
        is_same = tuple(template_of(entries)) == model.names
        kind, function = LikelihoodModel, model.log_likelihood
        options |= {"fisher": model.fisher if is_same else None}
    try:
        new = kind(function, entries, fiducial, **options)
    except ValueError:
        new = kind(function, entries, **options)
    return new if model.has_mean else with_fields(new, expected=model.expected)


def _prior_of(model: AnyModel) -> Prior:
    return Prior(model.entries, model.constraint, model.ordered_derived)


def _are_equal(one: Any, other: Any) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _stale(opening: str) -> ValueError:
    return ValueError(
        f"{opening} a variable that has changed since `compare` was called. Put its old value "
        "back, or call `compare` again with the new priors."
    )
