"""The baryon acoustic oscillations (BAO) of DESI's second data release, and their prediction."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.examples.downloads import official_files
from moped_jax.examples.expansion import HUBBLE_DISTANCE, Grid, as_redshift, expansion_squared
from moped_jax.readers import read_covariance, read_table

CREDIT = (
    "Data: the DESI Collaboration (2025, DR2 results II), as kept in "
    "https://github.com/CobayaSampler/bao_data"
)
BASE_URL = (
    "https://raw.githubusercontent.com/CobayaSampler/bao_data/"
    "b7b8a36e9bccb063081f811f323cada21ab5fbdd/desi_bao_dr2/"
)
_TABLE = "desi_gaussian_bao_ALL_GCcomb_mean.txt"
_COVARIANCE = "desi_gaussian_bao_ALL_GCcomb_cov.txt"
_SHA256 = {
    _TABLE: "9ac154ab583ce759c0f7eef3c978c7c70a6ead2d18774caceadf1a350a640585",
    _COVARIANCE: "252a143274c8a07c78694c119617d36594f6d7965d00319ca611c6ffb886e509",
}
_QUANTITIES = ("DM_over_rs", "DH_over_rs", "DV_over_rs")


@dataclass(frozen=True, eq=False)
class Desi:
    """The 13 distances from all tracers, in the order of the release.

    Its fields are ``redshift``, ``quantity`` (as in ``mean``), ``distance`` and ``covariance``.
    """

    redshift: np.ndarray
    quantity: np.ndarray  # which distance each is, as in `mean`
    distance: np.ndarray  # in units of the sound horizon, r_d
    covariance: np.ndarray


def load(folder: str | os.PathLike[str] | None = None, *, download: bool = False) -> Desi:
    """Read the release's table and covariance, each checked against its SHA-256.

    Args:
        folder: Where the two files are. By default, pooch's cache.
        download: Whether to fetch files that are not there (3 kB). Nothing else uses the network.
    """
    table_file, covariance_file = official_files("DESI DR2", BASE_URL, _SHA256, folder, download)
    table = read_table(table_file, names=["redshift", "distance", "quantity"])
    return Desi(
        redshift=table["redshift"].to_numpy(),
        quantity=table["quantity"].to_numpy(str),
        distance=table["distance"].to_numpy(),
        covariance=read_covariance(covariance_file),
    )


def mean(redshift: Any, quantity: Any) -> Callable[[Mapping[str, Array]], Array]:
    """The distances over the sound horizon r_d, as a function of the parameters.

    Each ``quantity`` is "DM_over_rs" for the transverse comoving distance D_M, "DH_over_rs" for
    D_H = c / H, or "DV_over_rs" for D_V = (z D_M^2 D_H)^(1/3). The parameters are "Omega_m" and
    "h_rd", which is h r_d in Mpc. The universe is flat with a cosmological constant, unless there
    is also "Omega_Lambda", or "w0" and perhaps "wa", as in ``supernovae.models``.
    """
    redshift, quantity = as_redshift(redshift, "redshift", above=0), np.asarray(quantity, str)
    if quantity.shape != redshift.shape or not np.isin(quantity, _QUANTITIES).all():
        raise ValueError(
            f"`quantity` must be one of {list(_QUANTITIES)} for each of the {len(redshift)} "
            f"redshifts, got {quantity.tolist()}."
        )
    is_transverse, is_radial = (quantity == name for name in _QUANTITIES[:2])
    coarse, fine = Grid(redshift, fine=False), Grid(redshift, fine=True)

    def distances(parameters: Mapping[str, Array]) -> Array:
        given = [name for name in ("Omega_Lambda", "w0", "wa") if name in parameters]
        if given not in ([], ["Omega_Lambda"], ["w0"], ["w0", "wa"]):
            raise ValueError(
                f"The dark energy is set by 'Omega_Lambda', 'w0', or 'w0' and 'wa'; not by {given}."
            )
        grid = fine if "w0" in parameters else coarse
        ratio = jnp.matmul(grid.interpolate, grid.distance_ratio(parameters), precision="highest")
        transverse, radial = (
            redshift * ratio,
            jax.lax.rsqrt(expansion_squared(parameters, redshift)),
        )
        averaged = jnp.cbrt(redshift * transverse**2 * radial)
        chosen = jnp.where(is_transverse, transverse, jnp.where(is_radial, radial, averaged))
        return HUBBLE_DISTANCE / parameters["h_rd"] * chosen

    return distances
