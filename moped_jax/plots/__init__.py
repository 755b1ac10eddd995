"""Figures for a paper. They belong to no window: call ``savefig``, or show them in a notebook."""

from moped_jax.plots.compression import compression_check, weights
from moped_jax.plots.contours import posteriors
from moped_jax.plots.fits import fit
from moped_jax.plots.histograms import sampling_distributions
from moped_jax.plots.maps import model_map
from moped_jax.plots.sensitivity import prior_sensitivity

__all__ = [
    "compression_check",
    "fit",
    "model_map",
    "posteriors",
    "prior_sensitivity",
    "sampling_distributions",
    "weights",
]
