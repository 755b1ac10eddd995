"""The prior of one linear parameter, and how to draw from its product with a Gaussian.

The parameter is measured as x, which is zero at z = 0 and one at z = 1.
"""

import abc
import math
from typing import Any

import equinox as eqx
import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.engine.arrays import namespace, ndtr, ndtri, search_sorted
from moped_jax.engine.cut_normal import cut_normal, log_normal_mass
from moped_jax.priors.normal import normal_log_density

_BULK = 3.5
"""In sigma of z."""
_FROM_PRIOR = 0.03, 0.9
"""The least and the most of a tabulated parameter's draws that come from its prior."""


class LinearPrior(eqx.Module):
    is_exact: bool = eqx.field(static=True)
    """Whether it has a ``log_mass``. One with bounds has not, if another has bounds too."""

    @abc.abstractmethod
    def draw(self, mean: Any, width: Any, quantile: Any) -> tuple[Any, Any, Any]:
        """x and z from about the prior times these Gaussians, and ln(prior / their density)."""

    @abc.abstractmethod
    def nearest(self, mean: Any) -> tuple[Any, Any]:
        """x and z of the closest value that the prior holds."""

    @property
    @abc.abstractmethod
    def span(self) -> Any:
        """Of x, over the bulk of the prior."""

    @property
    def precision(self) -> Any:
        """What it adds to the Gaussians. One that is cut at its bounds is about flat between."""
        return self.span**-2.0


class NormalPrior(LinearPrior):
    def draw(self, mean: Any, width: Any, quantile: Any) -> tuple[Any, Any, Any]:
        x = mean + width * (normal := ndtri(quantile))
        return x, x, (normal**2 - x**2) / 2 + namespace(width).log(width)

    def nearest(self, mean: Any) -> tuple[Any, Any]:
        return mean, mean

    def log_mass(self, mean: Any, width: Any) -> Any:
        """ln of the integral over this prior of a Gaussian of height one, which holds its
        ``precision``."""
        return namespace(width).log(width)

    @property
    def span(self) -> float:
        return 2 * _BULK

    @property
    def precision(self) -> float:
        return 1.0


class FlatPrior(LinearPrior):
    def draw(self, mean: Any, width: Any, quantile: Any) -> tuple[Any, Any, Any]:
        normal, shift, log_mass = cut_normal(quantile, *self._ends(mean, width))
        log_width = namespace(width).log(width / self.span)
        x, z = self.nearest(mean + width * (normal + shift), 0)
        return x, z, log_mass + log_width - _log_normal(normal)

    def nearest(self, mean: Any, margin: float = float(ndtr(-_BULK))) -> tuple[Any, Any]:
        margin = max(margin, float(np.finfo(float_type()).eps))
        quantile = namespace(mean).clip(mean / self.span + 0.5, margin, 1 - margin)
        return (quantile - 0.5) * self.span, ndtri(quantile)

    def log_mass(self, mean: Any, width: Any) -> Any:
        log_width = namespace(width).log(width * math.sqrt(2 * math.pi) / self.span)
        return log_width + log_normal_mass(*self._ends(mean, width))

    @property
    def span(self) -> float:
        return 2 / math.erf(0.5**0.5)

    @property
    def precision(self) -> float:
        return (1e-4 if self.is_exact else 1) / self.span**2

    def _ends(self, mean: Any, width: Any) -> tuple[Any, Any]:
        return (-self.span / 2 - mean) / width, (self.span / 2 - mean) / width


class TabulatedPrior(LinearPrior):
    z: Any
    x: Any

    def draw(self, mean: Any, width: Any, quantile: Any) -> tuple[Any, Any, Any]:
        xp = namespace(mean)
        # Where the Gaussian holds much of a prior, the prior's own shape matters more.
        rough = self.x[:: len(self.x) // 64 + 1], self.z[:: len(self.x) // 64 + 1]
        low, high = (ndtr(xp.interp(mean + side * width, *rough)) for side in (-2, 2))
        share = xp.clip(high - low, *_FROM_PRIOR)
        ends = (self.x[0] - mean) / width, (self.x[-1] - mean) / width
        normal, shift, log_mass = cut_normal((quantile - share) / (1 - share), *ends)
        plain = xp.interp(ndtri(quantile / share), self.z, self.x)
        x = xp.where(quantile < share, plain, mean + width * (normal + shift))
        x = xp.clip(x, self.x[0], self.x[-1])

        i = search_sorted(self.x[1:-1], x)
        slope = (self.x[i + 1] - self.x[i]) / (self.z[i + 1] - self.z[i])
        z = self.z[i] + (x - self.x[i]) / slope
        cut = _log_normal((x - mean) / width - shift) + xp.log(slope / width) - log_mass
        return x, z, -xp.logaddexp(xp.log1p(-share) + cut - _log_normal(z), xp.log(share))

    def nearest(self, mean: Any) -> tuple[Any, Any]:
        xp = namespace(mean)
        x = xp.clip(mean, *self._bulk())
        return x, xp.interp(x, self.x, self.z)

    @property
    def span(self) -> Any:
        return namespace(self.z).ptp(self._bulk())

    def _bulk(self) -> Any:
        xp = namespace(self.z)
        return xp.interp(xp.array([-_BULK, _BULK]), self.z, self.x)


def _log_normal(z: Any) -> Any:
    return normal_log_density(z[:, None])
