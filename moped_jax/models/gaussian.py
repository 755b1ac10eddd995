"""Gaussian data whose noise has parameters, with their Fisher matrix and their simulator."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.tracers import is_traced
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.base.inputs import Parameters, as_array, as_pytree
from moped_jax.models.data_shapes import declared_layout
from moped_jax.models.layout import Layout, Part, arrays_by_name, by_name
from moped_jax.models.likelihood import log_normaliser, whitened_log_density
from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.parametrised import OfParameters
from moped_jax.models.ready_made import Static, shape_returned, unless_vector
from moped_jax.models.spectral import diagonalised
from moped_jax.noise.base import Noise, on_rows
from moped_jax.noise.dense import DenseNoise
from moped_jax.noise.diagonal import DiagonalNoise
from moped_jax.priors.entries import as_entries, free_among


def gaussian_model(
    mean: OfParameters,
    covariance: Any,
    prior: Mapping[str, Any],
    fiducial: Mapping[str, Any] | None = None,
    *,
    constraint: OfParameters | None = None,
    derived: Mapping[str, OfParameters] | None = None,
    factor: OfParameters | None = None,
    data_shape: Any = None,
) -> LikelihoodModel:
    """Gaussian data whose mean and covariance may both depend on the parameters.

    ``covariance`` returns, or simply is, one of: a single variance for all points; a variance for
    each; a matrix ``(n, n)``; a ``Noise``; or a dict of these for a dict of data sets. A matrix
    such as ``s**2 * C`` or ``C + j**2 * jnp.eye(n)`` is factored once, not at every evaluation.
    The other arguments are those of ``LikelihoodModel``.

    Examples:
        >>> model = mj.gaussian_model(
        ...     mean=lambda p: p["level"] * np.ones(3),
        ...     covariance=lambda p: 0.1**2 + p["scatter"] ** 2,
        ...     prior={"level": dist.Normal(0, 1), "scatter": dist.Uniform(0, 1)},
        ... )
    """
    if not callable(covariance):
        covariance = Partial(_constant, _as_covariances(covariance))
    functions, entries = (
        (as_pytree(mean, "mean"), as_pytree(covariance, "covariance")),
        as_entries(prior),
    )
    shape = (
        shape_returned(functions[0], entries)
        if data_shape is None
        else declared_layout(data_shape).shape
    )
    form, names = Static((shape,)), Static(free_among(entries))
    sized = shape != () or shape_returned(functions[1], entries) != ()
    return LikelihoodModel(
        Partial(gaussian_log_likelihood, *functions),
        prior,
        fiducial,
        constraint=constraint,
        derived=derived,
        factor=factor,
        fisher=Partial(_gaussian_fisher, *functions, form, names) if sized else None,
        simulate=Partial(_gaussian_simulate, *functions, form) if sized else None,
        data_shape=unless_vector(shape) if data_shape is None else data_shape,
    )._with(expected=Partial(gaussian_expected, *functions))


def gaussian_expected(
    mean: OfParameters, covariance: OfParameters, parameters: Parameters, layout: Layout
) -> tuple[Array, Noise]:
    return _flat_mean(mean(parameters), layout), _gaussian_noise(covariance, parameters, layout)


def _constant(value: Any, _: Parameters) -> Any:
    return value


def _as_covariances(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {name: _as_covariances(own) for name, own in given.items()}
    return given if isinstance(given, Noise) else as_array(given, "covariance")


def _each(value: Any, names: Iterable[str | None], argument: str) -> list[Any]:
    """One entry for each data set. A single number serves for them all."""
    own, names = by_name(value), list(names)
    if list(own) != names and not (
        None in own and not isinstance(value, Noise) and jnp.ndim(value) == 0
    ):
        raise ValueError(
            f"`{argument}` returns the data sets {list(own)}, but the data have {names}."
        )
    return [own.get(name, value) for name in names]


def _flat_mean(mean: Any, layout: Layout) -> Array:
    values = _each(mean, [part.name for part in layout.parts], "mean")
    pairs = zip(layout.parts, values, strict=True)
    filled = {part.name: jnp.full(part.shape, x) if jnp.ndim(x) == 0 else x for part, x in pairs}
    return layout.flat(filled, "`mean`")


def _as_part_noise(covariance: Any, part: Part) -> Noise:
    size = math.prod(part.shape)
    if isinstance(covariance, Noise):
        if covariance.size not in (size, part.size):
            raise ValueError(
                f"{part.label('covariance')} returns a Noise of {covariance.size} points, but the "
                f"data have shape {part.shape}."
            )
        return covariance
    if (shape := jnp.shape(covariance)) in ((), part.shape):
        return DiagonalNoise(variance=jnp.ravel(jnp.broadcast_to(covariance, part.shape)))
    if shape != (size, size):
        raise ValueError(
            f"{part.label('covariance')} returns shape {shape}, but must return one variance, the "
            f"variances {part.shape}, a matrix {(size, size)} or a Noise."
        )
    return DenseNoise(covariance)


def _gaussian_noise(
    covariance: OfParameters, parameters: Parameters, layout: Layout, quick: bool = False
) -> Noise:
    """With ``quick``, a matrix is factored ahead if it can be."""

    def plain(parameters: Parameters) -> dict[str | None, Noise]:
        values = _each(covariance(parameters), [part.name for part in layout.parts], "covariance")
        return {
            part.name: _as_part_noise(x, part) for part, x in zip(layout.parts, values, strict=True)
        }

    def factor(name: str | None, parameters: Parameters) -> Array:
        return jax.tree.leaves(plain(parameters)[name])[0]

    kinds = jax.eval_shape(plain, parameters) if quick and is_traced(parameters) else {}
    dense = [name for name, noise in kinds.items() if type(noise) is DenseNoise]
    ahead = {name: diagonalised(functools.partial(factor, name), parameters) for name in dense}
    ahead = {name: noise for name, noise in ahead.items() if noise is not None}
    return layout.flat_noise(
        ahead if len(ahead) == len(layout.parts) else plain(parameters) | ahead
    )


@own_arithmetic()
def gaussian_log_likelihood(
    mean: OfParameters, covariance: OfParameters, parameters: Parameters, data: Any
) -> Array:
    layout = Layout.of(arrays_by_name(data))
    noise = _gaussian_noise(covariance, parameters, layout, quick=True)
    residual = layout.flat(data, "`data`") - _flat_mean(mean(parameters), layout)
    chi_squared = jnp.sum(noise.whiten(residual) ** 2)
    return whitened_log_density(chi_squared, noise.simulations) + log_normaliser(noise)


def _layout_of(mean: Any, covariance: Any, shape: Any) -> Layout:
    """That of the data, with none at hand. Where a mean is one number, its noise has the size."""
    names = list(max(map(by_name, (shape, mean, covariance)), key=lambda own: None not in own))
    parts = []
    for name, centre, noise in zip(
        names, _each(mean, names, "mean"), _each(covariance, names, "covariance"), strict=True
    ):
        of_noise = (noise.size,) if isinstance(noise, Noise) else jnp.shape(noise)[:1]
        parts.append(
            Part(
                name,
                jnp.shape(centre) or by_name(shape).get(name) or of_noise,
                jnp.iscomplexobj(centre),
            )
        )
    return Layout(tuple(parts))


@own_arithmetic()
def _gaussian_fisher(
    mean: OfParameters,
    covariance: OfParameters,
    form: Static,
    names: Static,
    parameters: Parameters,
) -> Array:
    layout = _layout_of(mean(parameters), covariance(parameters), *form)
    noise = _gaussian_noise(covariance, parameters, layout)
    slopes = value_and_slopes(lambda p: _flat_mean(mean(p), layout), parameters, names)[1]
    blocks = getattr(noise, "blocks", [noise])
    # Independent points need only their variances, and no matrix.
    is_diagonal = all(isinstance(block, DiagonalNoise) for block in blocks)
    probes = jnp.ones((1, layout.size)) if is_diagonal else jnp.eye(layout.size)

    def relative(parameters: Parameters) -> Array:
        """The covariance, in the coordinates where it is the identity at the start."""
        moved = _gaussian_noise(covariance, parameters, layout)
        root = on_rows(noise.whiten, on_rows(moved.colour, probes))
        return root**2 if is_diagonal else jnp.matmul(root.T, root, precision="highest")

    changes = value_and_slopes(relative, parameters, names)[1].reshape(len(slopes), -1)
    rows = jnp.concatenate([on_rows(noise.whiten, slopes), changes * math.sqrt(0.5)], 1)
    return jnp.matmul(rows, rows.T, precision="highest")


@own_arithmetic()
def _gaussian_simulate(
    mean: OfParameters, covariance: OfParameters, form: Static, key: Array, parameters: Parameters
) -> Any:
    layout = _layout_of(centre := mean(parameters), covariance(parameters), *form)
    noise = _gaussian_noise(covariance, parameters, layout)
    return layout.shaped(_flat_mean(centre, layout) + noise.sample(key))
