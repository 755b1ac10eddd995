"""What an integrator takes and what it gives."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.likelihood import Likelihood
from moped_jax.posterior import Posterior
from moped_jax.priors import Parameters, Prior
from moped_jax.shaking import shaken
from moped_jax.status import Status
from moped_jax.transforms import normal_log_density

WORKING_SIZE = 2**21
"""How many numbers a batched evaluation may hold in one array."""
TAIL_SHARE = 0.02
"""How much of a posterior may lie where the prior's map is no longer accurate."""


class Evidence(eqx.Module):
    """One model's evidence. A pytree, so under ``vmap`` each field gains the batch's axes."""

    log_evidence: Array
    error: Array
    """The standard error of ``log_evidence``."""
    status: Array
    """``Status`` flags."""
    posterior: Posterior
    invalid_share: Array | None = None
    """The share of the prior where the likelihood is NaN, which counts as zero."""
    scale: str = eqx.field(static=True, default="full data")
    """What this is the density of: ``"full data"``, or ``"summaries"`` where only they have one."""

    @property
    def reliable(self) -> Array:
        return self.status == 0


class Target(eqx.Module):
    """The integral of ``exp(log_likelihood(z))`` over a standard normal z of ``dimension``."""

    likelihood: Likelihood
    prior: Prior
    observed: Array
    guess: Parameters | None = None
    """Parameters that may fit well, as one more place to start a search."""

    @property
    def dimension(self) -> int:
        return self.prior.dimension

    def raw_log_likelihood(self, z: Array) -> Array:
        return self.likelihood(self.prior(z), self.observed) + self.prior.log_weight(z)

    def log_likelihood(self, z: Array) -> Array:
        """ln L at one position. Where it is NaN, the likelihood is zero."""
        return zero_where_invalid(self.raw_log_likelihood(z))

    def log_posterior(self, z: Array) -> Array:
        """ln(likelihood x prior) at one position."""
        return self.log_likelihood(z) + normal_log_density(z)

    def map(self, function: Callable[[Array], Any], positions: Array, copies: int = 1) -> Any:
        """``vmap`` a function that evaluates the model, in pieces that bound its memory."""
        return bounded_map(function, positions, self.likelihood.footprint * copies)

    def is_unresolved(self, positions: Array, tolerance: float | None = None) -> Array:
        """Whether rounding could move ln L by the tolerance near these posterior points.

        The last digit of every number in the model is moved, which is 3.5 times the typical error.
        """
        own = getattr(self.likelihood, "rounding_shift", None)
        if own is None and positions.dtype == jnp.float64:
            return jnp.asarray(False)
        eps, seeds = jnp.finfo(positions.dtype).eps, jnp.arange(8, dtype=jnp.uint32)

        def shift(seed: Array) -> Array:
            z = positions[seed * len(positions) // len(seeds)]
            # A quantile resolves z no better near zero than near one.
            at, near = map(self.prior, (z, z + eps * (jnp.abs(z) + (not self.prior.is_gaussian))))
            if own is not None:
                return own(at, near, self.observed, seed)
            moved = shaken(self.likelihood, seed, near, self.observed)
            return moved - self.likelihood(at, self.observed)

        shifts = self.map(shift, seeds, 2)
        spread = jnp.sqrt(jnp.mean(shifts**2, where=jnp.isfinite(shifts)))
        return spread > 4 * (tolerance or min(default_tolerance(self.dimension), 0.025))

    def evidence(
        self,
        log_evidence: Array,
        error: Array,
        positions: Array,
        log_weights: Array,
        status: Array | int = 0,
        invalid_share: Array | None = None,
    ) -> Evidence:
        """Package an integrator's estimate and its weighted posterior positions."""
        log_weights = jax.nn.log_softmax(log_weights)
        flags = jnp.asarray(status, jnp.int32)
        flags |= Status.NOT_FINITE.where(~jnp.isfinite(log_evidence + error))
        if not self.prior.is_gaussian:
            beyond = jnp.sum(jnp.exp(log_weights), where=self.prior.is_beyond_reach(positions))
            flags |= Status.PRIOR_TAIL.where(beyond > TAIL_SHARE)
        samples = jax.vmap(self.prior)(positions)
        posterior = Posterior(samples, log_weights, positions, self.prior.names)
        return Evidence(log_evidence, jnp.asarray(error), flags, posterior, invalid_share)


class Integrator(eqx.Module):
    """A way to integrate. Subclass it, and hold the settings as fields, to write another."""

    gradient: ClassVar[str | None] = None
    """How ln Z is differentiated: ``"posterior"`` averages over the samples returned, ``"direct"``
    differentiates the code itself, and ``None`` makes ``jax.grad`` raise an error."""

    @abc.abstractmethod
    def __call__(self, target: Target, key: Array) -> Evidence:
        """Integrate, in pure JAX, and return ``target.evidence(...)``."""

    def footprint(self, target: Target) -> int:
        """About how many numbers one run holds, which sets how many of a batch run at once."""
        return WORKING_SIZE


def zero_where_invalid(log_likelihood: Array) -> Array:
    return jnp.where(jnp.isnan(log_likelihood), -jnp.inf, log_likelihood)


def bounded_map(function: Callable[[Array], Any], positions: Array, footprint: int) -> Any:
    """``vmap`` a function that holds ``footprint`` numbers, in pieces that bound the memory."""
    fitting = max(1, WORKING_SIZE // footprint)
    if fitting >= len(positions):
        return jax.vmap(function)(positions)
    # A power of two divides the usual counts, so no remainder is compiled.
    return jax.lax.map(function, positions, batch_size=2 ** (fitting.bit_length() - 1))


def pool_replicates(log_estimates: Any) -> tuple[Any, Any]:
    """ln of the mean of independent estimates along the last axis, and its standard error.

    NumPy arrays stay on the host, where a new number of rows compiles nothing.
    """
    xp, count = log_estimates.__array_namespace__(), log_estimates.shape[-1]
    peak = xp.nan_to_num(log_estimates.max(-1), neginf=0)
    ratios = xp.exp(log_estimates - peak[..., None])
    mean = ratios.mean(-1)
    # Not count - 1: misses divided by this error then have unit variance, as Student's t does not.
    return peak + xp.log(mean), ratios.std(-1, ddof=3) / mean / count**0.5


def default_tolerance(dimension: int) -> float:
    """The error in ln Z to aim for: 0.02, growing beyond four parameters as the cost does."""
    return 0.02 * max(1.0, dimension / 4) ** 0.5
