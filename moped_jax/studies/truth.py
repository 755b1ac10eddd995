"""Simulate realisations of the true model. Realisation i depends on the key and on i alone."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial

from moped_jax.compiling import compiled
from moped_jax.compression.views import Projection, View
from moped_jax.data_shapes import Shape, simulated
from moped_jax.maps.choice import transform_for
from moped_jax.maps.originals import bound, sampling
from moped_jax.models import AnyModel, Model, as_parameters
from moped_jax.noise import Noise
from moped_jax.prepared import log_normaliser, prepare, required
from moped_jax.priors import Parameters, Prior
from moped_jax.tracing import Snapshot
from moped_jax.transforms import Transform

Sampler = Callable[[Array], Array]
"""From the bits of a key to draws of one parameter."""


class Truth(eqx.Module):
    function: Snapshot
    """The mean, of the parameters; or a simulator, of a key and the parameters."""
    noise: Noise | None
    """None for a simulator."""
    fixed: Parameters | None
    samplers: dict[str, Sampler]
    data_shape: Shape | None = eqx.field(static=True, default=None)

    @property
    def size(self) -> int:
        return self.function.shape[0]

    def parameters(self, key: Array) -> Parameters:
        if self.fixed is not None:
            return self.fixed
        bits = jax.random.key_data(jax.random.split(key, len(self.samplers)))
        return {name: draw(bits[i]) for i, (name, draw) in enumerate(self.samplers.items())}

    def data(self, key: Array, parameters: Parameters) -> Array:
        if self.noise is None:
            return self.function(jax.random.bits(key, (2,), jnp.uint32), parameters)
        return self.function(parameters) + self.noise.sample(key)


def as_truth(
    model: AnyModel, noise: Noise | None, parameters: Mapping[str, Any] | None, key: Array
) -> Truth:
    fixed, samplers = None, {}
    if parameters is not None or not model.prior:
        fixed = as_parameters({} if parameters is None else parameters, model.prior, "parameters")
    else:
        for name, distribution in model.prior.items():
            samplers[name] = own_sampler(distribution, key) or Partial(
                _through_map, transform_for(distribution, name)
            )
    if isinstance(model, Model):
        return Truth(prepare(model, "truth", required(noise).size).function, noise, fixed, samplers)
    if model.simulate is None:
        raise ValueError("The true model is a LikelihoodModel, so it needs a `simulate` function.")

    def simulator(bits: Array, parameters: Parameters) -> Array:
        return simulated(
            model, jax.random.wrap_key_data(bits, impl="threefry2x32"), parameters
        ).ravel()

    function = Snapshot(simulator, np.zeros(2, np.uint32), Prior(model.prior).template)
    return Truth(function, None, fixed, samplers, model.data_shape)


def own_sampler(distribution: dist.Distribution, key: Array, shape: Shape = ()) -> Sampler | None:
    """NumPyro's, for keys of this kind, or None if it needs TensorFlow Probability and lacks it."""
    bits = jax.random.key_data(key)
    try:
        sampler = bound(sampling(shape, str(jax.random.key_impl(key))), distribution, bits)
        eqx.filter_eval_shape(sampler, bits)
    except ImportError:
        return None
    return sampler


def _through_map(transform: Transform, bits: Array) -> Array:
    if transform.is_weighted:
        raise ValueError(
            "A prior of the true model cannot be sampled without TensorFlow Probability. Install "
            "that, or give the true `parameters`."
        )
    key = jax.random.wrap_key_data(bits[-2:], impl="threefry2x32")
    return transform(jax.random.normal(key, transform.shape))


@compiled
def simulate_data(truth: Truth, key: Array, indices: Any) -> Array:
    """A batch in the shape that a user would pass."""

    def one(index: Array) -> Array:
        parameter_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        return truth.data(noise_key, truth.parameters(parameter_key))

    rows = jax.vmap(one)(indices)
    return rows if truth.data_shape is None else rows.reshape(len(rows), *truth.data_shape)


@compiled
def simulate_observed(
    truth: Truth, views: tuple[View, ...], key: Array, indices: Any
) -> tuple[Parameters, tuple[Array, ...], Array]:
    """The true parameters, what each view sees, and the constant of the first view.

    If the first is a projection, the rest are its leading rows, and no n-vector of noise is drawn:
    the summaries are unit normals, and the discarded chi-squared has a known distribution.
    """
    first = views[0]

    def one(index: Array) -> tuple[Parameters, tuple[Array, ...], Array]:
        parameter_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        parameters = truth.parameters(parameter_key)
        if not isinstance(first, Projection) or truth.noise is None:
            data = truth.data(noise_key, parameters)
            return parameters, tuple(view.observe(data) for view in views), first.constant(data)

        mean = truth.function(parameters)
        summary_key, along_key, across_key = jax.random.split(noise_key, 3)
        used = jnp.any(first.weights, 1)
        summaries = first.observe(mean) + used * jax.random.normal(summary_key, used.shape)
        freedom = truth.size - used.sum()
        along = jnp.sqrt(first.discarded(mean)) + jax.random.normal(along_key)
        across = jax.random.chisquare(across_key, jnp.maximum(freedom - 1, 1))
        discarded = (freedom > 0) * along**2 + (freedom > 1) * across
        observed = tuple(summaries[: len(view.weights)] for view in views)  # type: ignore[attr-defined]
        return parameters, observed, log_normaliser(truth.noise) - 0.5 * discarded

    return jax.vmap(one)(indices)


@compiled
def complete_observed(
    truth: Truth, projection: Any, full: View, key: Array, indices: Any, summaries: Array
) -> tuple[Array, Array]:
    """What the full view sees of realisations with these summaries, and its constant.

    The discarded noise is independent of the summaries, so it may be drawn afterwards.
    """

    def one(index: Array, summaries: Array) -> tuple[Array, Array]:
        parameter_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        data = truth.data(noise_key, truth.parameters(parameter_key))
        data += projection.noise.colour((summaries - projection.observe(data)) @ projection.basis)
        return full.observe(data), full.constant(data)

    return jax.vmap(one)(indices, summaries)
