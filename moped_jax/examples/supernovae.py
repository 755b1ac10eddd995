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
    # matter bends E(z) sharply, so it needs more. The first two models share their nodes, so
    # that their Jacobians agree to rounding where they are nested.
    span = math.log1p(redshift.max())
    built = {}
    for name, extra, count in (
        ("flat", (), 6 + 8 * span),
        ("curved", ("Omega_Lambda",), 6 + 8 * span),
        ("wcdm", ("w0",), 4 + 23 * span),
        ("w0wa", ("w0", "wa"), 5 + 24 * span + 10 * span**2),
    ):
        names = ("Omega_m", "h", *extra)
        mean = _distance_modulus(redshift, hubble_law, math.ceil(count))
        prior = {key: dist.Uniform(*_PARAMETERS[key][:2]) for key in names}
        built[name] = Model(mean, prior, {key: _PARAMETERS[key][2] for key in names})
    return built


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


def _distance_modulus(
    redshift: np.ndarray, hubble_law: np.ndarray, count: int
) -> Callable[[Mapping[str, Array]], Array]:
    """The mean of any of the four models, on ``count`` nodes."""
    half_span = np.log1p(redshift.max()) / 2
    points = chebyshev.chebpts1(count)  # these leave out z = 0, where distance over z is 0 / 0
    nodes = np.expm1(half_span * (1 + points))
    to_series = np.linalg.inv(chebyshev.chebvander(points, count - 1))
    interpolate = chebyshev.chebvander(np.log1p(redshift) / half_span - 1, count - 1) @ to_series
    primitive = chebyshev.chebint(to_series, lbnd=-1, scl=half_span)
    # From 1 / E at the nodes to its average over (0, z), with dz = (1 + z) d ln(1 + z).
    average = chebyshev.chebvander(points, count) @ primitive * (1 + nodes) / nodes[:, None]

    def mean(parameters: Mapping[str, Array]) -> Array:
        with jax.default_matmul_precision("highest"):
            ratio = average @ jax.lax.rsqrt(_expansion_squared(parameters, nodes))
            if "Omega_Lambda" in parameters:
                curvature = 1 - parameters["Omega_m"] - parameters["Omega_Lambda"]
                ratio = ratio * _sinh_ratio(curvature * (nodes * ratio) ** 2)
            # The only step of size n is affine and comes last, so compression can absorb it.
            return hubble_law + interpolate @ (5 / math.log(10) * jnp.log(ratio / parameters["h"]))

    return mean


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
