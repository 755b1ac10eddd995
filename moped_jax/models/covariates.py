"""A model for one object of a catalogue: with its covariates, and without its masked points."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from moped_jax.base.inputs import Parameters, Shape, takes_covariates
from moped_jax.models.data_shapes import declared_layout
from moped_jax.models.gaussian import gaussian_log_likelihood
from moped_jax.models.layout import arrays_by_name
from moped_jax.models.model import Model
from moped_jax.models.named import AnyModel
from moped_jax.models.parametrised import with_fields
from moped_jax.models.poisson import poisson_log_likelihood
from moped_jax.noise.base import Noise
from moped_jax.priors.entries import as_parameters, is_conditional

UNCOUNTED = 1 / (2 * math.pi)
"""A point with this variance and no residual adds nothing to ln L."""


class Covariates(dict):
    """A dict that says what it has when a name is missing."""

    def __missing__(self, name: Any) -> Any:
        raise ValueError(f"The catalogue has no covariate {name!r}. It has {list(self)}.")


jax.tree_util.register_pytree_node(
    Covariates,
    lambda own: (tuple(own.values()), tuple(own)),
    lambda names, values: Covariates(zip(names, values, strict=True)),
)


class Surroundings(NamedTuple):
    """What is known of one object, besides its data and their noise."""

    covariates: Mapping[Any, Array]
    by_point: tuple[Any, ...]
    """The names of the covariates that have a value for each point."""
    steady: tuple[Any, ...]
    """Those among them that are a column of a table, and never change within an object."""
    is_bare: bool
    """Whether the user gave one array, and not a dict."""
    mask: Any
    """True at the points that count, or None if all do."""
    form: Shape

    def given_to(self, function: Any, usual: int = 1, is_of_prior: bool = False) -> Any:
        """The function without its argument for the covariates."""
        if not takes_covariates(function, usual) or not self.covariates:
            return function

        def bound(*arguments: Any) -> Any:
            if is_of_prior and self.steady:
                try:  # a redshift that a table repeats on every line is one number
                    single = {name: self.covariates[name][0] for name in self.steady}
                    return function(*arguments, self._as_given(single))
                except IndexError:
                    pass
            return function(*arguments, self._as_given({}))

        return Partial(bound)

    def _as_given(self, changed: Mapping[Any, Array]) -> Any:
        own = Covariates({**self.covariates, **changed})
        return own["covariates"] if self.is_bare else own

    def masked(self, mean: Any) -> Callable[[Parameters], Array]:
        mean = self.given_to(mean)

        def kept(parameters: Parameters) -> Any:
            values = mean(parameters)
            if self.mask is None or isinstance(values, Mapping):
                return values
            values = arrays_by_name(values)[None]
            # A mean of another shape is left for the usual check, which names it.
            return jnp.where(self.mask, values, 0) if values.shape == self.form else values

        return Partial(kept)


def can_mask(model: AnyModel) -> bool:
    """Whether the library knows how each point enters the likelihood."""
    kind = getattr(getattr(model, "log_likelihood", None), "func", None)
    return model.has_mean or kind in (poisson_log_likelihood, gaussian_log_likelihood)


def for_object(model: AnyModel, own: Surroundings) -> AnyModel:
    """Where there is a mask, the data must be zero at the points that do not count."""
    prior = {
        name: own.given_to(entry, is_of_prior=True) if is_conditional(entry) else entry
        for name, entry in model.prior.items()
    }
    derived = {name: own.given_to(f, is_of_prior=True) for name, f in model.derived.items()}
    constraint = own.given_to(model.constraint, is_of_prior=True)
    factor = own.given_to(model.factor, is_of_prior=True)
    model = with_fields(model, prior=prior, constraint=constraint, derived=derived, factor=factor)
    if model.fiducial is not None:
        model = model.with_fiducial(as_parameters(model.fiducial, model.entries, "fiducial"))
    if isinstance(model, Model):
        return with_fields(model, mean=own.masked(model.mean))
    declared = model.declared if len(own.form) == 1 else declared_layout(own.form)
    function = _likelihood(model.log_likelihood, own)
    expected = Partial(model.expected.func, *function.args) if can_mask(model) else None
    # A catalogue makes no scores, which are all that a Fisher matrix serves.
    fields = {"log_likelihood": function, "expected": expected, "fisher": None}
    return with_fields(model, **fields, declared=declared)


def _likelihood(function: Any, own: Surroundings) -> Any:
    kind = getattr(function, "func", None)
    if kind is poisson_log_likelihood:
        return Partial(kind, own.masked(function.args[0]))
    if kind is gaussian_log_likelihood:
        mean, covariance = map(own.given_to, function.args)
        if own.mask is None:
            return Partial(kind, mean, covariance)
        return Partial(
            kind,
            own.masked(lambda p: m if jnp.ndim(m := mean(p)) else jnp.full(own.form, m)),
            Partial(lambda p: masked_covariance(covariance(p), own.mask)),
        )
    if own.mask is None:
        return own.given_to(function, 2)

    # This holds only for a sum over the points, which the caller must check.
    def by_point(parameters: Parameters, data: Array) -> Array:
        def one(value: Array, covariates: dict[Any, Array]) -> Array:
            alone = own._replace(covariates={**own.covariates, **covariates})
            return alone.given_to(function, 2)(parameters, value)

        singles = data[:, None], {name: own.covariates[name][:, None] for name in own.by_point}
        return jnp.sum(jnp.where(own.mask, jax.vmap(one)(*singles), 0))

    return Partial(by_point)


def masked_covariance(covariance: Any, mask: Any) -> Array:
    """From a variance, the variances, a matrix or a ``Noise``."""
    if isinstance(covariance, Noise):
        root = jax.vmap(covariance.colour)(jnp.eye(covariance.size))
        covariance = root.T @ root
    if jnp.shape(covariance) in ((), mask.shape):
        return jnp.where(mask, covariance, UNCOUNTED)
    mask = mask.ravel()
    return jnp.where(mask & mask[:, None], covariance, UNCOUNTED * jnp.eye(len(mask)))
