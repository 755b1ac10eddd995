"""A factor: a term of ln L that depends on the parameters, and not on the data vector."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.programs.operands import checked
from moped_jax.backend.programs.shaking import shaken
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import Parameters
from moped_jax.models.likelihood import Likelihood, zero_where_invalid
from moped_jax.priors.joint import Prior


def total_of(terms: Any) -> Array:
    """What a user's ``factor`` returns, as one number."""
    named = terms if isinstance(terms, Mapping) else {None: terms}
    if any(term is None for term in named.values()):
        raise ValueError("The `factor` returns None, but must return a term of ln L.")
    arrays = [jnp.asarray(checked(term)) for term in named.values()]
    for name, term in zip(named, arrays, strict=True):
        if term.shape not in ((), (1,)) or term.dtype == bool:
            raise ValueError(
                f"The `factor` returns {term.dtype} of shape {term.shape}"
                f"{'' if name is None else f' for {name!r}'}, but must return one number, or a "
                "dict of them. Sum the terms of ln L, and give a cut of the prior as `constraint`."
            )
    return sum((term.reshape(()) for term in arrays), jnp.zeros(()))


class NormalisedFactor(eqx.Module):
    """A factor that holds a part of the prior, and so is right only under the priors it had."""

    function: Callable[[Parameters], Any]
    over: tuple[str, ...] = eqx.field(static=True)
    """The parameters over whose priors it was normalised."""

    def __call__(self, parameters: Parameters) -> Any:
        return self.function(parameters)


class WithFactor(Likelihood):
    """The factor is a part of the prediction, so the rows of a batch share it."""

    plain: Likelihood
    factor: Snapshot

    @property
    def of_data(self) -> Likelihood:
        return self.plain

    def log_factor(self, parameters: Parameters) -> Array:
        return self.factor(parameters)

    def predict(self, parameters: Parameters) -> tuple[Any, Array]:
        return self.plain.predict(parameters), self.factor(parameters)

    def log_density(self, prediction: tuple[Any, Array], observed: Array) -> Array:
        return self.plain.log_density(prediction[0], observed) + prediction[1]

    @property
    def footprint(self) -> int:
        return max(self.plain.footprint, self.factor.footprint)

    @property
    def joint_footprint(self) -> int:
        return self.plain.joint_footprint

    def table(self, predictions: Any, observed: Array, centre: Array, offsets: Array) -> Array:
        own, factors = predictions
        return self.plain.table(own, observed, centre, zero_where_invalid(offsets + factors))

    def table_rounding(self, observed: Array, centre: Array) -> Array:
        return self.plain.table_rounding(observed, centre)

    def table_rows(self, points: int) -> int:
        return self.plain.table_rows(points)

    def for_table(self, predictions: Any, offsets: Array) -> tuple[Any, Array]:
        own, offsets = self.plain.for_table(predictions[0], offsets)
        is_valid = predictions[1] > -jnp.inf
        return (own, jnp.where(is_valid, predictions[1], 0)), jnp.where(is_valid, offsets, -jnp.inf)

    def rounding_shift(self, at: Parameters, near: Parameters, data: Array, seed: Array) -> Array:
        shift = self.plain.rounding_shift(at, near, data, seed)
        if data.dtype == jnp.float64:
            return shift
        return jnp.hypot(shift, shaken(self.factor, seed, near) - self.factor(at))

    def confirmed(self, prior: Prior, positions: Any) -> Likelihood:
        plain = self.plain.confirmed(prior, positions)
        return self if plain is self.plain else dataclasses.replace(self, plain=plain)


def with_factor(likelihood: Likelihood, factor: Snapshot | None) -> Likelihood:
    return likelihood if factor is None else WithFactor(likelihood, factor)
