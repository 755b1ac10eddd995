"""What every kind of model has: a prior, a fiducial, a constraint, a factor and derived values."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax.tree_util import Partial

from moped_jax.backend.programs.snapshots import Snapshot, real_snapshot
from moped_jax.backend.tracers import known
from moped_jax.base.inputs import Parameters, as_array, as_pytree, takes_covariates
from moped_jax.base.tracing_errors import explaining
from moped_jax.models.emulated import stand_in
from moped_jax.models.factor import total_of
from moped_jax.models.layout import Layout
from moped_jax.models.traced import TracedModel, apart
from moped_jax.priors.checks import check_inside
from moped_jax.priors.entries import (
    Entries,
    as_entries,
    as_parameters,
    distributions_at,
    fixed_among,
    free_among,
    is_conditional,
)
from moped_jax.priors.joint import Prior, as_verdict

OfParameters = Callable[[Parameters], Any]


class Parametrised(eqx.Module):
    prior: Entries
    fiducial: Parameters | None
    constraint: OfParameters | None
    derived: dict[str, OfParameters]
    factor: OfParameters | None = eqx.field(default=None, kw_only=True)
    latex: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), kw_only=True)
    emulation: Any = eqx.field(static=True, default=None, kw_only=True)
    """For a model that ``emulate`` made: what that cost, and how well it passed its check."""
    order: tuple[str, ...] = eqx.field(static=True)
    """The names in ``prior``, then those in ``derived``. A dict loses its order inside JAX."""

    def __init__(self, prior: Any, fiducial: Any, constraint: Any, derived: Any, factor: Any):
        self.prior = as_entries(prior)
        self.factor = None if factor is None else as_pytree(factor, "factor")
        self.constraint = None if constraint is None else as_pytree(constraint, "constraint")
        if not isinstance(derived := {} if derived is None else derived, Mapping):
            raise TypeError("`derived` must be a dict from names to functions of the parameters.")
        if clashes := [name for name in derived if name in prior or not isinstance(name, str)]:
            raise ValueError(f"`derived` needs names that are new strings, unlike {clashes}.")
        self.derived = {name: as_pytree(f, f"derived[{name!r}]") for name, f in derived.items()}
        self.order = (*prior, *derived)
        self.fiducial = None
        if isinstance(fiducial, Mapping) and self.prior_takes_covariates:  # checked for an object
            self.fiducial = {k: as_array(x, f"fiducial[{k!r}]") for k, x in fiducial.items()}
        elif fiducial is not None or not self.names:
            values = as_parameters({} if fiducial is None else fiducial, self.entries, "fiducial")
            self.fiducial = values | self.fixed
            check_inside(values, distributions_at(self.entries, values))
            self._check_kept(self.fiducial)

    def _check_kept(self, fiducial: Parameters) -> None:
        with explaining("The `constraint`", fiducial):
            kept = self.constraint is None or as_verdict(self.constraint(fiducial))
        if not np.all(known(kept)):
            raise ValueError("The `fiducial` lies outside the `constraint`. Move it inside.")

    @property
    def entries(self) -> Entries:
        """The prior, in the order given."""
        return {name: self.prior[name] for name in self.order if name in self.prior}

    @property
    def labels(self) -> dict[str, str]:
        """LaTeX for the parameters by name, if the model came with any, as from Cobaya."""
        return dict(self.latex)

    @property
    def prior_takes_covariates(self) -> bool:
        functions = [*filter(is_conditional, self.prior.values()), self.constraint]
        return any(takes_covariates(function) for function in functions)

    @property
    def fixed(self) -> Parameters:
        return fixed_among(self.prior)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the free parameters."""
        return free_among(self.entries)

    def with_fiducial(self, fiducial: Parameters) -> Self:
        """A copy that shares the priors. A trip through a pytree would strip a user's own class."""
        return self._with(fiducial={k: fiducial[k] for k in self.names} | self.fixed)

    def deriving(self, functions: tuple[Snapshot, ...]) -> Self:
        """With functions like those of its traced prior for its derived parameters."""
        pairs = zip(self.ordered_derived, functions, strict=True)
        return self._with(derived={k: Partial(stand_in, f, None, self.fixed) for k, f in pairs})

    def _with(self, **fields: Any) -> Self:
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other

    @property
    def ordered_derived(self) -> dict[str, OfParameters]:
        return {name: self.derived[name] for name in self.order if name in self.derived}

    def _traced(
        self, name: str, function: Snapshot, is_linear: bool = False, rewrite: bool = True
    ) -> TracedModel:
        prior = Prior(self.entries, self.constraint, self.ordered_derived)
        fiducial = None if self.fiducial is None else {k: self.fiducial[k] for k in self.names}
        factor = None
        if (terms := self.factor) is not None:
            with explaining(f"The `factor` of {name!r}", self.prior):
                factor = real_snapshot(lambda p: total_of(terms(self.fixed | p)), prior.template)
        # The shortcuts for a linear mean take its posterior to have one peak.
        is_linear = is_linear and factor is None
        return TracedModel(function, prior, fiducial, is_linear, rewrite, factor=factor).ungated()

    def _standing_in(self, function: Snapshot, layout: Layout) -> tuple[Any, Any]:
        """From the ``written`` function of its traced form to its own function and its factor."""
        own, factor = apart(function)
        scalar = factor and Partial(stand_in, factor, None, self.fixed)
        return Partial(stand_in, own, layout, self.fixed), scalar


def with_fields(model: Any, **fields: Any) -> Any:
    """A copy of the model with these fields, which are not checked."""
    return model._with(**fields)
