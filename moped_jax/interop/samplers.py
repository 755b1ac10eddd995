"""The likelihoods, for other samplers: as a NumPyro distribution, and as plain functions."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri
from numpyro.distributions import constraints

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.compression.base import BaseCompression
from moped_jax.compression.expansion import Scores
from moped_jax.compression.linear import Compression
from moped_jax.compression.score import ScoreCompression
from moped_jax.core.evidence import one_target
from moped_jax.interop.portable import Made, portable
from moped_jax.models.likelihood import (
    whitened_log_density,
    whitened_log_normaliser,
    zero_where_invalid,
)
from moped_jax.models.named import AnyModel
from moped_jax.noise import Noise
from moped_jax.priors.checks import check_one_to_one, log_density
from moped_jax.priors.entries import distributions_at


class CompressedNormal(dist.Distribution):
    """The distribution of a compression's summaries, given the full ``mean`` of shape ``(..., n)``.

    Use it as ``numpyro.sample("y", CompressedNormal(mean, compression), obs=compression(data))``.
    It is a Student distribution where the compression has the Sellentin-Heavens likelihood.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"loc": constraints.real_vector}
    support = constraints.real_vector
    pytree_aux_fields = ("simulations",)

    def __init__(self, mean: Any, compression: Compression, *, validate_args: bool | None = None):
        if not isinstance(compression, Compression):
            raise TypeError("`compression` must be what `moped` or `load` returned.")
        self.loc = compression(mean)
        self.simulations = compression.projection.simulations
        super().__init__(self.loc.shape[:-1], self.loc.shape[-1:], validate_args=validate_args)

    @own_arithmetic()
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        size = self.event_shape[0]
        if jnp.shape(value)[-1:] != (size,):
            raise ValueError(
                f"The observation has shape {jnp.shape(value)}, but must be the {size} summaries: "
                "pass obs=compression(data)."
            )
        density = whitened_log_density(jnp.sum((value - self.loc) ** 2, -1), self.simulations)
        return density + whitened_log_normaliser(size, self.simulations)

    @own_arithmetic()
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        identity = jnp.eye(self.event_shape[0])
        if self.simulations is None:
            return dist.MultivariateNormal(self.loc, scale_tril=identity).sample(key, sample_shape)
        freedom = self.simulations - len(identity)
        scale = identity * ((self.simulations - 1) / freedom) ** 0.5
        return dist.MultivariateStudentT(freedom, self.loc, scale).sample(key, sample_shape)

    @property
    def mean(self) -> Array:
        return self.loc


@dataclasses.dataclass(frozen=True)
class SamplerFunctions:
    """Jitted functions of one flat vector, whose entries ``labels`` names. They pickle."""

    log_likelihood: Callable[[Any], Array]
    """On the scale of the full data where that is known, and -inf where the model is NaN.

    It carries any constraint too, with its normalisation, as a cube cannot."""
    prior_transform: Callable[[Any], Array]
    """From the unit cube to the parameters. Where a constraint ties values together, as in a
    simplex, the last coordinates of the cube go unused, and a sampler that moves each value under
    ``log_prior`` would break the tie. A mixture of vectors has no such map."""
    log_prior: Callable[[Any], Array]
    """The logarithm of the prior's density, before any constraint."""
    labels: tuple[str, ...]
    """The name of each entry of the vector."""


def sampler_functions(
    model: AnyModel,
    data: Any,
    noise: Noise | Mapping[str, Noise] | None = None,
    *,
    compression: BaseCompression | str | None = None,
) -> SamplerFunctions:
    """What dynesty, nautilus or BlackJAX need. The arguments are those of ``evidence``.

    The functions pickle, even for a lambda, unless the model is from ``emulate``. Start a pool of
    processes with ``"spawn"``, as JAX is not safe after a fork. A pickle holds the data and the
    noise, so with a large covariance use a pool that sends it once, such as ``dynesty.pool.Pool``.
    """
    arguments = model, copy.deepcopy(data), noise
    made = _made(*arguments, compression)
    again = functools.partial(_made, *arguments, _without_programs(compression))
    return SamplerFunctions(**portable(made, again), labels=made.labels)


def _without_programs(compression: Any) -> Any:
    """Scores hold traced models, which do not pickle. They are traced again before any use."""
    if not isinstance(compression, ScoreCompression):
        return compression
    kept = []
    for own in compression.scores.expansions:
        prior = SimpleNamespace(labels=own.model.prior.labels)
        outline: Any = SimpleNamespace(prior=prior, fiducial=own.model.fiducial)
        kept.append(dataclasses.replace(own, model=outline))
    return dataclasses.replace(compression, scores=Scores(tuple(kept), compression.scores.names))


@own_arithmetic()
def _made(model: AnyModel, data: Any, noise: Any, compression: Any) -> Made:
    problem, view, target = one_target(model, data, noise, compression, any_size=True)
    prior, constant = target.prior, problem.data.constant(view)
    constant = 0.0 if constant is None else constant

    def is_kept(vector: Array) -> Any:
        return prior.constraint is None or prior.constraint(prior.unflatten(vector))

    whole = eqx.tree_at(
        lambda p: (p.constraint, p.region), prior, (None, None), is_leaf=lambda x: x is None
    )
    arrays, structure = jax.tree.flatten((target, constant))

    @jax.jit  # with the arrays as arguments, or a covariance would be compiled in
    @own_arithmetic()
    def log_likelihood(arrays: list[Array], vector: Array) -> Array:
        target, constant = jax.tree.unflatten(structure, arrays)
        value = target.likelihood(prior.unflatten(vector), target.observed)
        if (region := target.prior.region) is not None:
            value = jnp.where(is_kept(vector), value - region.log_share, -jnp.inf)
        return zero_where_invalid(value + constant)

    @own_arithmetic()
    def prior_transform(cube: Array) -> Array:
        if prior.has_weighted_maps or prior.dimension > len(prior.labels):
            raise ValueError(
                "This prior has no map from a unit cube of the size of `labels`, as it holds a "
                "mixture of vectors or a vector known only by its density. Use `log_prior`, or "
                "write the model in independent parameters."
            )
        if len(cube) not in (len(prior.labels), prior.dimension):
            raise ValueError(
                f"The cube has {len(cube)} coordinates, but needs one for each of {prior.labels}."
            )
        return prior.flatten(whole(ndtri(cube[: prior.dimension])))

    @own_arithmetic()
    def log_prior(vector: Array) -> Array:
        total, values = jnp.zeros(()), prior.unflatten(vector)
        for name, distribution in distributions_at(model.entries, values).items():
            check_one_to_one(distribution, name)
            total += log_density(distribution, values[name]).sum()
        return jnp.where(is_kept(vector), total, -jnp.inf)

    bound = functools.partial(log_likelihood, jax.device_put(arrays))

    @own_arithmetic()
    def probe() -> list[Array]:
        positions = np.random.default_rng(0).normal(size=(2, prior.dimension))
        vectors = [prior.flatten(prior(jnp.asarray(z))) for z in positions]
        return [jnp.append(vector, bound(vector)) for vector in vectors]

    functions: dict[str, Any] = {
        "log_likelihood": bound,
        "prior_transform": jax.jit(prior_transform),
        "log_prior": jax.jit(log_prior),
    }
    return Made(functions, prior.labels, probe)
