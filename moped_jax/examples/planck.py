"""Planck 2018's plik-lite band powers, and models of them whose mean is CAMB."""

import functools
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.sparse import csr_array

from moped_jax.base.extras import library
from moped_jax.base.inputs import Parameters, as_count
from moped_jax.emulation.codes.external import external_mean
from moped_jax.examples.downloads import official_files
from moped_jax.models import Model
from moped_jax.readers import read_covariance

CREDIT = (
    "Data: Planck Collaboration (2020, arXiv:1907.12875), as kept in "
    "https://github.com/heatherprince/planck-lite-py"
)
BASE_URL = (
    "https://raw.githubusercontent.com/heatherprince/planck-lite-py/"
    "2c0d0f67e59ce781654cf62dd7fb10757b0e60be/data/planck2018_plik_lite/"
)
_SHA256 = {
    "cl_cmb_plik_v22.dat": "dac0d9d493213e77c940a10a968cf0da3c5730bae60e1356c4cd8bcff96377ff",
    "c_matrix_plik_v22.dat": "ad90378c50bd67841764179c90ae6711fa4317c649966ab2b0712143b31e0a32",
    "blmin.dat": "325b351cbf8f694556bb13e98f285344e8d66811bb8eef18bcdcf1626518719d",
    "blmax.dat": "c28ade0fa5270c7e87ba07bdcb68aef8783b132b352bfaa36c04d17694ab4014",
    "bweight.dat": "8afcbd8bad769e2de96bacd80177e6543f96b2b406e6c2da1fd0d26718c9e415",
}
_BINS = {"TT": 215, "TE": 199, "EE": 199}
_CAMB_COLUMNS = {"TT": 0, "EE": 1, "TE": 3}
_FIRST_MULTIPOLE = 30
_SPARE_MULTIPOLES = 92
"""CAMB computes so many beyond the last bin, which makes 2,600 for all the data."""
_NONLINEAR_LENSING = 500
"""Bins up to this multipole do not need it, and it is most of CAMB's time."""
_PRIOR = {
    "omega_b": (dist.Uniform, 0.019, 0.025),
    "omega_c": (dist.Uniform, 0.09, 0.15),
    "h": (dist.Uniform, 0.6, 0.8),
    "n_s": (dist.Uniform, 0.9, 1.05),
    "ln_A_s": (dist.Uniform, 2.8, 3.3),  # ln(10^10 A_s)
    "tau": (dist.Normal, 0.0544, 0.0073),
    "A_planck": (dist.Normal, 1.0, 0.0025),
}


@dataclass(frozen=True, eq=False)
class Planck:
    """The band powers of TT, then TE, then EE, as C_l in microkelvin squared.

    Its fields are ``band_power``, ``covariance``, ``spectrum``, ``multipole`` and ``binning``.
    """

    band_power: np.ndarray
    covariance: np.ndarray
    spectrum: np.ndarray  # "TT", "TE" or "EE"
    multipole: np.ndarray  # in the middle of the bin
    binning: np.ndarray  # from a spectrum that starts at l = 0 to each band power


def load(
    folder: str | os.PathLike[str] | None = None, *, download: bool = False, lmax: int = 2508
) -> Planck:
    """Read the five files, each checked against its SHA-256.

    Args:
        folder: Where they are. By default, pooch's cache.
        download: Whether to fetch files that are not there (3 MB). Nothing else uses the network.
        lmax: Only bins that end at or below this multipole are kept. There are 613 in all.
    """
    table, matrix, *bins = official_files("plik-lite", BASE_URL, _SHA256, folder, download)
    multipole, band_power, _ = np.loadtxt(table).T
    first, last, weight = map(np.loadtxt, bins)
    index = np.concatenate([np.arange(count) for count in _BINS.values()])
    keep = last[index] + _FIRST_MULTIPOLE <= as_count(lmax, "lmax", 40)
    first, last = first[index][keep, None], last[index][keep, None]
    place = np.arange(int(last.max()) + 1)
    binning = np.where((first <= place) & (place <= last), weight[place], 0)
    return Planck(
        band_power[keep],
        read_covariance(matrix)[np.ix_(keep, keep)],
        np.repeat(list(_BINS), list(_BINS.values()))[keep],
        multipole[keep],
        np.pad(binning, ((0, 0), (_FIRST_MULTIPOLE, 0))),
    )


def models(data: Planck, **options: Any) -> dict[str, Model]:
    """The models "lcdm" and "a_lens", which share their calls of CAMB.

    Both have omega_b, omega_c, h, n_s, ln_A_s, tau and the calibration A_planck, which is applied
    in JAX and so costs no calls. The second frees the lensing amplitude, A_lens ~ U(0, 2).
    ``options`` are those of ``external_mean``, such as ``workers`` and ``cache``.
    """
    library("camb", "A Planck model")
    columns = np.array([_CAMB_COLUMNS[name] for name in data.spectrum])
    function = functools.partial(_band_powers, csr_array(data.binning), columns)
    camb = external_mean(function, len(columns), **options)

    def mean(parameters: Parameters) -> Array:
        cosmology = {name: x for name, x in parameters.items() if name != "A_planck"}
        return camb(cosmology) / parameters["A_planck"] ** 2

    prior = {name: kind(*arguments) for name, (kind, *arguments) in _PRIOR.items()}
    return {
        "lcdm": Model(mean, prior | {"A_lens": 1.0}),
        "a_lens": Model(mean, prior | {"A_lens": dist.Uniform(0, 2)}),
    }


def _band_powers(binning: Any, columns: np.ndarray, p: dict[str, float]) -> np.ndarray:
    import camb

    last = binning.shape[1] - 1
    settings = camb.set_params(
        ombh2=p["omega_b"],
        omch2=p["omega_c"],
        H0=100 * p["h"],
        ns=p["n_s"],
        As=1e-10 * np.exp(p["ln_A_s"]),
        tau=p["tau"],
        Alens=p["A_lens"],
        mnu=0.06,
        lmax=last + _SPARE_MULTIPOLES,
        lens_potential_accuracy=int(last > _NONLINEAR_LENSING),
    )
    spectra = camb.get_results(settings).get_lensed_scalar_cls(last, "muK", raw_cl=True)
    return (binning @ spectra)[np.arange(len(columns)), columns]
