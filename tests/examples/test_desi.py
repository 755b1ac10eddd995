import itertools
import shutil

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.cosmology import w0waCDM

import moped_jax as mj
from moped_jax.examples import desi, pantheon, supernovae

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


@pytest.fixture
def bao(shared_data, tmp_path):
    for path in (shared_data / "desi_dr2_bao").iterdir():
        shutil.copy(path, tmp_path / path.name.replace("_dr2", ""))
    return desi.load(tmp_path)


def test_the_official_files_give_13_distances_that_the_published_cosmology_fits(bao):
    published = {"Omega_m": 0.2975, "h_rd": 101.54}
    residual = bao.distance - desi.mean(bao.redshift, bao.quantity)(published)
    assert residual.shape == (13,)
    assert residual @ np.linalg.solve(bao.covariance, residual) == pytest.approx(10.2, abs=0.1)


def test_nothing_is_fetched_unasked(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"DESI DR2 release.*download=True"):
        desi.load(tmp_path)


@pytest.mark.slow
@pytest.mark.calibration
def test_desi_with_pantheon_has_the_reference_tension_and_bayes_factor(shared_data, bao):
    sn = pantheon.load(shared_data / "pantheon_plus")
    data = {"bao": bao.distance, "sn": sn.distance_modulus}
    noise = {"bao": mj.DenseNoise(bao.covariance), "sn": mj.DenseNoise(sn.covariance)}
    distances = desi.mean(bao.redshift, bao.quantity)
    cosmologies = supernovae.models(sn.redshift, heliocentric_redshift=sn.heliocentric_redshift)

    def mean(p):
        moduli = cosmologies["w0wa" if "w0" in p else "flat"].mean(p | {"h": 0.73})
        return {"bao": distances(p), "sn": moduli + p["M"]}

    bounds = {"Omega_m": (0.01, 0.99), "h_rd": (10, 1000), "M": (-1, 1)}
    prior = {name: dist.Uniform(*ends) for name, ends in bounds.items()}
    found = mj.tension(mj.Model(mean, prior), data, noise, key=jax.random.key(0))
    evidences = {name: own.log_evidence[name] for name, own in found.comparisons.items()}
    assert evidences == pytest.approx({"bao": -9.640, "sn": 837.373, "bao + sn": 829.238}, abs=0.01)
    assert found.reliable and found.shared == ("Omega_m",)
    assert found.log_ratio == pytest.approx(1.506, abs=0.01)
    assert found.dimensionality == pytest.approx(1, abs=3 * found.dimensionality_error)
    # The reference posteriors of Omega_m, 0.2978 +- 0.0086 and 0.331 +- 0.018, are nearly normal.
    assert found.sigma == pytest.approx(1.7, abs=0.1)

    prior |= {"w0": dist.Uniform(-3, 1), "wa": dist.Uniform(-3, 2)}
    model = mj.Model(mean, prior, constraint=lambda p: p["w0"] + p["wa"] < 0)
    evolving = mj.compare(model, data, noise, key=jax.random.key(0)).log_evidence["model"]
    assert evolving - evidences["bao + sn"] == pytest.approx(-2.504, abs=0.01)
