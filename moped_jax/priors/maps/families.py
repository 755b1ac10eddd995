"""Exact maps for NumPyro's families. Each takes the distribution and the batch that it fills."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints, transforms

from moped_jax.backend.compiling import compiled
from moped_jax.backend.distributions import as_distributions, with_sorted_fields
from moped_jax.backend.tracers import known
from moped_jax.base.inputs import Shape
from moped_jax.priors.maps.base import (
    Chained,
    CorrelatedGaussian,
    Gaussian,
    PriorMap,
    Quantile,
    chained,
)
from moped_jax.priors.maps.tabulated import (
    Tabulated,
    knots_about,
    log_gamma,
    logit_beta,
    student,
    tabulate,
)


def _after(base: PriorMap, forward: Any, backward: Any, *arrays: Any, **facts: bool) -> Chained:
    return Chained(base, Partial(forward, *arrays), Partial(backward, *arrays), **facts)


def _gamma(d: Any, batch: Shape) -> PriorMap:
    scale = transforms.AffineTransform(jnp.zeros(()), d.concentration / d.rate)
    table = log_gamma(d.concentration, batch)
    return chained(table, transforms.ExpTransform(), scale, monotone=True)


def _beta(d: Any, batch: Shape) -> PriorMap:
    table = logit_beta(d.concentration1, d.concentration0, batch)
    return chained(table, transforms.SigmoidTransform(), monotone=True)


def _student(d: Any, batch: Shape) -> PriorMap:
    return chained(student(d.df, batch), transforms.AffineTransform(d.loc, d.scale), monotone=True)


def truncated(d: Any, batch: Shape) -> PriorMap:
    """From the density that was cut, as NumPyro's quantile needs TensorFlow and has no gradient."""
    low, high = (getattr(d, name, None) for name in ("low", "high"))
    low, high = (b if b is None or not _is_infinite(b) else None for b in (low, high))
    if low is None and isinstance(d.base_dist, dist.Gamma):
        low = jnp.zeros(())
    return _between(with_sorted_fields(d.base_dist), low, high, batch)


def _is_infinite(bound: Any) -> bool:
    return bool(known(bound).size and np.isinf(known(bound)).all())


@compiled
def _between(stored: Any, low: Array | None, high: Array | None, batch: Shape) -> PriorMap:
    base = as_distributions(stored)
    if isinstance(base, dist.Gamma):
        centre, step = base.mean, jnp.sqrt(base.variance)
    else:
        centre, step = base.loc, base.scale
    support: Any = constraints.real
    if low is not None and high is not None:
        support, step = constraints.interval(low, high), jnp.minimum(step, (high - low) / 4)
    elif low is not None or high is not None:
        support = constraints.greater_than(low) if high is None else constraints.less_than(high)
    centre = centre if low is None else jnp.maximum(centre, low + step)
    centre = centre if high is None else jnp.minimum(centre, high - step)
    onto = transforms.biject_to(support)
    width = jnp.abs(onto.inv(centre + step / 2) - onto.inv(centre - step / 2))

    def log_density(y: Array) -> Array:
        return base.log_prob(onto(y)) + onto.log_abs_det_jacobian(y, onto(y))

    table, _ = tabulate(log_density, knots_about(onto.inv(centre), width), batch)
    return chained(table, jax.tree.map(jnp.asarray, onto), monotone=True)


def _dirichlet(d: Any, batch: Shape) -> PriorMap:
    """Each share takes a beta-distributed part of what the earlier ones left."""
    own, later = d.concentration[..., :-1], _sums_after(d.concentration)
    return _after(logit_beta(own, later, (*batch, own.shape[-1])), _shares, _logits)


def _sums_after(x: Any) -> Any:
    return x[..., :0:-1].cumsum(-1)[..., ::-1]


def _shares(logits: Array) -> Array:
    none = jnp.zeros((*logits.shape[:-1], 1), logits.dtype)
    taken = jnp.concatenate([jax.nn.log_sigmoid(logits), none], -1)
    left = jnp.concatenate([none, jax.nn.log_sigmoid(-logits).cumsum(-1)], -1)
    limits = jnp.finfo(logits.dtype)
    return jnp.clip(jnp.exp(taken + left), limits.tiny, 1 - limits.eps)  # as NumPyro's sampler does


