"""The Gaussian likelihoods of Cobaya that are known here, as data, a precision and a vector.

They have no common interface, so each is used only if it is seen to give Cobaya's own ln L.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from moped_jax.interop.cobaya.loading import cobaya


class Nuisance(NamedTuple):
    """A parameter whose effect on a vector is known."""

    name: str
    applied: Callable[[Any, Any], Any]
    """From the vector without it, and its value. It works in NumPy and in JAX."""
    typical: float
    """A value at which it has an effect, and at which Cobaya is called when it is applied here."""


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian:
    """ln L = ``constant`` - chi-squared / 2."""

    data: np.ndarray
    precision: np.ndarray
    bare: Callable[[], np.ndarray]
    """The theory vector at Cobaya's latest point, without the nuisance parameter."""
    nuisance: Nuisance | None = None
    constant: float = 0.0

    def vector(self, bare: np.ndarray, inputs: Mapping[str, Any]) -> np.ndarray:
        own = self.nuisance
        return bare if own is None else own.applied(bare, inputs[own.name])

    def remainder(self, log_likelihood: float, vector: np.ndarray) -> float:
        """What Cobaya's ln L has beyond this. It is zero if rounding explains it."""
        residual = self.data - vector
        gap = log_likelihood - self.constant + 0.5 * residual @ self.precision @ residual
        return 0.0 if abs(gap) < 1e-4 + 1e-8 * abs(log_likelihood) < np.inf else gap


def gaussian_of(likelihood: Any) -> Gaussian | None:
    bases = cobaya("likelihoods.base_classes")
    for kind, make in ((bases.BAO, _bao), (bases.SN, _supernovae), (bases.PlanckPlikLite, _plik)):
        if isinstance(likelihood, kind):
            with contextlib.suppress(AttributeError):  # a subclass may hold other things
                return make(likelihood)
    return None


def _bao(own: Any) -> Gaussian | None:
    if any(getattr(own, f"use_grid_{axes}d", False) for axes in (1, 2, 3)):
        return None

    def bare() -> np.ndarray:
        pairs = zip(own.data["z"], own.data["observable"], strict=True)
        return np.hstack([own.theory_fun(*pair) for pair in pairs])

    return Gaussian(np.array(own.data["value"], float), np.atleast_2d(own.invcov), bare)


def _supernovae(own: Any) -> Gaussian | None:
    """Where the absolute magnitude is marginalised, the data are the differences from the first."""
    if own.alphabeta_covmat or own.marginalize or own.twoscriptmfit:
        return None

    def moduli() -> np.ndarray:
        distances = own.provider.get_angular_diameter_distance(own.zcmb)
        values = 25 + 5 * np.log10((1 + own.zhel) * (1 + own.zcmb) * distances)
        return np.where(getattr(own, "is_calibrator", False), getattr(own, "ceph_dist", 0), values)

    precision, constant = own.invcov, 0.0
    if not isinstance(own, cobaya("likelihoods.sn.pantheonplus").PantheonPlus):
        # The older ones marginalise at each call, and keep the normalisation.
        pull, total = precision.sum(1), precision.sum()
        constant = -0.5 * np.log(total / (2 * np.pi))
        precision = precision - (not own.use_abs_mag) * np.outer(pull, pull) / total
    if own.use_abs_mag:
        return Gaussian(own.mag, precision, moduli, Nuisance("Mb", _shifted, -19.3), constant)
    return Gaussian(
        _differences(own.mag), precision[1:, 1:], lambda: _differences(moduli()), None, constant
    )


def _plik(own: Any) -> Gaussian:
    def binned(spectrum: np.ndarray, index: int) -> float:
        within = slice(own.blmin[index], own.blmax[index] + 1)
        return spectrum[within] @ own.weights[within]

    def bare() -> np.ndarray:
        spectra = own.provider.get_Cl(ell_factor=True)
        pairs = zip(("tt", "te", "ee"), own.used_bins, strict=True)
        return np.hstack([[*map(functools.partial(binned, spectra.get(k)), x)] for k, x in pairs])

    return Gaussian(own.X_data, own.invcov, bare, Nuisance(own.calibration_param, _scaled, 1.001))


def _differences(values: np.ndarray) -> np.ndarray:
    return values[1:] - values[0]


def _shifted(vector: Any, magnitude: Any) -> Any:
    return vector + magnitude


def _scaled(vector: Any, calibration: Any) -> Any:
    return vector / calibration**2
