"""Likelihoods to second order about their fiducials: the view that scores give."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.base.derivatives import second_order, value_and_gradient
from moped_jax.base.inputs import Parameters, named
from moped_jax.compression.views import View
from moped_jax.models.likelihood import GeneralLikelihood, Likelihood
from moped_jax.models.traced import TracedModel
from moped_jax.priors.joint import Prior


class Expansion(eqx.Module):
    """One model's ln L, to second order about its fiducial."""

    model: TracedModel
    fisher: Array | None
    """The curvature, or None to take each data set's own Hessian."""
    simulated: bool = eqx.field(static=True, default=False)

    @property
    def centre(self) -> Array:
        assert self.model.fiducial is not None
        return self.model.prior.flatten(self.model.fiducial)

    def _log_likelihood(self, vector: Array, data: Array) -> Array:
        return self.model.function(self.model.prior.unflatten(vector), data)

    def value(self, data: Array) -> Array:
        return self._log_likelihood(self.centre, data)

    def score(self, data: Array) -> Array:
        return value_and_gradient(lambda v: self._log_likelihood(v, data), self.centre)[1]

    def curvature(self, data: Array) -> Array:
        if self.fisher is not None:
            return self.fisher
        return -second_order(lambda v: self._log_likelihood(v, data), self.centre)[2]


class _Quadratic(eqx.Module):
    """The expansion as a function of the parameters and of what ``Scores.observe`` gives."""

    layout: Prior
    centre: Array
    fisher: Array | None
    start: int = eqx.field(static=True)

    def __call__(self, parameters: Parameters, observed: Array) -> Array:
        step = self.layout.flatten(parameters) - self.centre
        size, own = len(step), observed[self.start :]
        curvature = self.fisher
        if curvature is None:
            curvature = own[1 + size : 1 + size + size**2].reshape(size, size)
        return own[0] + own[1 : 1 + size] @ step - 0.5 * step @ curvature @ step


class Scores(View):
    """For each model in turn: its ln L less the first model's, its score, and any Hessian."""

    expansions: tuple[Expansion, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def observe(self, data: Array) -> Array:
        parts = []
        for expansion in self.expansions:
            parts += [(expansion.value(data) - self.constant(data))[None], expansion.score(data)]
            parts += [expansion.curvature(data).ravel()] if expansion.fisher is None else []
        return jnp.concatenate(parts)

    def likelihood(self, name: str, model: TracedModel) -> Likelihood:
        index = named({key: i for i, key in enumerate(self.names)}, name)
        start = 0
        for earlier in self.expansions[:index]:
            size = len(earlier.model.prior.labels)
            start += 1 + size + size**2 * (earlier.fisher is None)
        own = self.expansions[index]
        return GeneralLikelihood(_Quadratic(model.prior, own.centre, own.fisher, start))

    def constant(self, data: Array) -> Array:
        value = self.expansions[0].value(data)
        return jnp.where(value == -jnp.inf, 0, value)  # the other models may still give these data

    def expansion(self, name: str) -> Expansion:
        return named(dict(zip(self.names, self.expansions, strict=True)), name)

    def expanded(self, name: str) -> TracedModel:
        return self.expansion(name).model

    def information(self, model: TracedModel, best: Parameters, data: Array) -> tuple[Array, Array]:
        """From how the scores at the fiducial and at ``best`` respond to the data.

        The variance of each point is unknown here, so all count alike.
        """
        both = model, dataclasses.replace(model, fiducial=best)
        kept, full = (jax.jacrev(Expansion(m, None).score)(data) for m in both)
        kept = jnp.nan_to_num(kept / jnp.linalg.norm(kept, axis=1, keepdims=True))
        return full @ jnp.linalg.pinv(kept) @ kept @ full.T, full @ full.T

    def statistics(self, data: Array) -> Array:
        """All the scores, then the differences of ln L, which cancel only for nested models."""
        gaps = [e.value(data)[None] - self.constant(data) for e in self.expansions[1:]]
        return jnp.concatenate([*(e.score(data) for e in self.expansions), *gaps])
