"""Simulate realisations of the true model. Realisation i depends on the key and on i alone."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import Shape
from moped_jax.models.model import AnyModel, as_parameters
from moped_jax.noise import Noise
from moped_jax.priors.joint import Parameters
from moped_jax.priors.maps.base import PriorMap
from moped_jax.priors.maps.building import map_for
from moped_jax.priors.maps.calling import bound, sampling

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
                _through_map, map_for(distribution, name)
            )
    return Truth(*model.simulator(noise), fixed, samplers, model.data_shape)


def own_sampler(distribution: dist.Distribution, key: Array, shape: Shape = ()) -> Sampler | None:
    """NumPyro's, for keys of this kind, or None if it needs TensorFlow Probability and lacks it."""
    bits = jax.random.key_data(key)
    try:
        sampler = bound(sampling(shape, str(jax.random.key_impl(key))), distribution, bits)
        eqx.filter_eval_shape(sampler, bits)
    except ImportError:
        return None
    return sampler


def _through_map(prior_map: PriorMap, bits: Array) -> Array:
    if prior_map.is_weighted:
        raise ValueError(
            "A prior of the true model cannot be sampled without TensorFlow Probability. Install "
            "that, or give the true `parameters`."
        )
    key = jax.random.wrap_key_data(bits[-2:], impl="threefry2x32")
    return prior_map(jax.random.normal(key, prior_map.shape))


@compiled
def simulate_data(truth: Truth, key: Array, indices: Any) -> Array:
    """A batch in the shape that a user would pass."""

    def one(index: Array) -> Array:
        parameter_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        return truth.data(noise_key, truth.parameters(parameter_key))

    rows = jax.vmap(one)(indices)
    return rows if truth.data_shape is None else rows.reshape(len(rows), *truth.data_shape)
