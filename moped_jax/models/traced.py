"""A model as the library computes with it: traced, checked, and made of arrays alone."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.base.inputs import Parameters
from moped_jax.models.emulated import ungated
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

    def with_function(self, function: Snapshot) -> "TracedModel":
        plain, moved = ungated(function)
        return dataclasses.replace(self, function=plain, moved=moved, gated=moved and function)

    @property
    def written(self) -> Snapshot:
        """The function as its user would call it."""
        return self.gated or self.function

    @property
    def footprint(self) -> int:
        return max(self.function.footprint, self.prior.footprint)

    def linearised(self) -> tuple[Array, Array]:
        """The mean and its slopes at the fiducial. A linear model needs none."""
        prior = self.prior
        point = prior(jnp.zeros(prior.dimension)) if self.fiducial is None else self.fiducial
        return value_and_slopes(self.function, point, prior.names)


def no_fiducial(name: str) -> ValueError:
    return ValueError(
        f"{name!r} has no `fiducial` to compress at. Give it one, or call `fit_fiducial`."
    )
