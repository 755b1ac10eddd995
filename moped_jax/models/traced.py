"""A model as the library computes with it: traced, checked, and made of arrays alone."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.base.inputs import Parameters
from moped_jax.models.emulated import has_gates, ungated
from moped_jax.priors.joint import Prior


class TracedModel(eqx.Module):
    """What ``Model.traced`` and ``LikelihoodModel.traced`` give."""

    function: Snapshot
    """The mean, of the parameters; or the log-likelihood, of the parameters and the data."""
    prior: Prior
    fiducial: Parameters | None
    is_linear: bool = eqx.field(static=True)
    rewrite: bool = eqx.field(static=True, default=True)
    moved: Snapshot | None = None
    """If the function holds emulators: the same, with them moved by a multiple of their errors."""
    gated: Snapshot | None = None
    """And then, the same with their gates left in."""
    factor: Snapshot | None = None
    """Of the parameters. With one, ``written``, ``moved`` and ``gated`` return a pair: the value
    of the function, and that of the factor."""

    def with_function(self, written: Snapshot) -> "TracedModel":
        plain, moved = ungated(written)
        function, factor = apart(plain)
        return dataclasses.replace(
            self, function=function, factor=factor, moved=moved, gated=moved and written
        )

    def deriving(self, derived: tuple[Snapshot, ...]) -> "TracedModel":
        return dataclasses.replace(self, prior=self.prior.deriving(derived))

    def ungated(self) -> "TracedModel":
        return self.with_function(self.written) if any(map(has_gates, self.functions)) else self

    @property
    def written(self) -> Snapshot:
        """The function as its user would call it, together with any factor."""
        if self.gated is not None or (factor := self.factor) is None:
            return self.gated or self.function
        return Snapshot(lambda *own: (self.function(*own), factor(own[0])), *self.function.template)

    @property
    def functions(self) -> tuple[Snapshot, ...]:
        """All that ln L is made of."""
        return (self.function,) if self.factor is None else (self.function, self.factor)

    @property
    def footprint(self) -> int:
        return max(self.function.footprint, self.prior.footprint)

    def linearised(self) -> tuple[Array, Array]:
        """The mean and its slopes at the fiducial. A linear model needs none."""
        prior = self.prior
        point = prior(jnp.zeros(prior.dimension)) if self.fiducial is None else self.fiducial
        return value_and_slopes(self.function, point, prior.names)


def apart(written: Snapshot) -> tuple[Snapshot, Snapshot | None]:
    """A model's function, and its factor if it has one."""
    if written.results.num_leaves == 1:
        return written, None
    template, *data = written.template

    def factor(parameters: Parameters) -> Array:
        return written(parameters, *(jnp.zeros(x.shape, x.dtype) for x in data))[1]

    return Snapshot(lambda *own: written(*own)[0], template, *data), Snapshot(factor, template)


def no_fiducial(name: str) -> ValueError:
    return ValueError(
        f"{name!r} has no `fiducial` to compress at. Give it one, or call `fit_fiducial`."
    )
