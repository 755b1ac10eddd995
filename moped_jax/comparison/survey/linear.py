"""Integrate the linear parameters: amplitudes, offsets and the weights of templates.

Given the other parameters, ln L is a parabola in these. With Gaussian priors, so is the posterior,
and a draw from it has the exact integral as its weight. With any other prior the Gaussian is cut at
the bounds, and the weight makes up the difference. Either way the draw is a posterior sample.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.base.derivatives import value_and_jacobian
from moped_jax.comparison.survey.landscape import Landscape, log_prior, on_device, rounding
from moped_jax.integrators.base import Target
from moped_jax.integrators.modes.climbing import Peaks

_CHUNK = 4096
_FROM_PRIOR = 0.03, 0.9
"""The least and the most of a parameter's draws that come from its prior, unless that is flat."""
_MOST_MISFIT = 0.1
"""In ln L. The weights use the likelihood itself, but a Gaussian could miss wider tails."""


class Scale(NamedTuple):
    """A parameter whose prior is no Gaussian, as a table from its coordinate z to its value x.

    x is zero at z = 0 and one at z = 1.
    """

    z: np.ndarray
    x: np.ndarray

    def draw(self, mean: np.ndarray, width: np.ndarray, rng: np.random.Generator) -> tuple:
        """x and z from about the prior times these Gaussians, and ln of the density in z."""
        ends = (self.x[[0, -1], None] - mean) / width
        sign = np.where(ends.sum(0) > 0, -1, 1)  # into the tail that has the digits
        below, above = log_ndtr(np.sort(sign * ends, 0))
        log_mass = above + np.log(-np.expm1(below - above))
        quantile = np.logaddexp(below, np.log(rng.random(len(mean))) + log_mass)
        x = np.clip(mean + sign * width * ndtri_exp(quantile), self.x[0], self.x[-1])
        share = self._from_prior(mean, width)
        plain = rng.random(len(x)) < share
        x[plain] = np.interp(ndtri(rng.random(plain.sum())), self.z, self.x)

        i = np.searchsorted(self.x[1:-1], x)
        slope = (self.x[i + 1] - self.x[i]) / (self.z[i + 1] - self.z[i])
        z = self.z[i] + (x - self.x[i]) / slope
        cut = log_prior(((x - mean) / width)[:, None]) + np.log(slope / width) - log_mass
        if np.any(share):
            cut = np.logaddexp(np.log1p(-share) + cut, np.log(share) + log_prior(z[:, None]))
        return x, z, cut

    def _from_prior(self, mean: np.ndarray, width: np.ndarray) -> Any:
        """Where the Gaussian holds much of a prior, the prior's own shape matters more."""
        if np.allclose(self.x, (ndtr(self.z) - 0.5) / (ndtr(1) - 0.5), 0, 1e-3):
            return 0.0
        low, high = ndtr(np.interp([mean - 2 * width, mean + 2 * width], self.x, self.z))
        return np.clip(high - low, *_FROM_PRIOR)

    def within(self, sigmas: float) -> np.ndarray:
        return np.interp([-sigmas, sigmas], self.z, self.x)


