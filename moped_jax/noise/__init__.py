"""Kinds of noise, one a file, behind the interface in ``base``."""

from moped_jax.noise.base import Noise
from moped_jax.noise.dense import DenseNoise
from moped_jax.noise.diagonal import DiagonalNoise

__all__ = ["DenseNoise", "DiagonalNoise", "Noise"]
