"""Maps from standard normal coordinates to the values of one prior: the interface and the basics.

The rest of this folder makes the others from these, and ``building`` chooses among them.
"""

import abc
import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.tree_util import Partial

from moped_jax.backend.distributions import as_distributions
from moped_jax.backend.floats import float_type
from moped_jax.base.inputs import Parameters, Shape
from moped_jax.priors.normal import normal_cdf

MOST_UNRESOLVED = 1e-3
"""The share of a prior that floating point may fail to reach. It is the same error in ln Z."""


def quantile_reach() -> float:
    """How many sigma into a tail a quantile stays accurate in the working precision."""
    return 7.0 if float_type() == np.float64 else 4.7


class PriorMap(eqx.Module):
    """Standard normals of shape ``shape`` to values of the parameter, and back.

    The shape starts with the distribution's batch axes. The rest need not be those of its values:
    three shares that sum to one take two coordinates.
    """

    shape: Shape = eqx.field(static=True)

    is_affine = False
    is_weighted = False
    """Whether ``log_weight`` can differ from zero."""
    is_monotone = False
    """Whether each value only rises, or only falls, with one coordinate of its own."""

    @abc.abstractmethod
    def __call__(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def inverse(self, value: Array) -> Array:
        """A z that gives this value. Outside the support it may be NaN or infinite."""

    def given(self, earlier: Parameters) -> "PriorMap":
        """The map at these values of the parameters before it, on which most do not depend."""
        return self

    @property
    def footprint(self) -> int:
        """About how many numbers it holds for each position."""
        return math.prod(self.shape)

    def log_weight(self, z: Array) -> Array | float:
        """ln(prior / the density that this map gives), for each member of the batch."""
        return 0.0

    def is_beyond_reach(self, z: Array) -> Array:
        """Whether the map is no longer accurate at z."""
        return jnp.any(jnp.abs(z) > quantile_reach())


class _Affine(PriorMap):
    loc: Any
    scale: Any
    is_affine = True

    def is_beyond_reach(self, z: Array) -> Array:
        return jnp.asarray(False)


class Gaussian(_Affine):
    is_monotone = True

    def __call__(self, z: Array) -> Array:
        return self.loc + self.scale * z

    def inverse(self, value: Array) -> Array:
        return (value - self.loc) / self.scale


class CorrelatedGaussian(_Affine):
    """Its ``scale`` is a square root of the covariance."""

    def __call__(self, z: Array) -> Array:
        return self.loc + jnp.matvec(self.scale, z)

    def inverse(self, value: Array) -> Array:
        # Under vmap a solve would call LAPACK for each point, where this calls it once.
        return jnp.matvec(jnp.linalg.inv(self.scale), value - self.loc)


class Quantile(PriorMap):
    """For distributions whose quantile function has a closed form."""

    stored: Any
    is_monotone = True

    def __call__(self, z: Array) -> Array:
        edge = jnp.finfo(z.dtype).eps
        return as_distributions(self.stored).icdf(jnp.clip(normal_cdf(z), edge**2, 1 - edge))

    def inverse(self, value: Array) -> Array:
        return ndtri(as_distributions(self.stored).cdf(value))


class Chained(PriorMap):
    """A function after another map, as in a log-normal. It need not be one to one."""

    base: PriorMap
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    is_affine: bool = eqx.field(static=True)
    is_weighted: bool = eqx.field(static=True)
    is_monotone: bool = eqx.field(static=True)

    def __init__(
        self, base: PriorMap, forward: Any, back: Any, affine: bool = False, monotone: bool = False
    ):
        self.base, self.forward, self.backward = base, forward, back
        self.shape, self.is_weighted = base.shape, base.is_weighted
        self.is_affine, self.is_monotone = affine and base.is_affine, monotone and base.is_monotone

    def __call__(self, z: Array) -> Array:
        return self.forward(self.base(z))

    def inverse(self, value: Array) -> Array:
        return self.base.inverse(self.backward(value))

    def log_weight(self, z: Array) -> Array | float:
        return self.base.log_weight(z)

    def is_beyond_reach(self, z: Array) -> Array:
        return self.base.is_beyond_reach(z)


def chained(base: PriorMap, *steps: Any, affine: bool = False, monotone: bool = False) -> Chained:
    """NumPyro's transforms after a map."""
    return Chained(base, Partial(apply, steps), Partial(undo, steps), affine, monotone)


def apply(steps: Any, value: Array) -> Array:
    for step in steps:
        value = step(value)
    return value


def undo(steps: Any, value: Array) -> Array:
    # Of a step that is not one to one, any inverse will do.
    with warnings.catch_warnings(action="ignore"):
        for step in reversed(steps):
            value = step.inv(value)
    return value
