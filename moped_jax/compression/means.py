"""The likelihood of a mean in each view of the data, and what rounding does to it."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.deferred import after
from moped_jax.backend.floats import float_type
from moped_jax.backend.internals import shortcut
from moped_jax.backend.programs.affine import AffineSplit
from moped_jax.backend.programs.shaking import shaken
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.backend.tracers import is_traced
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters
from moped_jax.models.likelihood import Likelihood, WhitenedLikelihood
from moped_jax.models.traced import TracedModel
from moped_jax.noise import Noise
from moped_jax.noise.base import transposed_on_rows
from moped_jax.priors.joint import Prior

_PROBES = 8
_SCANNED = 1024
"""At how many points a folded mean is searched for cancellation."""
_CHECKED = 32
"""At how many of them it is set against the mean itself."""
_SAME = 1e-3
"""Predictions within this many sigma of each other give the same ln Z to about as much."""


class _Mean(WhitenedLikelihood):
    mean: Snapshot
    origin: Array

    @abc.abstractmethod
    def seen(self, change: Array) -> Array:
        """What the view makes of a change in the data."""

    def length(self, change: Array) -> Array:
        """The size of a change in the full data, in sigma."""
        return jnp.linalg.norm(self.seen(change))

    def predict(self, parameters: Parameters) -> Array:
        return self.seen(self.mean(parameters) - self.origin)

    def rounding_shift(self, at: Parameters, near: Parameters, data: Array, seed: Array) -> Array:
        """How far ln L may move between these points, if the mean's last digits move too."""
        if data.dtype == jnp.float64:
            return jnp.zeros(())
        mean = self.mean(at)
        change = shaken(self.mean, seed, near) - mean
        # Against typical noise, whose product with the change is its length, and any misfit.
        length, misfit = self.length(change), data - self.seen(mean - self.origin)
        return jnp.maximum(length, jnp.abs(misfit @ self.seen(change))) + 0.5 * length**2

    @property
    def footprint(self) -> int:
        return max(self.mean.footprint, len(self.origin))


class WhitenedMean(_Mean):
    noise: Noise

    def seen(self, change: Array) -> Array:
        return self.noise.whiten(change)


class ProjectedMean(_Mean):
    weights: Array
    probes: Array | None
    """In float32, weights of random whitened directions: rounding lies mostly off the summaries."""

    def seen(self, change: Array) -> Array:
        return change @ self.weights.T

    def length(self, change: Array) -> Array:
        within = super().length(change)
        if self.probes is None:
            return within
        return jnp.maximum(within, jnp.sqrt(jnp.mean((self.probes @ change) ** 2)))


class FoldedMean(WhitenedLikelihood):
    """The same prediction, with the mean's last affine step multiplied into the weights."""

    plain: ProjectedMean
    matrix: Array
    offset: Array
    is_read: Array
    """Whether each feature reaches the mean."""

    def features(self, parameters: Parameters) -> Array:
        return jnp.where(self.is_read, AffineSplit(self.plain.mean).features(parameters), 0)

    def predict(self, parameters: Parameters) -> Array:
        return self.folded(self.features(parameters))

    def folded(self, features: Array) -> Array:
        return features @ self.matrix.T + self.offset

    def cancellation(self, features: Array) -> Array:
        """The rounding in ``predict``, in sigma. Its terms may cancel more than the mean's own."""
        terms = jnp.abs(self.matrix) @ jnp.abs(features)
        return jnp.finfo(terms.dtype).eps * jnp.linalg.norm(terms)

    def rounding_shift(self, at: Parameters, near: Parameters, data: Array, seed: Array) -> Array:
        shift = self.plain.rounding_shift(at, near, data, seed)
        return jnp.maximum(shift, self.cancellation(self.features(at)))

    def confirmed(self, prior: Prior, positions: Any) -> Likelihood:
        chosen = np.linspace(0, len(positions) - 1, _SCANNED).astype(int)
        spread = np.asarray(positions, float_type())[chosen]
        return self if _agrees(self, prior, spread) else self.plain

    @property
    def footprint(self) -> int:
        return max(AffineSplit(self.plain.mean).footprint, *self.matrix.shape)


def projected_mean(
    model: TracedModel, weights: Array, origin: Array, noise: Noise | None, simulations: int | None
) -> Likelihood:
    """Folded where that saves work and, if there are values to look at, agrees over the prior."""
    probes = None if noise is None or origin.dtype == jnp.float64 else _probes(noise)
    plain = ProjectedMean(simulations, model.function, origin, weights, probes)
    with shortcut("folding a mean's last linear step"):
        if model.rewrite and AffineSplit(model.function).size < len(origin):
            folded = FoldedMean(simulations, plain, *_fold(model.function, weights, origin))
            if is_traced((folded, model.prior)):
                return folded
            draws = np.random.default_rng(0).normal(size=(_SCANNED, model.prior.dimension))
            return folded.confirmed(model.prior, draws)
    return plain


@compiled
def _fold(mean: Snapshot, weights: Array, origin: Array) -> tuple[Array, Array, Array]:
    split = AffineSplit(mean)
    matrix, is_read = split.fold(weights, bounded_map)
    return matrix, weights @ (split.tail(jnp.zeros(split.size)) - origin), is_read


@compiled
def _agrees(folded: FoldedMean, prior: Prior, positions: Array) -> Array:
    plain, eps = folded.plain, jnp.finfo(positions.dtype).eps

    def allowed(prediction: Array, mean: Array) -> Array:
        rounding = 4 * eps * jnp.abs(plain.weights) @ (jnp.abs(mean) + jnp.abs(plain.origin))
        return _SAME + jnp.linalg.norm(rounding) + eps**0.5 * jnp.linalg.norm(prediction)

    def scan(z: Array) -> tuple[Parameters, Array, Array]:
        features = folded.features(parameters := prior(z))
        return parameters, folded.folded(features), folded.cancellation(features)

    def check(pair: tuple[Parameters, Array]) -> Array:
        short = pair[1]
        mean = plain.mean(jax.tree.map(lambda x: after(x, short), pair[0]))
        long = plain.seen(mean - plain.origin)
        close = jnp.linalg.norm(short - long) <= allowed(long, mean)
        return jnp.where(jnp.isfinite(long).all(), close, ~jnp.isfinite(short).all())

    parameters, predictions, lost = bounded_map(
        scan, positions, max(folded.footprint, prior.footprint)
    )
    cancels = lost > jax.vmap(allowed, (0, None))(predictions, plain.origin)
    some = jax.tree.map(lambda x: x[:: _SCANNED // _CHECKED], (parameters, predictions))
    return bounded_map(check, some, plain.footprint).all() & ~cancels.any()


@compiled
def _probes(noise: Noise) -> Array:
    directions = jax.random.rademacher(jax.random.key(0), (_PROBES, noise.size), float_type())
    return jax.lax.stop_gradient(transposed_on_rows(noise.whiten, directions))