def _logits(shares: Array) -> Array:
    return jnp.log(shares[..., :-1]) - jnp.log(_sums_after(shares))


def _lkj_cholesky(d: Any, batch: Shape) -> PriorMap:
    """The partial correlations are independent, with beta distributions on (-1, 1)."""
    _, columns = np.tril_indices(d.dimension, -1)
    concentration = d.concentration[..., None] + (d.dimension - 2 - columns) / 2
    table = logit_beta(concentration, concentration, (*batch, len(columns)))
    halve = transforms.AffineTransform(jnp.zeros(()), jnp.asarray(0.5))
    return chained(table, halve, transforms.CorrCholeskyTransform())


class _Bartlett(PriorMap):
    """A triangle with chi-distributed numbers on its diagonal, and standard normals below."""

    table: Tabulated
    freedom: Array
    size: int = eqx.field(static=True)

    def __call__(self, z: Array) -> Array:
        diagonal = jnp.sqrt(self.freedom) * jnp.exp(self.table(z[..., : self.size]) / 2)
        triangle = diagonal[..., None] * jnp.eye(self.size)
        return triangle.at[..., *np.tril_indices(self.size, -1)].set(z[..., self.size :])

    def inverse(self, value: Array) -> Array:
        diagonal = self.table.inverse(jnp.log(jnp.linalg.diagonal(value) ** 2 / self.freedom))
        return jnp.concatenate([diagonal, value[..., *np.tril_indices(self.size, -1)]], -1)


def _wishart_cholesky(d: Any, batch: Shape) -> PriorMap:
    size, is_inverse = d.event_shape[-1], isinstance(d, dist.InverseWishartCholesky)
    freedom = d.concentration[..., None] - np.arange(size)[:: -1 if is_inverse else 1]
    table = log_gamma(freedom / 2, (*batch, size))
    triangle: PriorMap = _Bartlett((*batch, size * (size + 1) // 2), table, freedom, size)
    if is_inverse:
        triangle = _after(triangle, _inverted, _inverted)
    return _after(triangle, jnp.matmul, _divided, d.scale_tril)


def _divided(triangle: Array, x: Array) -> Array:
    return _inverted(triangle) @ x


def _inverted(triangle: Array) -> Array:
    """By substitution, row by row: under vmap, LAPACK would be called for each point."""
    identity = jnp.eye(triangle.shape[-1], dtype=triangle.dtype)

    def fill(i: Array, inverse: Array) -> Array:
        row = jnp.take(triangle, i, -2)
        new = (identity[i] - jnp.vecmat(row, inverse)) / jnp.take(row, i, -1)[..., None]
        return inverse.at[..., i, :].set(new)

    return jax.lax.fori_loop(0, len(identity), fill, jnp.zeros_like(triangle))


def _multivariate_student(d: Any, batch: Shape) -> PriorMap:
    """Given the earlier values, each is a Student t with one more degree of freedom."""
    freedom = d.df[..., None] + np.arange(d.event_shape[0], dtype=d.df.dtype)
    spherical = _after(student(freedom, batch + d.event_shape), _widened, _narrowed, freedom)
    correlate = CorrelatedGaussian(spherical.shape, d.loc, d.scale_tril)
    return _after(spherical, CorrelatedGaussian.__call__, CorrelatedGaussian.inverse, correlate)


def _widened(freedom: Array, t: Array) -> Array:
    growth = _sums_before(jnp.log1p(t**2 / freedom))
    return t * jnp.sqrt(freedom[..., :1] / freedom) * jnp.exp(growth / 2)


def _narrowed(freedom: Array, x: Array) -> Array:
    return x * jnp.sqrt(freedom / (freedom[..., :1] + _sums_before(x**2)))


def _sums_before(x: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1].cumsum(-1)], -1)


def _projected_normal(d: Any, batch: Shape) -> PriorMap:
    normal = Gaussian(batch + d.event_shape, d.concentration, jnp.ones(()))
    return _after(normal, _direction, _along, d.concentration)


