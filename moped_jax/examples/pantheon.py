"""The Pantheon+SH0ES supernovae, from the files of the official release."""

import os
from dataclasses import dataclass

import numpy as np

from moped_jax.examples.downloads import official_files
from moped_jax.readers import read_covariance, read_table

CREDIT = (
    "Data: the Pantheon+ and SH0ES teams (Scolnic et al. 2022; Brout et al. 2022; "
    "Riess et al. 2022), https://github.com/PantheonPlusSH0ES/DataRelease"
)
BASE_URL = (
    "https://raw.githubusercontent.com/PantheonPlusSH0ES/DataRelease/"
    "c447f0fea703fcd0fff57de5000947b5ca81286b/Pantheon%2B_Data/4_DISTANCES_AND_COVAR/"
)
_TABLE = "Pantheon+SH0ES.dat"
_COVARIANCE = "Pantheon+SH0ES_STAT+SYS.cov"
_SHA256 = {
    _TABLE: "1cb0fc379ef066afdc2ffd1857681cc478024570d8a3eba284fb645775198cf8",
    _COVARIANCE: "abf806d966485e64afdb359c87bffc0ecc00d05eff0a31ced66f247385df0fdc",
}


@dataclass(frozen=True, eq=False)
class Pantheon:
    """The 1,590 light curves with zHD > 0.01, in the order of the release.

    Its fields are ``redshift`` (zHD), ``heliocentric_redshift`` (zHEL), ``distance_modulus`` and
    the symmetrised ``covariance``, statistical and systematic.
    """

    redshift: np.ndarray  # zHD
    heliocentric_redshift: np.ndarray  # zHEL
    distance_modulus: np.ndarray  # MU_SH0ES
    covariance: np.ndarray  # statistical and systematic, in mag^2


def load(folder: str | os.PathLike[str] | None = None, *, download: bool = False) -> Pantheon:
    """Read the release's table and covariance, each checked against its SHA-256.

    Args:
        folder: Where ``Pantheon+SH0ES.dat`` and ``Pantheon+SH0ES_STAT+SYS.cov`` are. By default,
            pooch's cache.
        download: Whether to fetch files that are not there (34 MB). Nothing else uses the network.
    """
    table_file, covariance_file = official_files("Pantheon+", BASE_URL, _SHA256, folder, download)
    table = read_table(table_file)
    keep = table["zHD"].to_numpy() > 0.01  # any nearer, peculiar velocities swamp the expansion
    covariance = read_covariance(covariance_file)[np.ix_(keep, keep)]
    return Pantheon(
        redshift=table["zHD"].to_numpy()[keep],
        heliocentric_redshift=table["zHEL"].to_numpy()[keep],
        distance_modulus=table["MU_SH0ES"].to_numpy()[keep],
        covariance=(covariance + covariance.T) / 2,  # the release rounds its triangles apart
    )
