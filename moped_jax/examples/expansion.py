"""The expansion of a universe without radiation, and the distances in it.

Distance over redshift is smooth in ln(1 + z). So it is computed at a few Chebyshev nodes, and
one fixed matrix carries it to every object.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from moped_jax.noise.checks import as_reals

HUBBLE_DISTANCE = 2997.92458  # c / (100 km/s/Mpc), in Mpc
_HIGHEST_REDSHIFT = 10.0


def as_redshift(value: Any, argument: str, above: float) -> np.ndarray:
    redshift = np.asarray(as_reals(value, argument))
    if redshift.ndim != 1 or redshift.size == 0:
        raise ValueError(f"`{argument}` must have shape (n,), got {redshift.shape}.")
    if redshift.min() <= above or redshift.max() > _HIGHEST_REDSHIFT:
        raise ValueError(
            f"`{argument}` must be above {above} and at most {_HIGHEST_REDSHIFT:g}, but runs from "
            f"{redshift.min():g} to {redshift.max():g}. Remove the rows outside that range."
        )
    return redshift


class Grid:
    """Chebyshev nodes in ln(1 + z), with the matrices that integrate and interpolate on them."""

    def __init__(self, redshift: np.ndarray, *, fine: bool):
        # The counts are fitted to the worst corner of each prior. Phantom dark energy with little
        # matter bends E(z) sharply, so it needs the fine grid.
        span = math.log1p(redshift.max())
        count = math.ceil(5 + 24 * span + 10 * span**2 if fine else 6 + 8 * span)
        half_span = span / 2
        points = chebyshev.chebpts1(count)  # these leave out z = 0, where distance over z is 0 / 0
        self.nodes = nodes = np.expm1(half_span * (1 + points))
        to_series = np.linalg.inv(chebyshev.chebvander(points, count - 1))
        places = np.log1p(redshift) / half_span - 1
        self.interpolate = chebyshev.chebvander(places, count - 1) @ to_series
        primitive = chebyshev.chebint(to_series, lbnd=-1, scl=half_span)
        # From 1 / E at the nodes to its average over (0, z), with dz = (1 + z) d ln(1 + z).
        self.average = (
            chebyshev.chebvander(points, count) @ primitive * (1 + nodes) / nodes[:, None]
        )

    def distance_ratio(self, parameters: Mapping[str, Array]) -> Array:
        """D_M over the Hubble law's c z / H0, at the nodes."""
        inverse = jax.lax.rsqrt(expansion_squared(parameters, self.nodes))
        ratio = jnp.matmul(self.average, inverse, precision="highest")
        if "Omega_Lambda" not in parameters:
            return ratio
        curvature = 1 - parameters["Omega_m"] - parameters["Omega_Lambda"]
        return ratio * _sinh_ratio(curvature * (self.nodes * ratio) ** 2)


def expansion_squared(parameters: Mapping[str, Array], redshift: np.ndarray) -> Array:
    """E^2 = (H / H0)^2."""
    matter, stretch = parameters["Omega_m"], 1 + redshift
    if "Omega_Lambda" in parameters:
        vacuum = parameters["Omega_Lambda"]
        return matter * (stretch**2 * redshift) + vacuum * (1 - stretch**2) + stretch**2
    if "w0" not in parameters:
        return matter * (stretch**3 - 1) + 1
    growth = (1 + parameters["w0"]) * (3 * np.log(stretch))
    if "wa" in parameters:
        growth = growth + parameters["wa"] * (3 * (np.log(stretch) - redshift / stretch))
    return matter * stretch**3 + (1 - matter) * jnp.exp(growth)


def _sinh_ratio(square: Array) -> Array:
    """sinh(x) / x as a series in x^2 = Omega_k chi^2: one form for open, flat and closed space."""
    total = square * (1 / math.factorial(15))
    for order in range(13, 1, -2):
        total = square * (total + 1 / math.factorial(order))
    return 1 + total
