"""The interface that every kind of compression implements."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
from jax import Array
from jaxtyping import Float

from moped_jax.compression.views import View
from moped_jax.models.layout import Layout, as_rows
from moped_jax.models.named import AnyModel
from moped_jax.noise.base import Noise


class BaseCompression(eqx.Module):
    """What the user holds. The library integrates in its ``view``."""

    needs_means: ClassVar[bool]
    """Whether it is for means with Gaussian noise. If not, models reach it as likelihoods."""

    @property
    @abc.abstractmethod
    def view(self) -> View: ...

    @abc.abstractmethod
    def __call__(self, data: Any) -> Float[Array, "*batch k"]:
        """The summaries of data ``(..., n)``."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of summaries, k."""

    @property
    @abc.abstractmethod
    def layout(self) -> Layout:
        """The form of the data that it takes."""

    @property
    def points(self) -> int:
        """The number of real values in those data, n."""
        return self.layout.size

    def rows(self, data: Any) -> Float[Array, "*batch n"]:
        return as_rows(data, self.layout)

    @abc.abstractmethod
    def adapted(self, models: Mapping[str, AnyModel], noise: Noise | None) -> "BaseCompression":
        """The same compression for these models and this noise, which may have changed since."""

    def log_scale(self) -> float:
        """What turns an integral in its view into ``log_evidence_compressed``."""
        return 0.0
