"""Cobaya inputs that need no download: a quick theory, and made-up files for real likelihoods."""

import numpy as np
import pytest
from scipy import special

cobaya = pytest.importorskip("cobaya")
BAO, SUPERNOVAE = "bao.desi_dr2.desi_bao_all", "sn.union3"
PLIK = "planck_2018_highl_plik.TTTEEE_lite_native"
CALLS = []
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_ELL = np.arange(70)


class Universe(cobaya.Theory):
    params = {"omegam": None, "H0": None, "w": None, "rdrag": {"derived": True}}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **p):
        CALLS.append(p)
        state["point"], state["derived"] = p, {"rdrag": sound_horizon(p)}

    def get_Hubble(self, z, units):
        rate = np.atleast_1d(hubble(self.current_state["point"], z))
        return rate / (299792.458 if units == "1/Mpc" else 1)

    def get_angular_diameter_distance(self, z):
        return distance(self.current_state["point"], np.atleast_1d(z))

    def get_Cl(self, ell_factor):
        return spectra(self.current_state["point"])


def hubble(p, z):
    matter = p["omegam"]
    return p["H0"] * np.sqrt(matter * (1 + z) ** 3 + (1 - matter) * (1 + z) ** (3 + 3 * p["w"]))


def distance(p, z):
    return 299792.458 * z / 2 / (1 + z) * (_WEIGHTS @ (1 / hubble(p, np.outer(1 + _NODES, z / 2))))


def sound_horizon(p):
    return 147 * (p["omegam"] * p["H0"] ** 2 / 1430) ** -0.23


def spectra(p):
    wave = 1000 * p["omegam"] * (2 + np.cos(_ELL * p["H0"] / 700))
    return {"tt": wave, "te": wave * np.sin(_ELL / 9), "ee": wave[::-1]}


def install(folder):
    """With data from omegam = 0.3, H0 = 69 and w = -0.9."""
    true, rng = {"omegam": 0.3, "H0": 69.0, "w": -0.9}, np.random.default_rng(0)
    bao, supernovae, plik = (
        folder / "data" / name for name in ("bao_data", "sn_data", "planck_2018_pliklite_native")
    )
    for own in (bao / "desi_bao_dr2", supernovae / "Union3", plik):
        own.mkdir(parents=True)
    for own in (bao, supernovae, plik):
        (own / "version.dat").write_text("v99")

    def noisy(values, errors):
        covariance = (np.eye(len(values)) + 0.3) * np.outer(errors, errors)
        return rng.multivariate_normal(values, covariance), covariance

    z = np.linspace(0.3, 2.1, 4)
    lengths = np.r_[(1 + z) * distance(true, z), 299792.458 / hubble(true, z)] / sound_horizon(true)
    values, covariance = noisy(lengths, 0.02 * lengths)
    lines = zip(np.r_[z, z], values, np.repeat(["DM_over_rs", "DH_over_rs"], 4), strict=True)
    root = bao / "desi_bao_dr2" / "desi_gaussian_bao_ALL_GCcomb"
    np.savetxt(f"{root}_mean.txt", list(lines), "%s")
    np.savetxt(f"{root}_cov.txt", covariance)

    z, root = np.linspace(0.05, 1.4, 10), supernovae / "Union3"
    values, covariance = noisy(5.7 + 5 * np.log10((1 + z) ** 2 * distance(true, z)), 0.03 + 0 * z)
    np.savetxt(supernovae / "data.txt", np.c_[z, values], header="zcmb mb")
    np.savetxt(supernovae / "covariance.txt", covariance.ravel())
    (root / "full_long.dataset").write_text(
        "data_file = data.txt\nmag_covmat_file = covariance.txt"
    )

    bins = (np.array(list(spectra(true).values())) * 2 * np.pi / (1 + _ELL * (_ELL + 1)))[:, 30:]
    bins = bins.reshape(12, 10).mean(1)
    values, covariance = noisy(bins, 0.01 * bins.max() + 0 * bins)
    arrays = {"data": np.c_[bins, values, bins], "cov_file": covariance, "weights": [0.1] * 40}
    for name, array in (arrays | {"blmin": range(0, 40, 10), "blmax": range(9, 40, 10)}).items():
        np.savetxt(plik / name, array)
    entries = {name: name for name in [*arrays, "blmin", "blmax", "cov_file_binary"]}
    entries |= {"nbintt": 4, "nbinte": 4, "nbinee": 4, "lmax": 69, "bin_lmin_offset": 30}
    (plik / "plik_lite_v22.dataset").write_text(
        "\n".join(map("{} = {}".format, entries, entries.values()))
    )


def as_input(folder, likelihoods=(BAO, SUPERNOVAE), **params):
    own = {
        "omegam": {"prior": {"min": 0.1, "max": 0.6}, "latex": r"\Omega_m"},
        "h": {"prior": {"dist": "norm", "loc": 0.7, "scale": 0.05}, "drop": True},
        "H0": {"value": "lambda h: 100 * h", "latex": "H_0", "min": 0},
        "w": -1,
        "rdrag": {"latex": "r_d"},
    }
    return {
        "theory": {"tests.cobaya_inputs.Universe": None},
        "likelihood": dict(likelihoods)
        if isinstance(likelihoods, dict)
        else dict.fromkeys(likelihoods),
        "params": own | params,
        "packages_path": str(folder),
        "sampler": {"mcmc": None},
    }


def sampled(info, posterior, count=1024):
    """ln Z under Cobaya's own prior, and its means of the derived parameters, from Cobaya alone.

    The posterior only places the quasi-random points of a Student's t.
    """
    from scipy import stats

    from moped_jax.interop.cobaya.loading import quietly

    columns, weights = posterior.columns()
    with quietly():
        model = cobaya.get_model(info)
        points = np.array([columns[name] for name in model.parameterization.sampled_params()])
        root = 1.1 * np.linalg.cholesky(np.cov(points, aweights=weights))
        steps = stats.t.ppf(stats.qmc.Sobol(len(points), rng=0).random(count), 8)
        found = [model.logposterior(x, as_dict=True) for x in points @ weights + steps @ root.T]
    log_weights = [own["logpost"] for own in found] - stats.t.logpdf(steps, 8).sum(1)
    shares = special.softmax(log_weights)
    means = {
        name: shares @ [own["derived"].get(name, 0) for own in found]
        for name in model.derived_params
    }
    return special.logsumexp(log_weights) + np.log(np.diagonal(root).prod() / count), means
