"""Integrate the linear parameters: amplitudes, offsets and the weights of templates.

Given the other parameters, ln L is a parabola in these. With Gaussian priors, so is the posterior,
and a draw from it has the exact integral as its weight. With any other prior the Gaussian is cut at
the bounds, and the weight makes up the difference. Either way the draw is a posterior sample.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.base.derivatives import value_and_jacobian
from moped_jax.engine.arrays import finite_or, namespace, ndtr, ndtri, search_sorted, select
from moped_jax.engine.climbing import Peaks, precision_root
from moped_jax.engine.cut_normal import cut_normal
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.target import Target
from moped_jax.priors.normal import normal_log_density

_FROM_PRIOR = 0.03, 0.9
"""The least and the most of a parameter's draws that come from its prior, unless that is flat."""


class Scale(NamedTuple):
    """A parameter whose prior is no Gaussian, as a table from its coordinate z to its value x.

    x is zero at z = 0 and one at z = 1.
    """

    z: Any
    x: Any
    is_flat: Any

    def draw(self, mean: Any, width: Any, quantile: Any) -> tuple[Any, Any, Any]:
        """x and z from about the prior times these Gaussians, and ln of the density in z."""
        xp = namespace(mean)
        # Where the Gaussian holds much of a prior, the prior's own shape matters more.
        low, high = (ndtr(xp.interp(mean + side * width, self.x, self.z)) for side in (-2, 2))
        share = xp.where(self.is_flat, 0, xp.clip(high - low, *_FROM_PRIOR))
        ends = (self.x[0] - mean) / width, (self.x[-1] - mean) / width
        normal, shift, log_mass = cut_normal((quantile - share) / (1 - share), *ends)
        plain = xp.interp(ndtri(quantile / share), self.z, self.x)
        x = xp.where(quantile < share, plain, mean + width * (normal + shift))
        x = xp.clip(x, self.x[0], self.x[-1])

        i = search_sorted(self.x[1:-1], x)
        slope = (self.x[i + 1] - self.x[i]) / (self.z[i + 1] - self.z[i])
        z = self.z[i] + (x - self.x[i]) / slope
        cut = _log_normal((x - mean) / width - shift) + xp.log(slope / width) - log_mass
        return x, z, xp.logaddexp(xp.log1p(-share) + cut, xp.log(share) + _log_normal(z))

    def bulk(self) -> Any:
        """The values at 3.5 sigma on either side."""
        xp = namespace(self.z)
        return xp.interp(xp.array([-3.5, 3.5]), self.z, self.x)