def _direction(_: Array, x: Array) -> Array:
    # Searches start at z = 0, which has no direction if the distribution is uniform.
    x = jnp.where(jnp.any(x != 0, -1, keepdims=True), x, 1)
    return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


def _along(centre: Array, direction: Array) -> Array:
    """The point at the likeliest radius."""
    half = jnp.sum(centre * direction, -1, keepdims=True) / 2
    return direction * (half + jnp.sqrt(half**2 + direction.shape[-1] - 1))


def _random_walk(d: Any, batch: Shape) -> PriorMap:
    steps = Gaussian(batch + d.event_shape, jnp.zeros(()), d.scale[..., None])
    return _after(steps, _walk, _steps, affine=True)


def _walk(steps: Array) -> Array:
    return steps.cumsum(-1)


def _steps(walk: Array) -> Array:
    return jnp.diff(walk, prepend=0)


def _matrix_normal(d: Any, batch: Shape) -> PriorMap:
    arrays = d.loc, d.scale_tril_row, d.scale_tril_column
    standard = Gaussian(batch + d.event_shape, jnp.zeros(()), jnp.ones(()))
    return _after(standard, _coloured, _whitened, *arrays, affine=True)


def _coloured(loc: Array, rows: Array, columns: Array, z: Array) -> Array:
    return loc + rows @ z @ columns.mT


def _whitened(loc: Array, rows: Array, columns: Array, x: Array) -> Array:
    return _inverted(rows) @ (x - loc) @ _inverted(columns).mT


def _autoregressive(d: Any, batch: Shape) -> PriorMap:
    scale = _inverted(jnp.linalg.cholesky(d.precision_matrix)).mT
    return CorrelatedGaussian(batch + d.event_shape, d.loc, scale)


def _normal(d: Any, batch: Shape) -> PriorMap:
    return Gaussian(batch, d.loc, d.scale)


def _correlated(d: Any, batch: Shape) -> PriorMap:
    return CorrelatedGaussian(batch + d.event_shape, d.loc, d.scale_tril)


def quantile(d: Any, batch: Shape) -> PriorMap:
    return Quantile(batch, with_sorted_fields(d))


class Copula(PriorMap):
    """Correlated normals, each of which then goes through the map of its marginal."""

    normals: CorrelatedGaussian
    marginals: PriorMap

    def __call__(self, z: Array) -> Array:
        return self.marginals(self.normals(z))

    def inverse(self, value: Array) -> Array:
        return self.normals.inverse(self.marginals.inverse(value))

    def is_beyond_reach(self, z: Array) -> Array:
        return self.marginals.is_beyond_reach(self.normals(z))


Builders = dict[type | None, Callable[[Any, Shape], PriorMap]]

CLOSED: Builders = {
    dist.Normal: _normal,
    dist.MultivariateNormal: _correlated,
    **dict.fromkeys((dist.Uniform, dist.Exponential, dist.Cauchy, dist.Laplace), quantile),
    **dict.fromkeys((dist.Logistic, dist.Gumbel, dist.HalfNormal, dist.HalfCauchy), quantile),
}
"""Families whose map is the formula that their sampler uses, which leaves nothing to check."""

DERIVED: Builders = {
    **dict.fromkeys((dist.AsymmetricLaplace, dist.SoftLaplace, dist.Levy, dist.Dagum), quantile),
    **dict.fromkeys((dist.DoublyTruncatedPowerLaw, dist.LowerTruncatedPowerLaw), quantile),
    **dict.fromkeys((dist.Gamma, dist.Chi2), _gamma),
    **dict.fromkeys((dist.Beta, dist.BetaProportion), _beta),
    **dict.fromkeys((dist.WishartCholesky, dist.InverseWishartCholesky), _wishart_cholesky),
    dist.StudentT: _student,
    dist.Dirichlet: _dirichlet,
    dist.LKJCholesky: _lkj_cholesky,
    dist.MultivariateStudentT: _multivariate_student,
    dist.ProjectedNormal: _projected_normal,
    dist.GaussianRandomWalk: _random_walk,
    dist.MatrixNormal: _matrix_normal,
    dist.LowRankMultivariateNormal: _correlated,
    dist.CAR: _autoregressive,
}
