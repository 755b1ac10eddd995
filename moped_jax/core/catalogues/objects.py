"""One program that turns an object's arrays into its target, for objects of one length."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.internals import shortcut
from moped_jax.backend.programs.affine import AffineSplit
from moped_jax.backend.programs.recordings import Recording
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.chunks import bounded_map
from moped_jax.base.derivatives import value_and_jacobian
from moped_jax.base.inputs import Parameters
from moped_jax.compression.views import Projection, View
from moped_jax.core.catalogues.contents import Contents, factor_of
from moped_jax.core.problem import Problem, as_problem
from moped_jax.core.rounding import rounding_of
from moped_jax.engine.objects.stack import Stack
from moped_jax.engine.target import Target
from moped_jax.models.covariates import (
    UNCOUNTED,
    Surroundings,
    can_mask,
    for_object,
    masked_covariance,
)
from moped_jax.models.named import AnyModel
from moped_jax.models.traced import TracedModel
from moped_jax.noise import DiagonalNoise, Noise
from moped_jax.noise.base import on_rows, transposed_on_rows
from moped_jax.priors.bounds import ends_of
from moped_jax.priors.checks import has_valid_arguments
from moped_jax.priors.entries import Entries, distributions_at, is_conditional

_LONG, _SHORTER = 128, 4
"""Data of so many points are compressed, if a linear last step makes them so many times fewer."""


class Treatment(NamedTuple):
    """How the points of some objects are laid out."""

    width: int | None
    """The length to which they are padded, or None to take them as they stand."""
    is_masked: bool
    is_packed: bool = False
    """Whether masked points are taken out, so that no function sees them."""


class Object(NamedTuple):
    """All that is needed of one object under one model."""

    model: TracedModel
    target: Target
    constant: Array
    """What puts the target's ln L on the scale of the full data."""
    discarded: Array
    """The chi-squared of what a compression leaves out."""
    rounding: Array
    """How far the rounding of its data moves ln Z."""
    priors: Snapshot
    """From the parameters to their ln priors, whether those are valid, and their bounds."""
    expected: Any
    fixed: Parameters
    """Those two are for a best fit and its plot."""
    whole: tuple[Target, Array] | None
    """The target and the constant of the full data, if those above are of a compression."""

    def has_valid_prior(self) -> Array:
        """Whether the arguments of its conditional priors are valid, at some draws."""
        prior = self.target.prior
        draws = np.random.default_rng(0).normal(size=(64, prior.dimension)).astype(float_type())
        return bounded_map(lambda z: self.priors(prior(z))[1], draws, prior.footprint).all()


class _Whitening(Noise):
    """By a product, as many solves at once would be slow, and can hang."""

    lower: Array
    inverse: Array

    @property
    def size(self) -> int:
        return len(self.lower)

    def whiten(self, vector: Array) -> Array:
        return self.inverse @ vector

    def colour(self, vector: Array) -> Array:
        return self.lower @ vector

    def log_determinant(self) -> Array:
        return 2 * jnp.log(jnp.diagonal(self.lower)).sum()


