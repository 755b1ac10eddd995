"""What is integrated, and what comes of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from moped_jax.backend.batching import called_in_pieces
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters
from moped_jax.base.memory import room_for
from moped_jax.models.likelihood import Likelihood, zero_where_invalid
from moped_jax.posterior import Posterior
from moped_jax.priors.joint import Prior
from moped_jax.priors.normal import normal_log_density
from moped_jax.status import Status

TAIL_SHARE = 0.02
"""How much of a posterior may lie where the prior's map is no longer accurate."""
MOST_ROUNDING = 0.025
"""Rounding does not average out, so its allowance does not grow with the parameters."""


class Evidence(eqx.Module):
    """One model's evidence. A pytree, so under ``vmap`` each field gains the batch's axes."""

    log_evidence: Float[Array, "*batch"]
    """ln Z, on the ``scale`` below."""
    error: Float[Array, "*batch"]
    """The standard error of ``log_evidence``."""
    status: Int[Array, "*batch"]
    """``Status`` flags."""
    posterior: Posterior
    """Weighted samples of the parameters."""
    invalid_share: Float[Array, "*batch"] | None = None
    """The share of the prior where the likelihood is zero, or NaN, which counts as zero."""
    scale: str = eqx.field(static=True, default="full data")
    """What this is the density of: ``"full data"``, or ``"summaries"`` where only they have one."""

    @property
    def reliable(self) -> Bool[Array, "*batch"]:
        """Whether there is no ``status``."""
        return self.status == 0


class Target(eqx.Module):
    """What an integrator is given: ``exp(log_likelihood(z))``, to average over a standard normal z.

    A position z has shape ``(dimension,)``, and ``prior(z)`` gives its parameters.
    """

    likelihood: Likelihood
    prior: Prior
    observed: Float[Array, "*rows summaries"]
    guess: Parameters | None = None
    """Parameters that may fit well, as one more place to start a search."""

    @property
    def dimension(self) -> int:
        """The number of coordinates in z."""
        return self.prior.dimension

    @property
    def footprint(self) -> int:
        """About how many numbers one evaluation holds in memory on its way."""
        return max(self.likelihood.footprint, self.prior.footprint)

    def raw_log_likelihood(self, z: Array) -> Array:
        return self.likelihood(self.prior(z), self.observed) + self.prior.log_weight(z)

    def log_likelihood(self, z: Float[Array, " dimension"]) -> Float[Array, ""]:
        """ln L at one position. Where it is NaN, the likelihood is zero."""
        return zero_where_invalid(self.raw_log_likelihood(z))

    def log_posterior(self, z: Float[Array, " dimension"]) -> Float[Array, ""]:
        """ln(likelihood x prior) at one position."""
        return self.log_likelihood(z) + normal_log_density(z)

    def map(self, function: Callable[[Array], Any], positions: Array, copies: int = 1) -> Any:
        """``vmap`` a function that evaluates the model, in pieces that bound its memory."""
        return bounded_map(function, positions, self.footprint * copies)

    def for_sampler(
        self, function: Callable[["Target", Array], Any], calls: int
    ) -> Callable[[Array], Any]:
        """``function`` of a position, for code that will ``vmap`` so many calls of it."""
        if calls <= (room := room_for(self.footprint)):
            return functools.partial(function, self)
        return functools.partial(called_in_pieces, function, room, self)

    def is_unresolved(self, positions: Array, tolerance: float | None = None) -> Array:
        """Whether rounding could move ln L by the tolerance near these posterior points."""
        eps, seeds = jnp.finfo(positions.dtype).eps, jnp.arange(8, dtype=jnp.uint32)

        def shift(seed: Array) -> Array:
            z = positions[seed * len(positions) // len(seeds)]
            # A quantile resolves z no better near zero than near one.
            at, near = map(self.prior, (z, z + eps * (jnp.abs(z) + (not self.prior.is_gaussian))))
            return self.likelihood.rounding_shift(at, near, self.observed, seed)

        shifts = self.map(shift, seeds, 2)
        spread = jnp.sqrt(jnp.mean(shifts**2, where=jnp.isfinite(shifts)))
        return spread > shaking_limit(tolerance, default_tolerance(self.dimension))

    def confirmed(self, positions: Array) -> "Target":
        """This target, or a plainer one if its likelihood takes a shortcut that fails there."""
        likelihood = self.likelihood.confirmed(self.prior, positions)
        same = likelihood is self.likelihood
        return self if same else dataclasses.replace(self, likelihood=likelihood)

    def evidence(
        self,
        log_evidence: Array,
        error: Array,
        positions: Float[Array, "samples dimension"],
        log_weights: Float[Array, " samples"],
        status: Array | int = 0,
        invalid_share: Array | None = None,
    ) -> Evidence:
        """Package an integrator's estimate and its weighted posterior positions."""
        log_weights, error = jax.nn.log_softmax(log_weights), jnp.hypot(error, self.prior.error)
        flags = jnp.asarray(status, jnp.int32)
        flags |= Status.NOT_FINITE.where(~jnp.isfinite(log_evidence + error))
        if not self.prior.is_gaussian:
            beyond = jnp.sum(jnp.exp(log_weights), where=self.prior.is_beyond_reach(positions))
            flags |= Status.PRIOR_TAIL.where(beyond > TAIL_SHARE)
        # With no weight anywhere, the other diagnostics have nothing to judge.
        is_zero = log_evidence == -jnp.inf
        flags, error = (
            jnp.where(is_zero, Status.NOT_FINITE.value, flags),
            jnp.where(is_zero, 0, error),
        )
        samples = self.samples(positions)
        posterior = Posterior(
            samples, log_weights, positions, self.prior.names + self.prior.derived_names
        )
        return Evidence(log_evidence, error, flags, posterior, invalid_share)

    def samples(self, positions: Array) -> Parameters:
        """The parameters at each position, with the derived ones."""
        footprint = max([self.prior.footprint, *(one.footprint for one in self.prior.derived)])
        return bounded_map(self.prior.with_derived, positions, footprint)


def default_tolerance(dimension: int) -> float:
    """The error in ln Z to aim for: 0.02, growing beyond four parameters as the cost does."""
    return 0.02 * max(1.0, dimension / 4) ** 0.5


def shaking_limit(tolerance: float | None, default: float = MOST_ROUNDING) -> float:
    """How far ln L may move when every last digit does, which is 3.5 times typical rounding."""
    return 4 * (tolerance or min(default, MOST_ROUNDING))