class LinearPart(eqx.Module):
    """The linear coordinates of a target, of which there may be none."""

    dimension: int = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True, default=())
    names: tuple[str, ...] = eqx.field(static=True, default=())
    """Of the parameters that they move."""
    scales: tuple[Scale | None, ...] = ()
    """None for a Gaussian prior."""

    @property
    def others(self) -> np.ndarray:
        return np.array([i for i in range(self.dimension) if i not in self.axes])

    def embedded(self, others: Any, own: Any = None) -> Any:
        """Positions from their other coordinates, and their linear ones or else zeros."""
        if not self.axes:
            return others
        xp = namespace(others)
        own = xp.zeros((len(others), len(self.axes))) if own is None else own
        return xp.concatenate([own, others], 1)[:, np.argsort([*self.axes, *self.others])]

    def averaged(self, peaks: Peaks) -> Peaks:
        """The same peaks with the same masses, in the other coordinates alone."""
        if not (size := len(self.axes)):
            return peaks
        rows = peaks.root[:, np.r_[self.axes, self.others]]
        root = precision_root(rows @ rows.mT)
        log_density = peaks._replace(root=root[:, :size, :size]).log_mass
        return Peaks(peaks.position[:, self.others], log_density, root[:, size:, size:])

    def fitted(self, model: Evaluator, positions: Any) -> tuple[Any, Any]:
        """With their linear parameters at the best fit, and ln L there."""
        if not self.axes:
            return positions, model.log_likelihood(positions)

        def best(_: int, scale: Scale | None, mean: Any, width: Any) -> tuple[Any, Any, Any]:
            x = mean if scale is None else model.xp.clip(mean, *scale.bulk())
            return x, x if scale is None else model.xp.interp(x, scale.x, scale.z), 0

        positions, _, values = self._chosen(model, positions, best)
        return positions, finite_or(values, -np.inf)

    def drawn(self, model: Evaluator, positions: Any, cube: Any) -> tuple[Any, Any, Any]:
        """With their linear parameters drawn, ln(prior / density) of those, and the ln L due."""

        def draw(i: int, scale: Scale | None, mean: Any, width: Any) -> tuple[Any, Any, Any]:
            if scale is not None:
                return scale.draw(mean, width, cube[:, i])
            x = mean + width * (normal := ndtri(cube[:, i]))
            return x, x, _log_normal(normal) - model.xp.log(width)

        return self._chosen(model, positions, draw) if self.axes else (positions, 0.0, None)

    def _chosen(self, model: Evaluator, positions: Any, choose: Callable) -> tuple[Any, Any, Any]:
        """Choose each linear parameter in turn, from its Gaussian given those before it."""
        xp, fixed = model.xp, (model.target, self.axes, self.names)
        value, gradient, precision = model.tiled(_parabolas, fixed, positions)
        x, z, log_density = gradient[:, :0], gradient[:, :0], 0.0
        for i, (centre, pull, width) in enumerate(self._conditionals(gradient, precision)):
            own = choose(i, self.scales[i], centre - (pull * x).sum(1), width)
            x, z, log_density = xp.c_[x, own[0]], xp.c_[z, own[1]], log_density + own[2]
        # Only a fit that is hopelessly far beyond the bounds has no digits left.
        log_factor = finite_or(normal_log_density(z) - log_density, -np.inf)
        value = value + (x * (gradient - xp.einsum("nij,nj->ni", precision, x) / 2)).sum(1)
        chosen = finite_or(z, 0)
        return self.embedded(positions[:, self.others], chosen), log_factor, value

    def _conditionals(self, gradient: Any, precision: Any) -> list[tuple[Any, Any, Any]]:
        """For each in turn: its centre, the pull on that of those before it, and its width.

        A prior that is no Gaussian counts as one that is about flat over its bulk.
        """
        xp = namespace(gradient)
        least = xp.array([1.0 if s is None else xp.ptp(s.bulk()) ** -2.0 for s in self.scales])
        is_valid = xp.isfinite(gradient.sum(1) + precision.sum((1, 2)))
        gradient, precision = select(is_valid, (gradient, precision), (0.0, 0.0))
        precision, found = precision + xp.diag(least), []
        for i in reversed(range(len(self.axes))):
            pivot = xp.maximum(precision[:, i, i], least[i])
            centre, pull = gradient[:, i] / pivot, precision[:, i, :i] / pivot[:, None]
            gradient = gradient[:, :i] - pull * gradient[:, i, None]
            precision = precision[:, :i, :i] - pull[..., None] * precision[:, None, i, :i]
            found.append((centre, pull, pivot**-0.5))
        return found[::-1]


def _log_normal(z: Any) -> Any:
    return normal_log_density(z[:, None])


def _parabolas(target: Target, axes: tuple, names: tuple, positions: Array) -> tuple[Array, ...]:
    prior, likelihood, origin = target.prior, target.likelihood, jnp.zeros(len(axes))

    def one(z: Array) -> tuple[Array, ...]:
        z = z.at[np.array(axes)].set(0)
        base, ends = prior(z), target.map(prior, z + jnp.eye(len(z))[np.array(axes)])

        # The other parameters do not vary with x, so their part of the model is computed once.
        def at(x: Array) -> dict[str, Array]:
            return base | {k: base[k] + jnp.tensordot(x, ends[k] - base[k], 1) for k in names}

        if likelihood.is_gaussian:
            mean, slopes = value_and_jacobian(lambda x: likelihood.predict(at(x)), origin, True)
            residual = target.observed - mean
            return -residual @ residual / 2, residual @ slopes, slopes.T @ slopes

        def slope(x: Array) -> Array:
            return jnp.append(
                *value_and_jacobian(lambda x: likelihood(at(x), target.observed), x, True)
            )

        both, slopes = value_and_jacobian(slope, origin, True)
        return both[0], both[1:], -slopes[1:]

    return target.map(one, positions, len(axes) + 1)