class LinearPart:
    """The linear coordinates of a landscape, of which there may be none."""

    def __init__(
        self,
        landscape: Landscape,
        scales: dict[int, Scale | None] | None = None,
        names: tuple[str, ...] = (),
    ):
        """``scales`` has None for a Gaussian prior. ``names`` are the parameters that they move."""
        self.landscape, self.holds, self._names = landscape, True, names
        # Those that are cut come first, as the Gaussians are then exact whatever was drawn.
        ordered = sorted((scales or {}).items(), key=lambda item: item[1] is None)
        self._axes, self._scales = [axis for axis, _ in ordered], [own for _, own in ordered]
        self.size = len(ordered)
        self.others = np.setdiff1d(np.arange(landscape.dimension), self._axes)

    def embedded(self, others: np.ndarray) -> np.ndarray:
        positions = np.zeros((len(others), self.landscape.dimension))
        positions[:, self.others] = others
        return positions

    def averaged(self, peaks: Peaks) -> Peaks:
        """The same peaks with the same masses, in the other coordinates alone."""
        if not self.size:
            return peaks
        root = np.linalg.qr(peaks.root[:, [*self._axes, *self.others]].mT).R.mT
        root = root * np.sign(np.diagonal(root, 0, 1, 2))[:, None]
        own = peaks._replace(root=root[:, : self.size, : self.size])
        return Peaks(
            peaks.position[:, self.others], own.log_mass, root[:, self.size :, self.size :]
        )

    def fitted(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their linear parameters at the best fit, and ln L there less any Gaussian prior."""
        if not self.size:
            return positions, self.landscape.log_likelihood(positions)
        parabola, positions = self._parabola(positions), positions.copy()
        x = np.zeros((len(positions), self.size))
        for i, (centre, pull, _) in enumerate(self._conditionals(parabola)):
            x[:, i] = z = centre - np.sum(pull * x[:, :i], 1)
            if (scale := self._scales[i]) is not None:
                x[:, i] = np.clip(z, *scale.within(3.5))
                z = np.interp(x[:, i], scale.x, scale.z)
            positions[:, self._axes[i]] = z
        gaussians = x[:, [scale is None for scale in self._scales]]
        values = parabola.at(x) - np.sum(gaussians**2, 1) / 2
        return positions, np.where(np.isnan(values), -np.inf, values)

    def drawn(self, positions: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Any, Any]:
        """With their linear parameters drawn, ln(prior / density) of those, and the ln L due."""
        if not self.size:
            return positions, 0.0, None
        parabola, positions = self._parabola(positions), positions.copy()
        x, total = np.zeros((len(positions), self.size)), 0.0
        for i, (centre, pull, width) in enumerate(self._conditionals(parabola)):
            mean = centre - np.sum(pull * x[:, :i], 1)
            if (scale := self._scales[i]) is None:
                normal = rng.normal(size=len(mean))
                x[:, i] = z = mean + width * normal
                log_density = log_prior(normal[:, None]) - np.log(width)
            else:
                x[:, i], z, log_density = scale.draw(mean, width, rng)
            positions[:, self._axes[i]] = z
            total += log_prior(z[:, None]) - log_density
        # Only a fit that is hopelessly far beyond the bounds has no digits left.
        return (
            np.nan_to_num(positions),
            np.where(np.isfinite(total), total, -np.inf),
            parabola.at(x),
        )

    def check(self, values: np.ndarray, expected: Any, log_weights: np.ndarray) -> None:
        """Note if ln L was no parabola at any draw that matters."""
        if self.size:
            matters = log_weights > log_weights.max() - 10
            self.holds &= np.allclose(values[matters], expected[matters], rounding(), _MOST_MISFIT)

    def _parabola(self, positions: np.ndarray) -> "Parabola":
        step = functools.partial(_parabolas, self.landscape.target, tuple(self._axes), self._names)
        return Parabola(*on_device(step, positions, _CHUNK))

    def _conditionals(self, parabola: "Parabola") -> list[tuple[np.ndarray, ...]]:
        """For each in turn: its centre, the pull on that of those before it, and its width.

        A prior that is no Gaussian counts as one that is about flat over its bulk.
        """
        least = [1.0 if own is None else np.ptp(own.within(3.5)) ** -2.0 for own in self._scales]
        is_valid = np.isfinite(parabola.gradient.sum(1) + parabola.precision.sum((1, 2)))
        gradient = np.where(is_valid[:, None], parabola.gradient, 0)
        precision = np.where(is_valid[:, None, None], parabola.precision, 0) + np.diag(least)
        found: list[tuple[np.ndarray, ...]] = []
        for i in reversed(range(self.size)):
            pivot = np.maximum(precision[:, i, i], least[i])
            centre, pull = gradient[:, i] / pivot, precision[:, i, :i] / pivot[:, None]
            gradient = gradient[:, :i] - pull * gradient[:, i, None]
            precision = precision[:, :i, :i] - pull[..., None] * precision[:, None, i, :i]
            found.append((centre, pull, pivot**-0.5))
        return found[::-1]


class Parabola(NamedTuple):
    value: np.ndarray
    gradient: np.ndarray
    precision: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        slope = self.gradient - np.einsum("nij,nj->ni", self.precision, x) / 2
        return self.value + np.einsum("ni,ni->n", slope, x)


@compiled
@with_quick_sines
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