def places_of(
    contents: Contents, rows: np.ndarray, treatment: Treatment, cut: int | None = None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Which points of some objects a program sees, and whether each of those counts."""
    places, usable = contents.all_places(rows), contents.is_usable(rows)
    if treatment.width is not None:
        counts = contents.points[rows] if treatment.is_packed else contents.sizes[rows]
        steps = np.minimum(
            np.arange(treatment.width), (counts if cut is None else 0 * counts + cut)[:, None] - 1
        )
        order = np.argsort(~usable, 1, kind="stable")
        places = np.take_along_axis(order, steps, 1) if treatment.is_packed else steps
        usable = np.take_along_axis(usable, places, 1) & (steps == np.arange(treatment.width))
    return places, usable


def arrays_of(
    contents: Contents, rows: np.ndarray, treatment: Treatment, cut: int | None = None
) -> dict[str, Any]:
    """Those of some objects, or of their first ``cut`` points, with an axis for them in front."""
    places, usable = places_of(contents, rows, treatment, cut)
    columns = contents.own_covariates
    return {
        "data": contents.data.read(rows, places),
        "mask": usable if treatment.is_masked else None,
        "places": places if contents.shared_noise is not None else None,
        "sigma": contents.sigma and contents.sigma.read(rows, places),
        "covariance": contents.covariances(rows, places),
        "covariates": [column.read(rows, places) for column in columns.values()],
    }


def posed(
    contents: Contents, model: AnyModel, arrays: dict[str, Any]
) -> tuple[AnyModel, Array, Noise | None]:
    """The model, the data and the noise of the one object that has these arrays."""
    data, mask = arrays["data"], arrays["mask"]
    columns = contents.own_covariates
    covariates = contents.covariates | dict(zip(columns, arrays["covariates"], strict=True))
    by_point = tuple(name for name, column in columns.items() if column.is_by_point)
    own = Surroundings(covariates, by_point, contents.steady, contents.is_bare, mask, data.shape)
    data = jnp.where(mask, data, 0) if mask is not None and can_mask(model) else data
    noise = _noise_of(contents.shared_noise, arrays) if model.has_mean else None
    return for_object(model, own), data, noise


def _noise_of(shared: Noise | None, arrays: dict[str, Any]) -> Noise | None:
    sigma, covariance, mask, places = map(arrays.get, ("sigma", "covariance", "mask", "places"))
    if shared is not None:
        if mask is None and places is None:
            return shared
        if type(shared) is DiagonalNoise:
            sigma = (
                shared.sigma.reshape(arrays["data"].shape)
                if places is None
                else shared.sigma[places]
            )
        else:
            upper = factor_of(shared) if places is None else factor_of(shared)[:, places]
            covariance = upper.T @ upper
    if sigma is not None:
        return DiagonalNoise(
            sigma=sigma if mask is None else jnp.where(mask, sigma, UNCOUNTED**0.5)
        )
    if covariance is None:
        return None
    lower = jnp.linalg.cholesky(
        covariance if mask is None else masked_covariance(covariance, mask.ravel())
    )
    return _Whitening(lower, solve_triangular(lower, jnp.eye(len(lower)), lower=True))


def builder_for(pose: Any, name: str, arrays: dict[str, Any], may_compress: bool) -> Recording:
    """From the arrays of one object like these to its ``Object``, with the model traced once."""

    def build(own: dict[str, Any]) -> Object:
        model, data, noise = pose(own)
        problem = as_problem({name: model}, data, noise)
        if problem.is_batch:
            raise ValueError(
                f"{name!r} describes data of shape {problem.layout.shape}, but each object's "
                f"have shape {data.shape}."
            )
        if own["mask"] is not None and not model.has_mean:  # a masked point may give NaN
            traced = problem.models[name]
            traced = dataclasses.replace(traced, function=traced.function.guarded())
            problem = dataclasses.replace(problem, models={name: traced})
        return _object(problem, name, may_compress)

    return Recording(build, jax.tree.map(lambda x: x[0], arrays))


def on_the_host(builder: Recording, arrays: dict[str, Any], held: int) -> Stack[Object]:
    """Filled up to ``held`` with copies of the last, and in NumPy, where a row is quick to take."""
    rows = np.minimum(np.arange(held), len(arrays["data"]) - 1)
    made = _stacked(builder, jax.tree.map(lambda x: x[rows], arrays))
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, Array) else x, made)


@compiled
def _stacked(builder: Recording, arrays: dict[str, Any]) -> Stack[Object]:
    return Stack(builder.for_each(arrays), builder.varies)


def _object(problem: Problem, name: str, may_compress: bool) -> Object:
    model, data = problem.models[name], problem.data.values

    def seen_in(view: View) -> tuple[Target, Array]:
        return problem.target(name, view, view.observe(data)), view.constant(data)

    full = problem.full_view()
    short = _projection(model, problem.noise, data) if may_compress and problem.noise else None
    priors = Snapshot(
        functools.partial(_priors_at, problem.given[name].entries), model.prior.template
    )
    rounding = jnp.asarray(rounding_of(problem, name, short or full, None, None).in_data)
    whole = None if short is None else seen_in(full)
    shown = problem.frozen().expected(name), problem.given[name].fixed
    view = short or full
    return Object(model, *seen_in(view), view.discarded(data), rounding, priors, *shown, whole)


def _projection(model: TracedModel, noise: Noise, data: Array) -> Projection | None:
    """Onto all that the mean's last linear step can give, which loses nothing."""
    with shortcut("folding a mean's last linear step"):
        if model.rewrite and len(data) >= _LONG and not noise.simulations:
            split = AffineSplit(model.function)
            if 0 < split.size * _SHORTER <= len(data):
                origin, slopes = value_and_jacobian(split.tail, jnp.zeros(split.size))
                basis = jnp.linalg.qr(on_rows(noise.whiten, slopes.T).T)[0].T
                return Projection(transposed_on_rows(noise.whiten, basis), origin, basis, noise)
    return None


def _priors_at(entries: Entries, parameters: Parameters) -> tuple[Array, Array, Array]:
    densities, tests, ends = [], [jnp.asarray(True)], [jnp.zeros((2, 0))]
    for name, distribution in distributions_at(entries, parameters).items():
        value = parameters[name]
        tests += [has_valid_arguments(distribution)] if is_conditional(entries[name]) else []
        ends.append(jnp.stack([jnp.full(value.shape, x).ravel() for x in ends_of(distribution)]))
        try:
            with warnings.catch_warnings(action="ignore"):  # of a transform that is not one to one
                densities.append(jnp.sum(distribution.log_prob(value)))
        except (NotImplementedError, ImportError):
            densities.append(jnp.asarray(jnp.nan))
    return jnp.array(densities, float), jnp.stack(tests).all(), jnp.concatenate(ends, 1)
