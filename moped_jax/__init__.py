"""Bayesian model comparison on extremely compressed data."""

from moped_jax import moved, plots  # noqa: F401
from moped_jax.analysis.combinations import combinations
from moped_jax.analysis.result import Tension
from moped_jax.analysis.tension import tension
from moped_jax.backend.disk_cache import keep_compilations
from moped_jax.base.inputs import ReliabilityWarning
from moped_jax.base.memory import set_memory_budget
from moped_jax.comparison.checking.compression_check import CompressionCheck
from moped_jax.comparison.compare import check_compression, compare
from moped_jax.comparison.fiducials import fit_fiducial
from moped_jax.comparison.result import Comparison, load
from moped_jax.compression.linear import Compression
from moped_jax.compression.moped import moped
from moped_jax.compression.score import ScoreCompression, score
from moped_jax.core.catalogues.catalogue import Catalogue
from moped_jax.core.evidence import evidence
from moped_jax.emulation.codes.external import external_mean
from moped_jax.emulation.emulate import emulate
from moped_jax.engine.target import Evidence, Target
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.closed_form import Linear
from moped_jax.integrators.importance import Importance
from moped_jax.integrators.laplace import Laplace
from moped_jax.integrators.nested import Nested
from moped_jax.integrators.numpyro_nested import NumPyroNested
from moped_jax.integrators.smc import SMC
from moped_jax.interop.cobaya.conversion import from_cobaya
from moped_jax.interop.exports import to_anesthetic, to_arviz, to_getdist
from moped_jax.interop.numpyro_models import from_numpyro
from moped_jax.interop.samplers import CompressedNormal, sampler_functions
from moped_jax.models import LikelihoodModel, Model
from moped_jax.models.gaussian import gaussian_model
from moped_jax.models.poisson import poisson_model
from moped_jax.noise import (
    BlockNoise,
    DenseNoise,
    DiagonalNoise,
    EstimatedNoise,
    LowRankNoise,
    Noise,
    PrecisionNoise,
    StationaryNoise,
)
from moped_jax.posterior import Posterior
from moped_jax.readers import read_covariance, read_table
from moped_jax.status import Status
from moped_jax.studies.result import Study
from moped_jax.studies.study import study

__version__ = "0.3.0"

__all__ = [
    "SMC",
    "BlockNoise",
    "Catalogue",
    "Comparison",
    "CompressedNormal",
    "Compression",
    "CompressionCheck",
    "DenseNoise",
    "DiagonalNoise",
    "EstimatedNoise",
    "Evidence",
    "Importance",
    "Integrator",
    "Laplace",
    "LikelihoodModel",
    "Linear",
    "LowRankNoise",
    "Model",
    "Nested",
    "Noise",
    "NumPyroNested",
    "Posterior",
    "PrecisionNoise",
    "ReliabilityWarning",
    "ScoreCompression",
    "StationaryNoise",
    "Status",
    "Study",
    "Target",
    "Tension",
    "check_compression",
    "combinations",
    "compare",
    "emulate",
    "evidence",
    "external_mean",
    "fit_fiducial",
    "from_cobaya",
    "from_numpyro",
    "gaussian_model",
    "keep_compilations",
    "load",
    "moped",
    "plots",
    "poisson_model",
    "read_covariance",
    "read_table",
    "sampler_functions",
    "score",
    "set_memory_budget",
    "study",
    "tension",
    "to_anesthetic",
    "to_arviz",
    "to_getdist",
]
