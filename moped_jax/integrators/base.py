"""What every integrator has in common."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
from jax import Array

from moped_jax.base.memory import working_size
from moped_jax.engine.target import Evidence, Target


class Integrator(eqx.Module):
    """A way to integrate. Subclass it, and hold the settings as fields, to write another.

    A subclass of ``Importance`` runs as it would under ``jit``, and on each row of a batch in turn.

    Examples:
        >>> class PriorSampling(mj.Integrator):
        ...     def __call__(self, target, key):
        ...         z = jax.random.normal(key, (200_000, target.dimension))
        ...         logs = target.map(target.log_likelihood, z)
        ...         error = jax.numpy.linalg.norm(jax.nn.softmax(logs))
        ...         return target.evidence(jax.nn.logsumexp(logs) - np.log(len(z)), error, z, logs)
        >>> model = mj.Model(lambda p: p["a"] * np.ones(1), {"a": dist.Normal()})
        >>> noise = mj.DiagonalNoise(sigma=np.ones(1))
        >>> result = mj.evidence(model, np.zeros(1), noise, key=0, method=PriorSampling())
        >>> print(f"{result.log_evidence:.1f}")
        -1.3
    """

    gradient: ClassVar[str | None] = None
    """How ln Z is differentiated: ``"posterior"`` averages over the samples returned, ``"direct"``
    differentiates the code itself, and ``None`` makes ``jax.grad`` raise an error."""

    @abc.abstractmethod
    def __call__(self, target: Target, key: Array) -> Evidence:
        """Integrate, in pure JAX, and return ``target.evidence(...)``."""

    @property
    def own_tolerance(self) -> float | None:
        """The error in ln Z that this was told to reach, if it can be told."""
        return None

    def with_tolerance(self, tolerance: float | None) -> "Integrator":
        """Told to reach this error, if it can be told and has no smaller tolerance of its own."""
        return self

    def allowed_error(self, dimension: int) -> float:
        """The error above which ln Z is flagged. One that cannot aim at an error has no default."""
        return self.own_tolerance or math.inf

    @property
    def bank_size(self) -> int | None:
        """The points in each bank that the rows of a batch share, or None to run on each row."""
        return None

    def row_key(self, key: Array, index: Array) -> Array:
        """The key for one row of a batch."""
        return jax.random.fold_in(key, index)

    def footprint(self, target: Target) -> int:
        """About how many numbers one run holds, which sets how many of a batch run at once."""
        return working_size()


def strictest(*tolerances: float | None) -> float | None:
    """The smallest of those that were asked for, if any was."""
    return min(filter(None, tolerances), default=None)
