"""Distance moduli of supernovae in four cosmologies, without radiation.

Distance over redshift is smooth in ln(1 + z). So it is computed at a few Chebyshev nodes, and
one fixed matrix carries it to every supernova.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.polynomial import chebyshev

from moped_jax.models import Model
from moped_jax.noise.checks import as_reals

_HUBBLE_DISTANCE = 2997.92458  # c / (100 km/s/Mpc), in Mpc
_HIGHEST_REDSHIFT = 10.0
_PARAMETERS = {  # lower bound, upper bound, fiducial
    "Omega_m": (0.0, 1.0, 0.3),
    "h": (0.0, 1.0, 0.7),
    "Omega_Lambda": (0.0, 1.0, 0.7),
    "w0": (-3.0, 1.0, -1.0),
    "wa": (-3.0, 2.0, 0.0),
}


def models(redshift: Any, *, heliocentric_redshift: Any = None) -> dict[str, Model]:
    """The models "flat", "curved", "wcdm" and "w0wa" for distance moduli at ``redshift``.

    The luminosity distance is (1 + z) D_M(z), with ``heliocentric_redshift`` in the first factor
    if it is given. Dark energy has w(a) = w0 + wa (1 - a). The means are good to 1e-6 mag over
    the priors, which are uniform: Omega_m, h and Omega_Lambda on (0, 1), w0 on (-3, 1) and wa
    on (-3, 2).
    """
    redshift = _as_redshift(redshift, "redshift", above=0)
    observed = redshift
    if heliocentric_redshift is not None:
        observed = _as_redshift(heliocentric_redshift, "heliocentric_redshift", above=-1)
        if observed.shape != redshift.shape:
            raise ValueError(
                f"`heliocentric_redshift` has {len(observed)} entries but `redshift` has "
                f"{len(redshift)}. Apply the same cut to both."
            )
    hubble_law = 25 + 5 * np.log10(_HUBBLE_DISTANCE * redshift * (1 + observed))
    # Node counts are fitted to the worst corner of each prior. Phantom dark energy with little
    # matter bends E(z) sharply, so it needs more.
    span = math.log1p(redshift.max())
    coarse = _Grid(redshift, math.ceil(6 + 8 * span))
    fine = _Grid(redshift, math.ceil(5 + 24 * span + 10 * span**2))

    # The only steps of size n are affine and come last, so compression can absorb them.
    def with_constant(parameters: Mapping[str, Array]) -> Array:
        return hubble_law + coarse.magnitudes(coarse.distance_ratio(parameters) / parameters["h"])

    def with_dark_energy(parameters: Mapping[str, Array]) -> Array:
        # As a correction to the flat model, so that it is nested to rounding on another grid.
        flat = {name: parameters[name] for name in ("Omega_m", "h")}
        change = fine.distance_ratio(parameters) / fine.distance_ratio(flat)
        return with_constant(flat) + fine.magnitudes(change)

    def model(mean: Callable[[Mapping[str, Array]], Array], *extra: str) -> Model:
        names = ("Omega_m", "h", *extra)
        prior = {name: dist.Uniform(*_PARAMETERS[name][:2]) for name in names}
        return Model(mean, prior, {name: _PARAMETERS[name][2] for name in names})

    return {
        "flat": model(with_constant),
        "curved": model(with_constant, "Omega_Lambda"),
        "wcdm": model(with_dark_energy, "w0"),
        "w0wa": model(with_dark_energy, "w0", "wa"),
    }


def _as_redshift(value: Any, argument: str, above: float) -> np.ndarray:
    redshift = np.asarray(as_reals(value, argument))
    if redshift.ndim != 1 or redshift.size == 0:
        raise ValueError(f"`{argument}` must have shape (n,), got {redshift.shape}.")
    if redshift.min() <= above or redshift.max() > _HIGHEST_REDSHIFT:
        raise ValueError(
            f"`{argument}` must be above {above} and at most {_HIGHEST_REDSHIFT:g}, but runs from "
            f"{redshift.min():g} to {redshift.max():g}. Remove the rows outside that range."
        )
    return redshift


class _Grid:
    """Chebyshev nodes in ln(1 + z), with the matrices that integrate and interpolate on them."""

    def __init__(self, redshift: np.ndarray, count: int):
        half_span = np.log1p(redshift.max()) / 2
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
        inverse = jax.lax.rsqrt(_expansion_squared(parameters, self.nodes))
        ratio = jnp.matmul(self.average, inverse, precision="highest")
        if "Omega_Lambda" not in parameters:
            return ratio
        curvature = 1 - parameters["Omega_m"] - parameters["Omega_Lambda"]
        return ratio * _sinh_ratio(curvature * (self.nodes * ratio) ** 2)

    def magnitudes(self, ratio: Array) -> Array:
        """From a ratio of distances at the nodes to magnitudes at every supernova."""
        return jnp.matmul(self.interpolate, 5 / math.log(10) * jnp.log(ratio), precision="highest")


def _expansion_squared(parameters: Mapping[str, Array], redshift: np.ndarray) -> Array:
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
