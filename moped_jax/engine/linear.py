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
from moped_jax.base.inputs import Parameters
from moped_jax.base.small_matrices import small_gram
from moped_jax.engine.arrays import computed_once, finite_or, namespace
from moped_jax.engine.climbing import Peaks, precision_root
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.linear_priors import LinearPrior
from moped_jax.engine.target import Target


class Parabola(NamedTuple):
    """ln L about x = 0, with the points along the last axis."""

    value: Any
    gradient: Any
    precision: Any

    @staticmethod
    def of(residuals: Array, slopes: Array) -> "Parabola":
        """For a whitened mean. Both have the data along their last axis."""
        value, gradient = -0.5 * jnp.sum(residuals**2, -1), jnp.sum(slopes * residuals, -1)
        return Parabola(value, gradient, small_gram(slopes))


class LinearPart(eqx.Module):
    """The linear coordinates of a target, of which there may be none."""

    dimension: int = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True, default=())
    names: tuple[str, ...] = eqx.field(static=True, default=())
    """Of the parameters that they move."""
    priors: tuple[LinearPrior, ...] = ()
    """Those that are cut come first, as the Gaussians are then exact whatever was drawn."""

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

    @property
    def is_exact(self) -> bool:
        """Whether their integral has a closed form."""
        return all(own.is_exact for own in self.priors)

    def fitted(self, model: Evaluator, positions: Any) -> Callable[[], tuple[Any, Any]]:
        """To be called for: these with their linear parameters at the best fit, and ln L there."""
        if not self.axes:
            coming = model.coming_log_likelihood(positions)
            return lambda: (positions, coming())
        z, _, values = self._chosen(
            self._parabola(model, positions), lambda i, mean, _: (*self.priors[i].nearest(mean), 0)
        )
        return lambda: (self.embedded(positions[:, self.others], z), finite_or(values, -np.inf))

    def drawn(
        self, model: Evaluator, positions: Any, cube: Any, known: Parabola | None = None
    ) -> tuple[Any, Any, Any]:
        """With their linear parameters drawn, ln(prior / density) of those, and the ln L due."""
        if not self.axes:
            return positions, 0.0, None
        z, log_factor, due = self._drawn(known or self._parabola(model, positions), cube)
        return self.embedded(positions[:, self.others], z), log_factor, due

    def integrated(self, parabola: Parabola, cube: Any) -> Any:
        """ln of L averaged over the linear parameters: the closed form, or else a draw's weight."""
        if not self.is_exact:
            return sum(self._drawn(parabola, cube)[1:])
        pairs: Any = zip(self.priors, self._conditionals(parabola), strict=True)
        return parabola.value + sum(
            (centre / width) ** 2 / 2 + own.log_mass(centre, width)
            for own, (centre, _, width) in pairs
        )

    def templates(self, target: Target, z: Array) -> tuple[Array, Array]:
        """At one position: the prediction for x = 0, and its slope in each x."""
        if not self.axes:
            mean = target.likelihood.predict(target.prior(z))
            return mean, jnp.zeros((0, len(mean)), mean.dtype)
        return _templates(target, self.axes, self.names, z)

    def _parabola(self, model: Evaluator, positions: Any) -> Parabola:
        parts = model.tiled(_parabolas, (model.target, self.axes, self.names), positions)
        return Parabola(*(model.xp.moveaxis(part, 0, -1) for part in parts))

    def _drawn(self, parabola: Parabola, cube: Any) -> tuple[Any, Any, Any]:
        return self._chosen(parabola, lambda i, *own: self.priors[i].draw(*own, cube[:, i]))

    def _chosen(self, parabola: Parabola, choose: Callable) -> tuple[Any, Any, Any]:
        """Choose each linear parameter in turn, from its Gaussian given those before it."""
        xp, (value, gradient, precision) = namespace(parabola.value), parabola
        x, z, log_factor = gradient[:0], gradient[:0], 0.0
        for i, (centre, pull, width) in enumerate(self._conditionals(parabola)):
            own = choose(i, centre - (pull * x).sum(0), width)
            slope = gradient[i] - (precision[i, :i] * x).sum(0) - precision[i, i] * own[0] / 2
            x, value = xp.concatenate([x, own[0][None]]), value + own[0] * slope
            z, log_factor = xp.concatenate([z, own[1][None]]), log_factor + own[2]
        # Only a fit that is hopelessly far beyond the bounds has no digits left.
        return finite_or(z.T, 0), finite_or(log_factor, -np.inf), value

    def _conditionals(self, parabola: Parabola) -> list[tuple[Any, Any, Any]]:
        """For each in turn: its centre, the pull on that of those before it, and its width."""
        xp, found = namespace(parabola.value), []
        gradient, precision = (finite_or(part, 0) for part in parabola[1:])
        for i, own in reversed(list(enumerate(self.priors))):
            pivot = xp.maximum(precision[i, i], 0) + own.precision
            centre, pull = gradient[i] / pivot, precision[i, :i] / pivot
            gradient = gradient[:i] - pull * gradient[i]
            precision = precision[:i, :i] - pull[:, None] * precision[i, :i]
            found.append((centre, pull, pivot**-0.5))
        return found[::-1]


def _along(target: Target, axes: tuple, names: tuple, z: Array) -> Callable[[Array], Parameters]:
    """The parameters as a function of x. The others do not vary, so they are computed once."""
    z = z.at[np.array(axes)].set(0)
    base, ends = target.prior(z), target.map(target.prior, z + jnp.eye(len(z))[np.array(axes)])
    return lambda x: base | {k: base[k] + jnp.tensordot(x, ends[k] - base[k], 1) for k in names}


def _templates(target: Target, axes: tuple, names: tuple, z: Array) -> tuple[Array, Array]:
    at, predict = _along(target, axes, names, z), target.likelihood.predict
    mean, slopes = value_and_jacobian(lambda x: predict(at(x)), jnp.zeros(len(axes)), True)
    return mean, slopes.T


def _parabolas(target: Target, axes: tuple, names: tuple, positions: Array) -> tuple[Array, ...]:
    def of_mean(z: Array) -> tuple[Array, ...]:
        mean, slopes = _templates(target, axes, names, z)
        return Parabola.of(*computed_once((target.observed - mean, slopes)))

    def of_any(z: Array) -> tuple[Array, ...]:
        at = _along(target, axes, names, z)

        def slope(x: Array) -> Array:
            return jnp.append(
                *value_and_jacobian(lambda x: target.likelihood(at(x), target.observed), x, True)
            )

        both, slopes = value_and_jacobian(slope, jnp.zeros(len(axes)), True)
        return both[0], both[1:], -slopes[1:]

    if target.likelihood.is_gaussian:
        return target.map(of_mean, positions, len(axes) + 1)
    return target.map(of_any, positions, 2 * (len(axes) + 1) ** 2)
