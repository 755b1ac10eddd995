"""Models in plain NumPy with known evidences, for codes that are judged by their calls."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import integrate

import moped_jax as mj
from benchmarks.gauntlet.problem import uniform
from benchmarks.harness import ROOT
from moped_jax.examples import pantheon

DATA = ROOT.parent / "shared" / "data"
_BOUNDS = {"Omega_m": (0, 1), "h": (0, 1), "Omega_Lambda": (0, 1), "w0": (-3, 1), "wa": (-3, 2)}
_COSMOLOGIES = {  # the further parameters, and ln Z by quadrature
    "curved": (["Omega_Lambda"], 835.6433),
    "wcdm": (["w0"], 834.4356),
    "w0wa": (["w0", "wa"], 833.9285),
}


@dataclasses.dataclass(frozen=True)
class SlowProblem:
    function: Callable
    bounds: dict
    data: np.ndarray
    covariance: np.ndarray
    log_evidence: float

    @functools.cached_property
    def noise(self):
        return mj.DenseNoise(self.covariance)

    def model(self):
        mean = mj.external_mean(self.function, len(self.data))
        return mj.Model(mean, uniform(self.bounds, list(self.bounds.values())))


def distance_moduli(redshift, p):
    matter, w0, wa = p["Omega_m"], p.get("w0", -1), p.get("wa", 0)
    vacuum = p.get("Omega_Lambda", 1 - matter)
    curvature, z = 1 - matter - vacuum, np.linspace(0, redshift.max(), 2001)
    dark = vacuum * (1 + z) ** (3 * (1 + w0 + wa)) * np.exp(-3 * wa * z / (1 + z))
    inverse = (matter * (1 + z) ** 3 + curvature * (1 + z) ** 2 + dark) ** -0.5
    mean_inverse = np.append(1, integrate.cumulative_trapezoid(inverse, z) / z[1:])
    radius = redshift * np.interp(redshift, z, mean_inverse)
    radius = radius * np.sinc(np.sqrt(-curvature + 0j) * radius / np.pi).real
    return 25 + 5 * np.log10(2997.92458 / p["h"] * (1 + redshift) * radius)


@functools.cache
def _pantheon():
    own = pantheon.load(DATA / "pantheon_plus")
    return own, functools.partial(distance_moduli, own.redshift)


def supernovae(name):
    (own, function), (further, log_evidence) = _pantheon(), _COSMOLOGIES[name]
    bounds = {label: _BOUNDS[label] for label in ("Omega_m", "h", *further)}
    return SlowProblem(function, bounds, own.distance_modulus, own.covariance, log_evidence)
