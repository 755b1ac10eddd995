import itertools

import jax
import numpy as np
import pytest
from astropy.cosmology import w0waCDM

from moped_jax.examples.supernovae import models

REDSHIFT = np.geomspace(0.001, 2.27, 25)
BOUNDS = {"Omega_m": (0, 1), "h": (0.01, 1), "Omega_Lambda": (0, 1), "w0": (-3, 1), "wa": (-3, 2)}
FIDUCIAL = {"Omega_m": 0.3, "h": 0.7, "Omega_Lambda": 0.7, "w0": -1.0, "wa": 0.0}
NAMES = {
    "flat": ["Omega_m", "h"],
    "curved": ["Omega_m", "h", "Omega_Lambda"],
    "wcdm": ["Omega_m", "h", "w0"],
    "w0wa": ["Omega_m", "h", "w0", "wa"],
}


def astropy_modulus(point, redshift=REDSHIFT):
    vacuum = point.get("Omega_Lambda", 1 - point["Omega_m"])
    w0, wa = point.get("w0", -1), point.get("wa", 0)
    cosmology = w0waCDM(100 * point["h"], point["Omega_m"], vacuum, w0=w0, wa=wa, Tcmb0=0)
    return cosmology.distmod(redshift).value


def hard_and_random_points(names):
    # Dark energy bends E(z) most sharply just inside the edge at Omega_m = 0.
    edges = {**BOUNDS, "Omega_m": (0, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.99, 1)}
    corners = list(itertools.product(*(edges[name] for name in names)))
    inside = np.random.default_rng(0).uniform(
        *np.array([BOUNDS[n] for n in names]).T, (20, len(names))
    )
    return np.vstack([corners, inside])


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("highest", [0.1, 1.0, 2.27, 10.0])
@pytest.mark.parametrize("name", NAMES)
def test_means_are_within_a_micromagnitude_of_astropy_over_the_prior(name, highest):
    redshift = np.r_[0.001, np.linspace(0.02, 1, 15) * highest]
    points = hard_and_random_points(NAMES[name])
    mean = jax.jit(jax.vmap(models(redshift)[name].mean))
    expected = [astropy_modulus(dict(zip(NAMES[name], p, strict=True)), redshift) for p in points]
    found = mean(dict(zip(NAMES[name], points.T, strict=True)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_derivatives_at_zero_curvature_match_differences_of_astropy(name):
    point = {key: FIDUCIAL[key] for key in NAMES[name]}
    jacobian = jax.jit(jax.jacfwd(models(REDSHIFT)[name].mean))(point)
    for key, value in point.items():
        ahead, behind = (astropy_modulus({**point, key: value + step}) for step in (1e-4, -1e-4))
        np.testing.assert_allclose(jacobian[key], (ahead - behind) / 2e-4, rtol=0, atol=1e-6)


def test_the_flat_jacobian_lies_in_the_span_of_the_curved_one_to_rounding():
    built = models(REDSHIFT)
    flat, curved = (
        jax.jit(jax.jacfwd(built[name].mean))({key: FIDUCIAL[key] for key in NAMES[name]})
        for name in ("flat", "curved")
    )
    along_flatness = curved["Omega_m"] - curved["Omega_Lambda"]
    np.testing.assert_allclose(flat["Omega_m"], along_flatness, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", NAMES)
def test_float32_means_are_good_to_their_rounding(name):
    point = {key: FIDUCIAL[key] + 0.1 for key in NAMES[name]}
    with jax.enable_x64(False):
        found = jax.jit(models(REDSHIFT)[name].mean)(point)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, astropy_modulus(point), rtol=0, atol=1e-5)


def test_the_heliocentric_redshift_replaces_only_the_factor_in_front():
    point = {"Omega_m": 0.3, "h": 0.7}
    found = models(REDSHIFT, heliocentric_redshift=REDSHIFT + 0.01)["flat"].mean(point)
    expected = astropy_modulus(point) + 5 * np.log10((1.01 + REDSHIFT) / (1 + REDSHIFT))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("redshift", "heliocentric", "message"),
    [
        ([0, 1], None, "`redshift` must be above 0"),
        ([1, 1100], None, "`redshift` must be above 0 and at most 10"),
        ([[1]], None, r"`redshift` must have shape \(n,\)"),
        ([1, 2], [1], "`heliocentric_redshift` has 1 entries"),
    ],
)
def test_bad_redshifts_are_refused(redshift, heliocentric, message):
    with pytest.raises(ValueError, match=message):
        models(redshift, heliocentric_redshift=heliocentric)
