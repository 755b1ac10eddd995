"""Distance moduli of supernovae in four cosmologies, without radiation."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from moped_jax.examples.expansion import HUBBLE_DISTANCE, Grid, as_redshift
from moped_jax.models import Model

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
    redshift = as_redshift(redshift, "redshift", above=0)
    observed = redshift
    if heliocentric_redshift is not None:
        observed = as_redshift(heliocentric_redshift, "heliocentric_redshift", above=-1)
        if observed.shape != redshift.shape:
            raise ValueError(
                f"`heliocentric_redshift` has {len(observed)} entries but `redshift` has "
                f"{len(redshift)}. Apply the same cut to both."
            )
    hubble_law = 25 + 5 * np.log10(HUBBLE_DISTANCE * redshift * (1 + observed))
    coarse, fine = Grid(redshift, fine=False), Grid(redshift, fine=True)

    # The only steps of size n are affine and come last, so compression can absorb them.
    def with_constant(parameters: Mapping[str, Array]) -> Array:
        return hubble_law + _magnitudes(coarse, coarse.distance_ratio(parameters) / parameters["h"])

    def with_dark_energy(parameters: Mapping[str, Array]) -> Array:
        # As a correction to the flat model, so that it is nested to rounding on another grid.
        flat = {name: parameters[name] for name in ("Omega_m", "h")}
        change = fine.distance_ratio(parameters) / fine.distance_ratio(flat)
        return with_constant(flat) + _magnitudes(fine, change)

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


def _magnitudes(grid: Grid, ratio: Array) -> Array:
    """From a ratio of distances at the nodes to magnitudes at every supernova."""
    return jnp.matmul(grid.interpolate, 5 / math.log(10) * jnp.log(ratio), precision="highest")
