"""The interface that every kind of noise implements."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from moped_jax.base.inputs import Shape, as_key
from moped_jax.base.memory import check_room


class Noise(eqx.Module):
    """Zero-mean noise with covariance C = L L^T, for any square factor L.

    A subclass gives ``size``, ``whiten``, ``colour`` and ``log_determinant``. The two maps take
    one vector of shape ``(n,)`` and must be linear JAX functions: the library batches and
    transposes them itself.
    """

    __slots__ = ("_given_units",)  # see `given_units`; whatever is in __dict__ shapes the pytree

    def __setstate__(self, state: Any) -> None:
        # A copy or a pickle would set the slot by assignment, which a frozen module refuses.
        for attributes in state if isinstance(state, tuple) else (state,):
            for name, value in (attributes or {}).items():
                object.__setattr__(self, name, value)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of data points, n."""

    @abc.abstractmethod
    def whiten(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """L^-1 v: turns this noise into independent unit normals."""

    @abc.abstractmethod
    def colour(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """L v: turns independent unit normals into this noise."""

    @abc.abstractmethod
    def log_determinant(self) -> Float[Array, ""]:
        """ln |C|."""

    @property
    def image_shape(self) -> Shape | None:
        """The shape of the data, if it was given in one that is no vector."""
        return None

    @property
    def simulations(self) -> int | None:
        """The number of simulations behind a Sellentin-Heavens likelihood; None for a Gaussian."""
        return None

    @property
    def spare_simulations(self) -> float:
        """N - n for a covariance from N simulations, and infinity for one that is known."""
        return math.inf

    def for_one_data_set(self) -> "Noise":
        """With the checks that were put off, in case it was meant for a catalogue's objects."""
        return self

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Float[Array, "*shape n"]:
        """Draw Gaussian realisations, of shape ``(*shape, n)``."""
        check_room(2 * math.prod(map(int, shape)) * self.size, f"`shape` is {shape}")
        return on_rows(self.colour, jax.random.normal(as_key(key), (*shape, self.size)))


def on_rows(linear_map: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a map of vectors along the last axis of ``(..., n)``."""
    return jax.vmap(linear_map)(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape)


def transposed_on_rows(linear_map: Callable[[Array], Array], rows: Array) -> Array:
    """Apply the transpose of a square linear map along the last axis of ``(..., n)``."""
    _, pull_back = jax.vjp(lambda x: on_rows(linear_map, x), jnp.zeros_like(rows))
    return pull_back(rows)[0]


def as_noise(noise: Any) -> Noise:
    if not isinstance(noise, Noise):
        got = "none was given" if noise is None else f"got {type(noise).__name__}"
        raise TypeError(
            "A Model needs `noise`, such as DenseNoise(covariance) or DiagonalNoise(sigma=...); "
            f"{got}."
        )
    return noise.for_one_data_set()
