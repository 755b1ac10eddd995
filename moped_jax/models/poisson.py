"""Poisson counts, with their Fisher matrix and their simulator."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.tree_util import Partial

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.base.inputs import Parameters, as_pytree
from moped_jax.models.layout import Layout, arrays_by_name, by_name
from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.parametrised import OfParameters
from moped_jax.models.ready_made import Static, shape_returned, unless_vector
from moped_jax.priors.entries import as_entries, free_among


def poisson_model(
    mean: OfParameters,
    prior: Mapping[str, Any],
    fiducial: Mapping[str, Any] | None = None,
    *,
    constraint: OfParameters | None = None,
    derived: Mapping[str, OfParameters] | None = None,
    factor: OfParameters | None = None,
    data_shape: Any = None,
) -> LikelihoodModel:
    """Independent Poisson counts, whose expected values are ``mean(parameters)``.

    A count where none is expected makes the likelihood zero. Where an expected value or a count is
    negative, it is NaN. The other arguments are those of ``LikelihoodModel``.

    Examples:
        >>> model = mj.poisson_model(lambda p: p["rate"] * np.ones(3), {"rate": dist.Uniform(0, 9)})
        >>> print(f"{model.log_likelihood({'rate': 2.0}, np.array([1, 0, 3])):.2f}")
        -5.02
    """
    mean, entries = as_pytree(mean, "mean"), as_entries(prior)
    return LikelihoodModel(
        Partial(poisson_log_likelihood, mean),
        prior,
        fiducial,
        constraint=constraint,
        derived=derived,
        factor=factor,
        fisher=Partial(_poisson_fisher, mean, Static(free_among(entries))),
        simulate=Partial(_poisson_simulate, mean),
        data_shape=unless_vector(shape_returned(mean, entries))
        if data_shape is None
        else data_shape,
    )._with(expected=Partial(poisson_expected, mean))


def poisson_expected(
    mean: OfParameters, parameters: Parameters, layout: Layout
) -> tuple[Array, None]:
    return layout.flat(mean(parameters), "`mean`"), None


def _flat(value: Any) -> Array:
    return jnp.concatenate([jnp.ravel(jnp.asarray(x)) for x in by_name(value).values()])


@own_arithmetic()
def poisson_log_likelihood(mean: OfParameters, parameters: Parameters, data: Any) -> Array:
    layout = Layout.of(arrays_by_name(data))
    expected = layout.flat(mean(parameters), "`mean`", "one expected value for each count")
    counts = layout.flat(data, "`data`")
    # A tiny mean is scaled up, or the second derivative of its logarithm would overflow.
    small = float(jnp.finfo(counts.dtype).tiny) ** 0.5
    positive = jnp.where(is_zero := expected == 0, 1, expected)
    scaled = positive * jnp.where(positive < small, 1 / small, 1)
    log_scale = jnp.where(positive < small, math.log(small), 0)
    if counts.dtype == jnp.float64:  # over a batch, this form is a matrix product
        value = counts @ (jnp.log(scaled) + log_scale) - expected.sum() - gammaln(counts + 1).sum()
    else:  # terms of order one, as float32 cannot cancel large ones
        seen = jnp.maximum(counts, 1)
        stirling = -0.5 * jnp.log(2 * math.pi * seen) - 1 / (12 * seen)
        saturated = counts * jnp.log(seen) - counts - gammaln(counts + 1)
        deviance = counts * (jnp.log(scaled / seen) + log_scale) - (expected - counts)
        value = jnp.sum(deviance + jnp.where(counts > 30, stirling, saturated))
    is_impossible = (counts > 0).astype(jnp.float32) @ is_zero.astype(jnp.float32) > 0
    value = jnp.where(is_impossible, -jnp.inf, value)
    return jnp.where(jnp.any(expected < 0) | jnp.any(counts < 0), jnp.nan, value)


@own_arithmetic()
def _poisson_fisher(mean: OfParameters, names: Static, parameters: Parameters) -> Array:
    expected, slopes = value_and_slopes(lambda p: _flat(mean(p)), parameters, names)
    return jnp.matmul(jnp.where(slopes == 0, 0, slopes / expected), slopes.T, precision="highest")


@own_arithmetic()
def _poisson_simulate(mean: OfParameters, key: Array, parameters: Parameters) -> Any:
    means = {name: jnp.asarray(x, float) for name, x in by_name(mean(parameters)).items()}
    expected = _flat(means)
    counts = jnp.where(expected >= 0, jax.random.poisson(key, expected), jnp.nan)
    return Layout.of(means).shaped(counts.astype(float))
