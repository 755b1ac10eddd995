"""Kinds of noise, one a file, behind the interface in ``base``."""

from moped_jax.noise.base import Noise
from moped_jax.noise.block import BlockNoise
from moped_jax.noise.dense import DenseNoise
from moped_jax.noise.diagonal import DiagonalNoise
from moped_jax.noise.estimated import EstimatedNoise
from moped_jax.noise.low_rank import LowRankNoise
from moped_jax.noise.precision import PrecisionNoise
from moped_jax.noise.stationary import StationaryNoise

__all__ = [
    "BlockNoise",
    "DenseNoise",
    "DiagonalNoise",
    "EstimatedNoise",
    "LowRankNoise",
    "Noise",
    "PrecisionNoise",
    "StationaryNoise",
]
