"""Stationary noise of an evenly sampled series, from its power spectrum."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.base.inputs import as_array, as_count
from moped_jax.noise.base import Noise
from moped_jax.noise.checks import as_positive_vector, check_range
from moped_jax.noise.given_units import keep_unit


class StationaryNoise(Noise):
    """Gaussian noise of ``size`` evenly spaced points, taken to be **periodic**.

    ``power[k]`` is the expectation of ``abs(numpy.fft.rfft(x)[k]) ** 2 / size``, one value for
    each of ``numpy.fft.rfftfreq(size)``. So white noise has ``power`` equal to its variance, and a
    one-sided spectral density S at spacing dt has ``power = S / (2 * dt)``.

    The covariance is circulant: the last point is as correlated with the first as any neighbours
    are. For a series that is not periodic this is Whittle's approximation, which is good only when
    the series is much longer than the correlation time.
    """

    amplitude: Array  # the square root of the power
    length: int = eqx.field(static=True)

    def __init__(self, power: Any, size: int) -> None:
        self.length = as_count(size, "size")
        amplitude = as_positive_vector(keep_unit(self, power, "power"), "power") ** 0.5
        if len(amplitude) != self.length // 2 + 1:
            raise ValueError(
                f"`power` has {len(amplitude)} values, but {self.length} points have "
                f"{self.length // 2 + 1} frequencies. Give it at numpy.fft.rfftfreq(size)."
            )
        check_range(amplitude, "power")
        self.amplitude = as_array(amplitude, "power")

    @property
    def size(self) -> int:
        return self.length

    @own_arithmetic()
    def whiten(self, vector: Array) -> Array:
        return jnp.fft.irfft(jnp.fft.rfft(vector) * (1 / self.amplitude), self.length)

    @own_arithmetic()
    def colour(self, vector: Array) -> Array:
        return jnp.fft.irfft(jnp.fft.rfft(vector) * self.amplitude, self.length)

    def log_determinant(self) -> Array:
        logs = 2 * jnp.log(self.amplitude)
        # Every frequency but zero and the Nyquist frequency has a negative twin.
        return logs.sum() + logs[1 : (self.length + 1) // 2].sum()
