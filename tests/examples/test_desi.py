import itertools
import shutil

import jax
import numpy as np
import pytest
from astropy.cosmology import w0waCDM

from moped_jax.examples import desi

REDSHIFT = np.repeat([0.295, 0.934, 2.33], 3)
QUANTITY = np.tile(["DM_over_rs", "DH_over_rs", "DV_over_rs"], 3)
EDGES = {"Omega_m": (0.01, 0.3, 0.99), "Omega_Lambda": (0, 1), "w0": (-3, -0.9, 1), "wa": (-3, 2)}


def astropy_distances(Omega_m, Omega_Lambda=None, w0=-1, wa=0):
    vacuum = 1 - Omega_m if Omega_Lambda is None else Omega_Lambda
    cosmology = w0waCDM(68, Omega_m, vacuum, w0=w0, wa=wa, Tcmb0=0)
    z = REDSHIFT[::3]
    transverse = cosmology.comoving_transverse_distance(z).value
    radial = 299792.458 / cosmology.H(z).value
    return np.column_stack([transverse, radial, np.cbrt(z * transverse**2 * radial)]).ravel() / 150


@pytest.mark.parametrize("extra", [(), ("Omega_Lambda",), ("w0",), ("w0", "wa")])
def test_the_distances_are_astropys_to_a_part_in_a_million_over_the_prior(extra):
    names, mean = ("Omega_m", *extra), jax.jit(desi.mean(REDSHIFT, QUANTITY))
    for values in itertools.product(*(EDGES[name] for name in names)):
        point = dict(zip(names, map(float, values), strict=True))
        found = mean(point | {"h_rd": 0.68 * 150})
        np.testing.assert_allclose(found, astropy_distances(**point), rtol=1e-6)


@pytest.mark.parametrize("quantity", [["DM_over_rs"], ["DM_over_rs", "DA_over_rs"]])
def test_an_unknown_or_missing_quantity_is_refused(quantity):
    with pytest.raises(ValueError, match="`quantity` must be one of"):
        desi.mean([0.5, 1.0], quantity)


@pytest.mark.parametrize("extra", [{"Omega_Lambda": 0.7, "w0": -1.0}, {"wa": 0.5}])
def test_a_parameter_that_would_be_ignored_is_refused(extra):
    with pytest.raises(ValueError, match="dark energy"):
        desi.mean(REDSHIFT, QUANTITY)({"Omega_m": 0.3, "h_rd": 100.0} | extra)


def test_the_official_files_give_13_distances_that_the_published_cosmology_fits(
    shared_data, tmp_path
):
    for path in (shared_data / "desi_dr2_bao").iterdir():
        shutil.copy(path, tmp_path / path.name.replace("_dr2", ""))
    data = desi.load(tmp_path)
    residual = data.distance - desi.mean(data.redshift, data.quantity)(
        {"Omega_m": 0.2975, "h_rd": 101.54}
    )
    assert residual.shape == (13,)
    assert residual @ np.linalg.solve(data.covariance, residual) == pytest.approx(10.2, abs=0.1)


def test_nothing_is_fetched_unasked(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"DESI DR2 release.*download=True"):
        desi.load(tmp_path)
