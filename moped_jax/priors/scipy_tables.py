"""A distribution whose functions JAX cannot trace, as a table of its values against a normal's."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import transforms
from scipy import special

from moped_jax.backend.floats import float_type
from moped_jax.priors.maps.base import MOST_UNRESOLVED
from moped_jax.priors.maps.tabulated import Tabulated

_ROUNDS, _SPLIT = 8, 256
"""In each round so many cells are halved. All tables have one size, so they share programs."""
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5


@dataclasses.dataclass(frozen=True)
class Functions:
    """Those of one distribution of one variable."""

    pdf: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    ppf: Callable[[Any], Any]
    support: tuple[float, float]


class FromTable(dist.TransformedDistribution):
    """It keeps the name and the arguments of the original, for the record."""

    pytree_data_fields = ("arguments",)
    pytree_aux_fields = ("label",)
    label: str
    arguments: dict[str, Any]


class _Lookup(transforms.Transform):
    def __init__(self, table: Tabulated):
        self.table = table

    def __call__(self, x: Any) -> Array:
        return self.table(x)

    def _inverse(self, y: Any) -> Array:
        return self.table.inverse(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        # From the side of the values, where a gap in the density has a slope of zero.
        slope = jax.jvp(self.table.inverse, (y,), (jnp.ones_like(y),))[1]
        return jnp.where(jnp.isfinite(x), -jnp.log(slope), jnp.inf)

    def tree_flatten(self) -> Any:
        return (self.table,), (("table",), {})


def tabulated(
    label: str, arguments: dict[str, Any], members: np.ndarray, loc: Any, scale: Any
) -> FromTable:
    """``loc + scale * x``, for an array of the ``Functions`` of independent x."""
    low, high = np.array([own.support for own in members.flat], float).T
    step: transforms.Transform
    if np.isfinite(low).all() and np.isfinite(high).all():
        step, origin, span = transforms.SigmoidTransform(), low, high - low
    elif np.isfinite(low).all():
        step, origin, span = transforms.ExpTransform(), low, np.ones_like(low)
    elif np.isfinite(high).all():
        step, origin, span = transforms.ExpTransform(), high, -np.ones_like(low)
    else:
        step, origin, span = transforms.IdentityTransform(), np.zeros_like(low), np.ones_like(low)
    with warnings.catch_warnings(action="ignore"):  # of overflows, far beyond all of the mass
        columns = [_columns(step, *own) for own in zip(members.flat, origin, span, strict=True)]
    normals, values = np.stack(columns, -1).reshape(2, -1, *members.shape).astype(float_type())
    origin, span = origin.reshape(members.shape), span.reshape(members.shape)
    placed = transforms.AffineTransform(origin, span, step.codomain)
    table = Tabulated(members.shape, jax.device_put(normals), jax.device_put(values))
    steps = [_Lookup(table), step, placed, transforms.AffineTransform(loc, scale, placed.codomain)]
    made = FromTable(dist.Normal(np.zeros(members.shape), 1.0), steps)
    made.label, made.arguments = label, arguments
    return made


def _columns(step: transforms.Transform, own: Functions, origin: float, span: float) -> np.ndarray:
    """The z and the y of x = origin + span * step(y), by quadrature of the density.

    SciPy's quantiles are often found by a search, which is slow and fails in the tails.
    """
    forms: dict[type, Any] = {
        transforms.SigmoidTransform: (special.expit, special.logit, _logistic_density),
        transforms.ExpTransform: (np.exp, np.log, np.exp),
        transforms.IdentityTransform: (np.positive, np.positive, np.ones_like),
    }
    forward, backward, slope = forms[type(step)]

    def density(y: np.ndarray) -> np.ndarray:
        values = own.pdf(origin + span * forward(y)) * abs(span) * slope(y)
        return np.where(np.isfinite(values), values, 0)

    def measured(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """For each cell: its ends, the masses of its halves, and how far Simpson's rule differs."""
        at = density(
            left + (right - left) * np.r_[_GAUSS / 2, (_GAUSS + 1) / 2, 0, 0.5, 1][:, None]
        )
        halves = at[:4].reshape(2, 2, -1).mean(1) * (right - left) / 2
        simpson = np.array([1, 4, 1]) @ at[4:] * (right - left) / 6
        return np.array([left, right, *halves, np.abs(simpson - halves.sum(0))])

    levels = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    marks = backward((own.ppf(levels) - origin) / span)
    centre, width = marks[3], abs(marks[5] - marks[1]) / 3
    edges = centre + width * np.sinh(np.sinh(np.linspace(-4.4, 4.4, 1025)))
    cells = measured(edges[:-1], edges[1:])
    for _ in range(_ROUNDS):
        cells = cells[:, np.argsort(-cells[4])]
        left, right = cells[:2, :_SPLIT]
        ends = np.r_[left, (left + right) / 2], np.r_[(left + right) / 2, right]
        cells = np.hstack([cells[:, _SPLIT:], measured(*ends)])
    left, right, *halves, _ = cells[:, np.argsort(cells[0])]
    values = np.r_[np.c_[left, (left + right) / 2].ravel(), right[-1]]
    masses = np.column_stack(halves).ravel()
    if not abs((total := masses.sum()) - 1) < MOST_UNRESOLVED:
        raise ValueError(f"its `pdf` integrates to {total:.4g} over its support, and not to one.")
    below, above = np.r_[0, masses.cumsum()] / total, np.r_[masses[::-1].cumsum()[::-1], 0] / total
    rows = np.searchsorted(below, levels)
    expected = own.cdf(origin + span * forward(values[rows]))
    if not np.allclose((below if span > 0 else above)[rows], expected, 0, MOST_UNRESOLVED):
        raise ValueError("its `cdf` could not be shown to be the integral of its `pdf`.")
    tail = special.ndtri(np.maximum(np.minimum(below, above), 1e-19))
    return np.array([np.where(below < above, tail, -tail), values])


def _logistic_density(y: np.ndarray) -> np.ndarray:
    return special.expit(y) * special.expit(-y)
