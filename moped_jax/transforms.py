"""Maps from standard normal coordinates to the values of one prior distribution."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri
from numpyro.distributions.transforms import biject_to

from moped_jax.compiling import compiled
from moped_jax.held import hold, release
from moped_jax.inputs import float_type, is_traced


def normal_cdf(z: Array) -> Array:
    # XLA copies the long float64 series of erfc into every kernel that uses it; erf is a call.
    if z.dtype == jnp.float64:
        return 0.5 + 0.5 * jax.lax.erf(z * math.sqrt(0.5))
    return 0.5 * jax.lax.erfc(-z * math.sqrt(0.5))


def normal_quantile(u: Array) -> Array:
    """To float32 accuracy, which is ample for placing points and compiles far faster."""
    return math.sqrt(2) * jax.lax.erf_inv((2 * u - 1).astype(jnp.float32)).astype(u.dtype)


def normal_log_density(z: Array) -> Array:
    return -0.5 * jnp.sum(z**2, -1) - 0.5 * z.shape[-1] * math.log(2 * math.pi)


def _reach() -> float:
    """How many sigma into a tail a quantile stays accurate in the working precision."""
    return 7.0 if float_type() == np.float64 else 4.7


class Transform(eqx.Module):
    """Standard normals of shape ``shape`` to values of the parameter, and back."""

    shape: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def inverse(self, value: Array) -> Array: ...

    def log_weight(self, z: Array) -> Array | float:
        """ln(prior / the density that this map gives): zero unless the map is inexact."""
        return 0.0

    @property
    def reach(self) -> float:
        """The largest |z| up to which the map is accurate."""
        return math.inf


class _OfDistribution(Transform):
    held: Any = eqx.field(converter=hold)

    @property
    def distribution(self) -> Any:
        return release(self.held)


class Gaussian(_OfDistribution):
    def __call__(self, z: Array) -> Array:
        return self.distribution.loc + self.distribution.scale * z

    def inverse(self, value: Array) -> Array:
        return (value - self.distribution.loc) / self.distribution.scale


class CorrelatedGaussian(_OfDistribution):
    def __call__(self, z: Array) -> Array:
        return self.distribution.loc + jnp.matvec(self.distribution.scale_tril, z)

    def inverse(self, value: Array) -> Array:
        offset = (value - self.distribution.loc)[..., None]
        return jnp.linalg.solve(self.distribution.scale_tril, offset)[..., 0]


class Quantile(_OfDistribution):
    """For distributions whose quantile function has a closed form."""

    def __call__(self, z: Array) -> Array:
        edge = jnp.finfo(z.dtype).eps
        return self.distribution.icdf(jnp.clip(normal_cdf(z), edge**2, 1 - edge))

    def inverse(self, value: Array) -> Array:
        return normal_quantile(self.distribution.cdf(value))

    @property
    def reach(self) -> float:
        return _reach()


class Chained(Transform):
    """NumPyro's transforms after another map, as in a log-normal or a log-uniform."""

    base: Transform
    steps: list[dist.transforms.Transform]

    def __call__(self, z: Array) -> Array:
        value = self.base(z)
        for step in self.steps:
            value = step(value)
        return value

    def inverse(self, value: Array) -> Array:
        for step in reversed(self.steps):
            value = step.inv(value)
        return self.base.inverse(value)

    def log_weight(self, z: Array) -> Array | float:
        return self.base.log_weight(z)

    @property
    def reach(self) -> float:
        return self.base.reach


class Reweighted(_OfDistribution):
    """For any density: a heavy-tailed map onto its support, and a weight that makes it exact."""

    centre: Array
    width: Array

    def _free(self, z: Array) -> Array:
        return self.centre + self.width * jnp.sinh(z)

    def __call__(self, z: Array) -> Array:
        return biject_to(self.distribution.support)(self._free(z))

    def inverse(self, value: Array) -> Array:
        free = biject_to(self.distribution.support).inv(value)
        return jnp.arcsinh((free - self.centre) / self.width)

    def log_density(self, z: Array) -> Array:
        """The distribution's density in z, for each of its independent parts."""
        value = self(z)
        stretch = jnp.log(self.width * jnp.cosh(z))
        parts = [
            self.distribution.log_prob(value),
            biject_to(self.distribution.support).log_abs_det_jacobian(self._free(z), value),
            stretch.reshape(*self.shape[: len(self.distribution.batch_shape)], -1).sum(-1)
            if self.distribution.event_shape
            else stretch,
        ]
        total = sum(parts[1:], parts[0])
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def log_weight(self, z: Array) -> Array:
        return self.log_density(z).sum() - normal_log_density(z.ravel())


