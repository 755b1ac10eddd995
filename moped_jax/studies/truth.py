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

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters, Shape, as_array
from moped_jax.models.layout import Layout
from moped_jax.models.named import AnyModel
from moped_jax.noise import Noise
from moped_jax.priors.entries import as_parameters, distribution_of, is_conditional
from moped_jax.priors.joint import Prior, as_verdict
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
    layout: Layout
    fixed: Parameters | None
    samplers: dict[str, Sampler]
    joint: Snapshot | None = None
    """In place of ``samplers``, where the parameters depend on each other."""

    @property
    def size(self) -> int:
        return self.function.shape[0]

    @property
    def footprint(self) -> int:
        return max(self.size, self.function.footprint)

    def parameters(self, key: Array) -> Parameters:
        if self.fixed is not None:
            return self.fixed
        if self.joint is not None:
            return self.joint(jax.random.bits(key, (2,), jnp.uint32))
        bits = jax.random.key_data(jax.random.split(key, len(self.samplers)))
        return {name: draw(bits[i]) for i, (name, draw) in enumerate(self.samplers.items())}

    def data(self, key: Array, parameters: Parameters) -> Array:
        if self.noise is None:
            return self.function(jax.random.bits(key, (2,), jnp.uint32), parameters)
        return self.function(parameters) + self.noise.sample(key)


def as_truth(
    model: AnyModel, noise: Any, parameters: Mapping[str, Any] | None, key: Array
) -> Truth:
    source = model.simulator(noise)
    if parameters is not None or not model.names:
        given = {} if parameters is None else parameters
        fixed = as_parameters(given, model.entries, "parameters")
        for name, value in model.fixed.items():
            if name in given and not np.array_equal(as_array(given[name], name), value):
                raise ValueError(
                    f"`parameters[{name!r}]` differs from the value that the true model fixes."
                )
        return Truth(*source, fixed, {})
    if model.factor is not None:
        raise ValueError(
            "The true model has a `factor`, whose own data cannot be simulated, so parameters "
            "from its prior would disagree with it. Give a study the true `parameters`, or use a "
            "true model without the factor."
        )
    if is_dependent_prior(model):
        return Truth(*source, None, {}, joint_sampler(model))
    samplers = {
        name: own_sampler(model.prior[name], key)
        or Partial(_through_map, map_for(model.prior[name], name))
        for name in model.names
    }
    return Truth(*source, None, samplers)


def is_dependent_prior(model: AnyModel) -> bool:
    return model.constraint is not None or any(map(is_conditional, model.prior.values()))


def joint_sampler(model: AnyModel) -> Snapshot:
    """From a key's bits to all the free parameters, by their own samplers and by rejection."""
    Prior(model.entries, model.constraint)  # which refuses a constraint that keeps nothing

    def draw(key: Array) -> Parameters:
        values: Parameters = {}
        for name, own in zip(model.names, jax.random.split(key, len(model.names)), strict=True):
            distribution = distribution_of(model.prior[name], name, model.fixed | values)
            values[name] = jnp.asarray(distribution.sample(own), float_type())
        return values

    def rejected(state: tuple[int, Parameters]) -> Any:
        return model.constraint is not None and ~as_verdict(
            model.constraint(model.fixed | state[1])
        )

    def sample(bits: Array) -> Parameters:
        key = jax.random.wrap_key_data(bits, impl="threefry2x32")

        def again(state: tuple[int, Parameters]) -> tuple[int, Parameters]:
            return state[0] + 1, draw(jax.random.fold_in(key, state[0] + 1))

        return jax.lax.while_loop(rejected, again, (0, draw(jax.random.fold_in(key, 0))))[1]

    return Snapshot(sample, np.zeros(2, np.uint32))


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
    """A batch of vectors."""

    def one(index: Array) -> Array:
        parameter_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        return truth.data(noise_key, truth.parameters(parameter_key))

    return bounded_map(one, indices, truth.footprint)
