"""A linear compression: its summaries, the paper's coefficients, and what can be done with it."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.compiling import compiled
from moped_jax.base.archive import write_archive
from moped_jax.base.chunks import over_rows
from moped_jax.base.inputs import named
from moped_jax.compression.base import BaseCompression
from moped_jax.compression.storage import Metadata, packed
from moped_jax.compression.views import Projection
from moped_jax.models.layout import Layout, as_rows
from moped_jax.models.likelihood import whitened_log_normaliser
from moped_jax.models.named import AnyModel
from moped_jax.noise import EstimatedNoise, Noise
from moped_jax.noise.base import on_rows, transposed_on_rows


class Compression(BaseCompression):
    """Made by ``moped``. Called on data ``(..., n)``, it gives summaries ``(..., k)``.

    The summaries, y, have unit covariance: they are the Gram-Schmidt form of Heavens, Jimenez &
    Lahav (2000). The paper's coefficients are the linear map Y = y @ ``loading`` + ``offset``.
    """

    projection: Projection
    loading: Any
    offset: Any
    responses: dict[str, Any]
    """For each model, the derivatives of the summaries in its parameters: ``(k, p)``."""
    labels: tuple[str, ...] = eqx.field(static=True)
    """What each coefficient is: ``"model: parameter"``, or a direction that was added."""
    observed: Any = None
    """The summaries of one data set, if ``with_data`` attached it."""
    constant: Any = None
    """What puts the evidences of ``observed`` on the scale of the full data."""
    metadata: Metadata = eqx.field(static=True, default_factory=Metadata)
    """The text and arrays that were given to ``save``."""
    simulated: bool = eqx.field(static=True, default=False)
    """Whether the covariance of the summaries came from ``with_simulations``."""
    form: Layout | None = eqx.field(static=True, default=None)
    needs_means: ClassVar[bool] = True

    def __call__(self, data: Any) -> Float[Array, "*batch k"]:
        return over_rows(self.projection.observe, self.rows(data))

    def rows(self, data: Any) -> Float[Array, "*batch n"]:
        return as_rows(data, self.layout, self.projection.noise)

    def __repr__(self) -> str:
        return f"Compression({self.points} points to {self.size}: {list(self.labels)})"

    @property
    def size(self) -> int:
        """The number of summaries, k."""
        return len(self.labels)

    @property
    def layout(self) -> Layout:
        return self.form or Layout.vector(self.weights.shape[1])

    @property
    def view(self) -> Projection:
        return self.projection

    @property
    def weights(self) -> Float[Array, "k n"]:
        """The Gram-Schmidt weight vectors, ``(k, n)``, starting from the largest model's."""
        return self.projection.weights

    @own_arithmetic()
    def coefficients(self, data: Any = None) -> Float[Array, "*batch k"]:
        """The paper's Y, for these data or for those attached."""
        if data is None and self.observed is None:
            raise ValueError("This compression carries no data. Pass `data`.")
        summaries = self.observed if data is None else self(data)
        return jnp.matmul(summaries, self.loading, precision="highest") + self.offset

    @property
    def coefficient_covariance(self) -> Float[Array, "k k"]:
        """The paper's Lambda."""
        return jnp.matmul(self.loading.T, self.loading, precision="highest")

    def fisher_matrix(self, name: str = "model") -> Float[Array, "p p"]:
        """A model's Fisher matrix at its fiducial, in the order of its prior."""
        response = named(self.responses, name)
        return jnp.matmul(response.T, response, precision="highest")

    def with_data(self, data: Any) -> "Compression":
        """Attach one data set, so that ``compare`` needs neither it nor the noise again."""
        if (data := self.rows(data)).ndim != 1:
            raise ValueError(
                f"`data` is a batch of shape {data.shape[:-1]}, but must be one data set."
            )
        known = self.projection.noise is not None
        constant = over_rows(self.projection.constant, data) if known else None
        return dataclasses.replace(
            self, observed=over_rows(self.projection.observe, data), constant=constant
        )

    def with_simulations(
        self,
        simulations: Any,
        *,
        likelihood: Literal["sellentin-heavens", "hartlap"] = "sellentin-heavens",
    ) -> "Compression":
        """Keep these directions, but take the summaries' covariance from simulations ``(N, n)``.

        N need only exceed k, however large n is. The full data then have no known covariance,
        so evidences are those of the summaries alone; Bayes factors keep their meaning.
        """
        estimate = EstimatedNoise(self(simulations), likelihood=likelihood)
        root = on_rows(estimate.colour, jnp.eye(self.size)).T
        weights = solve_triangular(root, self.weights, lower=True)
        projection = Projection(weights, self.projection.origin, simulations=estimate.simulations)
        return dataclasses.replace(_rescaled(self, projection, root), simulated=True)

    def save(self, path: str | os.PathLike, *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write one file, atomically, for ``load``. ``metadata`` may hold text and arrays."""
        write_archive(path, "compression", *packed(self, {**self.metadata, **(metadata or {})}))

    def adapted(self, models: Mapping[str, AnyModel], noise: Noise | None) -> "Compression":
        """The same directions, with unit covariance under this noise, which may be another."""
        if noise is None or noise is self.projection.noise:
            return self
        if self.simulated:
            raise ValueError(
                "This compression takes its covariance from simulations, so `noise` would be "
                "ignored. Leave it out."
            )
        if noise.size != self.points or noise.simulations is not None:
            raise ValueError(
                f"`noise` must be Gaussian and describe the {self.points} points "
                f"that the compression was made for; it describes {noise.size}."
            )
        projection, root = _reproject(self.weights, self.projection.origin, noise)
        return _rescaled(self, dataclasses.replace(projection, noise=noise), root)

    def log_scale(self) -> float:
        """From the integral of exp(-chi^2 / 2) over the summaries to the paper's ln Z(Y)."""
        normaliser = whitened_log_normaliser(self.size, self.projection.simulations)
        return normaliser - np.linalg.slogdet(np.asarray(self.loading, float))[1]


@compiled
def _reproject(weights: Array, origin: Array, noise: Noise) -> tuple[Projection, Array]:
    rows = transposed_on_rows(noise.colour, weights)
    root = jnp.linalg.cholesky(rows @ rows.T + jnp.diag(~jnp.any(weights, 1)))
    weights, basis = (solve_triangular(root, x, lower=True) for x in (weights, rows))
    return Projection(weights, origin, basis), root


def _rescaled(compression: Compression, projection: Projection, root: Array) -> Compression:
    """For new summaries that are the old ones divided by ``root``. Y stays as it is."""
    return dataclasses.replace(
        compression,
        projection=projection,
        loading=root.T @ compression.loading,
        responses={
            name: solve_triangular(root, response, lower=True)
            for name, response in compression.responses.items()
        },
        observed=None,
        constant=None,
    )


def extended(compression: Compression, directions: np.ndarray, label: str) -> Compression:
    """Add whitened directions, after making them orthonormal to the basis and to each other."""
    old = compression.projection
    assert old.noise is not None
    basis = np.asarray(old.basis, float)
    for direction in directions:
        for _ in range(2):
            direction = direction - (basis @ direction) @ basis
            direction = direction / np.linalg.norm(direction)
        basis = np.concatenate([basis, direction[None]])
    basis = basis.astype(old.origin.dtype)
    size, count = compression.size, len(directions)
    added = to_weights(old.noise, padded_rows(basis[size:]))
    weights = np.concatenate([old.weights, np.asarray(added)[:count]])
    loading = np.eye(size + count, dtype=basis.dtype)
    loading[:size, :size] = compression.loading
    return dataclasses.replace(
        compression,
        projection=Projection(
            jax.device_put(weights), old.origin, jax.device_put(basis), old.noise
        ),
        loading=loading,
        offset=np.pad(compression.offset, (0, count)),
        responses={k: np.pad(v, ((0, count), (0, 0))) for k, v in compression.responses.items()},
        labels=compression.labels + (label,) * count,
        observed=None,
        constant=None,
    )


def padded(projection: Projection) -> Projection:
    """With rows of zeros up to a power of two, so that a few more summaries compile nothing."""
    weights, basis = (padded_rows(np.asarray(x)) for x in (projection.weights, projection.basis))
    return dataclasses.replace(projection, weights=weights, basis=basis)


def padded_rows(rows: np.ndarray) -> Array:
    size = max(8, 2 ** (len(rows) - 1).bit_length())
    return jax.device_put(np.pad(rows, ((0, size - len(rows)), (0, 0))))


@compiled
def to_weights(noise: Noise, basis: Array) -> Array:
    return transposed_on_rows(noise.whiten, basis)