class Tabulated(Transform):
    """For scalar densities with no closed quantile, such as gamma and beta: quadrature once."""

    rough: Reweighted
    table: Array
    """The ``rough`` coordinate at each of ``_NORMAL_GRID``."""

    def __call__(self, z: Array) -> Array:
        place = (z - _NORMAL_GRID[0]) / (_NORMAL_GRID[1] - _NORMAL_GRID[0])
        place = jnp.clip(place, 0, len(_NORMAL_GRID) - 1)
        cell = jnp.minimum(place.astype(int), len(_NORMAL_GRID) - 2)
        low, high = (jnp.take_along_axis(self.table, (cell + i)[None], 0)[0] for i in (0, 1))
        return self.rough(low + (place - cell) * (high - low))

    def inverse(self, value: Array) -> Array:
        passed = jnp.sum(self.table < self.rough.inverse(value), 0)
        return _NORMAL_GRID[0] + passed * (_NORMAL_GRID[1] - _NORMAL_GRID[0])

    @property
    def reach(self) -> float:
        return _reach()


_NORMAL_GRID = np.linspace(-8, 8, 8193)


def transform_for(distribution: dist.Distribution, shape: tuple[int, ...], name: str) -> Transform:
    """The best map for a distribution whose values have this shape."""
    wrappers = (dist.Independent, dist.ExpandedDistribution)
    if isinstance(distribution, wrappers) and not distribution.base_dist.event_shape:
        return transform_for(distribution.base_dist, shape, name)
    if type(distribution) is dist.Normal:
        return Gaussian(shape, distribution)
    if type(distribution) is dist.MultivariateNormal:
        return CorrelatedGaussian(shape, distribution)
    if isinstance(distribution, dist.TransformedDistribution):
        base = distribution.base_dist
        base_shape = shape[: len(shape) - len(distribution.shape())] + base.shape()
        base_shape = shape if base.shape() == distribution.shape() else base_shape
        return Chained(shape, transform_for(base, base_shape, name), distribution.transforms)
    if _has_closed_quantile(distribution):
        return Quantile(shape, distribution)
    try:
        rough = _rough_map(hold(distribution), shape)
    except NotImplementedError:
        raise TypeError(
            f"The prior of {name!r}, {type(distribution).__name__}, cannot be sampled, so it may "
            "not be normalised. An evidence needs a proper prior."
        ) from None
    if distribution.event_shape:
        return rough
    table, mass = _tabulate(rough)
    if not is_traced(mass) and not np.allclose(mass, 1, atol=1e-3):
        raise ValueError(
            f"The prior of {name!r} integrates to {np.min(mass):.4g} over the values that floating "
            "point can resolve. Use a less extreme prior, or put it on the logarithm."
        )
    return Tabulated(shape, rough, table)


def _has_closed_quantile(distribution: dist.Distribution) -> bool:
    """NumPyro's other quantiles are missing, or need TensorFlow Probability and lack gradients."""
    closed = (dist.Uniform, dist.Exponential, dist.Cauchy, dist.Laplace, dist.Logistic, dist.Gumbel)
    truncated = (
        dist.LeftTruncatedDistribution,
        dist.RightTruncatedDistribution,
        dist.TwoSidedTruncatedDistribution,
    )
    if isinstance(distribution, truncated):
        return isinstance(distribution.base_dist, (dist.Normal, *closed))
    return type(distribution) in (*closed, dist.HalfNormal, dist.HalfCauchy)


@compiled
def _rough_map(held: Any, shape: tuple[int, ...]) -> Reweighted:
    distribution = release(held)
    fixed = jax.lax.stop_gradient(distribution)
    fixed = fixed.expand(shape[: len(shape) - len(fixed.event_shape)])
    free = biject_to(fixed.support).inv(fixed.sample(jax.random.key(0), (256,)))
    low, centre, high = jnp.quantile(free, jnp.array([0.1, 0.5, 0.9]), axis=0)
    if distribution.event_shape:
        distribution = distribution.expand(fixed.batch_shape)
    return Reweighted(centre.shape, distribution, centre, (high - low) / 3)


@compiled
def _tabulate(rough: Reweighted) -> tuple[Array, Array]:
    edges = jnp.linspace(-12, 12, 32769)
    middles = ((edges[1:] + edges[:-1]) / 2).reshape(-1, *(1,) * len(rough.shape))
    middles = jnp.broadcast_to(middles, (len(middles), *rough.shape))
    # Evaluate twice, so that the points where the density overflows give no NaN gradient.
    usable = jnp.isfinite(jax.lax.stop_gradient(rough).log_density(middles))
    density = jnp.where(usable, jnp.exp(rough.log_density(jnp.where(usable, middles, 0))), 0)
    cells = density * (edges[1] - edges[0])

    def invert(cells: Array) -> Array:
        cells = cells / cells.sum()
        below, above = jnp.cumsum(cells)[:-1], jnp.cumsum(cells[::-1])[::-1][1:]
        tail = ndtri(jnp.clip(jnp.minimum(below, above), 1e-17))
        return jnp.interp(_NORMAL_GRID, jnp.where(below < above, tail, -tail), edges[1:-1])

    table = jax.vmap(invert, 1, 1)(cells.reshape(len(cells), -1))
    return table.reshape(-1, *rough.shape), cells.sum(0)
