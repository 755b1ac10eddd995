"""Build the MOPED compression of several models from their Jacobians."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.compiling import compiled
from moped_jax.backend.tracers import is_traced
from moped_jax.compression.basis import orthonormalise, with_mixed_signs
from moped_jax.compression.linear import Compression
from moped_jax.compression.views import Projection
from moped_jax.models.data_shapes import shared_layout
from moped_jax.models.layout import Layout
from moped_jax.models.named import Models, as_named
from moped_jax.models.traced import TracedModel, no_fiducial
from moped_jax.noise import Noise
from moped_jax.noise.base import on_rows, transposed_on_rows


def moped(models: Models, noise: Noise | Mapping[str, Noise]) -> Compression:
    """Compress for all of these models at once, at their fiducials.

    The summaries span every model's Jacobian and the differences of the fiducial means, so the
    Bayes factors of linear models are kept exactly. Directions that repeat are dropped. Under
    ``jit`` or ``grad``, where shapes cannot depend on values, they stay as summaries of zero.

    Examples:
        >>> x, key = np.linspace(0, 1, 20), jax.random.key(0)
        >>> noise = mj.DiagonalNoise(sigma=np.full(20, 0.3))
        >>> slope = mj.Model(lambda p: p["b"] * x, {"b": dist.Normal(0, 3)}, fiducial={"b": 0.0})
        >>> compression = mj.moped(slope, noise)
        >>> print(compression(0.5 * x).round(2))
        [4.36]
    """
    for name, model in (given := as_named(models)).items():
        if not model.has_mean:
            raise TypeError(f"MOPED needs a mean, but {name!r} is a LikelihoodModel. Use `score`.")
    layout = shared_layout(given, None, noise)
    vector_noise = layout.flat_noise(noise)
    return compress(
        {k: model.traced(k, layout) for k, model in given.items()}, vector_noise, layout
    )


@own_arithmetic()
def compress(models: dict[str, TracedModel], noise: Noise, layout: Layout) -> Compression:
    if noise.simulations is not None:
        raise ValueError(
            "The Sellentin-Heavens likelihood of the full data does not compress. Use "
            "compression='none', or compress with an approximate `noise` and then call "
            "`with_simulations`."
        )
    for name, model in models.items():
        if model.fiducial is None and not model.is_linear:
            raise no_fiducial(name)
    # The largest model goes first, so that nested models get its coefficients.
    order = sorted(models, key=lambda name: -len(models[name].prior.labels))
    columns = [(name, label) for name in order for label in models[name].prior.labels]
    columns += [(name, "mean") for name in order[1:]]
    owners = tuple(order.index(name) for name, _ in columns)
    means, slopes = _linearise([models[name] for name in order])
    if not is_traced((means, slopes)):
        _check_slopes(order, columns, np.asarray(means), np.asarray(slopes))
    origin, *parts, adds = _span(noise, means, slopes, owners)
    # Known values are cut to size on the host, where each slice does not need compiling.
    basis, weights, loading, offset = parts if is_traced(adds) else jax.device_get(parts)

    kept = np.arange(len(columns))
    kept = kept if is_traced(adds) else kept[np.asarray(adds)]
    # The paper lists its coefficients model by model, whatever order the basis was built in.
    listed = sorted(kept, key=lambda i: (i >= len(slopes), list(models).index(columns[i][0])))
    of_model = np.array(owners[: len(slopes)])
    responses = loading[kept][:, : len(slopes)]
    return Compression(
        Projection(_placed(weights[kept]), origin, _placed(basis[kept]), noise),
        loading=loading[kept][:, np.array(listed, int)],
        offset=offset[np.array(listed, int)],
        responses={name: responses[:, of_model == order.index(name)] for name in models},
        labels=tuple(f"{columns[i][0]}: {columns[i][1]}" for i in listed),
        form=layout,
    )


def _placed(array: Any) -> Array:
    return array if is_traced(array) else jax.device_put(array)


@compiled
def _linearise(models: list[TracedModel]) -> tuple[Array, Array]:
    """Each model's mean at its fiducial, and all the rows of their Jacobians."""
    means, slopes = zip(*(model.linearised() for model in models), strict=True)
    return jnp.stack(means), jnp.concatenate(slopes)


@compiled
def _span(noise: Noise, means: Array, slopes: Array, owners: tuple[int, ...]) -> tuple[Array, ...]:
    origin = means[0]
    if not owners:
        return origin, slopes, slopes, jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros(0, bool)
    stacked = jnp.concatenate([slopes, means - origin, with_mixed_signs(origin)[None]])
    whitened = on_rows(noise.whiten, stacked)
    gaps = whitened[len(slopes) : -1]
    rows = jnp.concatenate([whitened[: len(slopes)], gaps[1:]])
    # Means that agree but for rounding must not add a direction.
    rounding = 8 * jnp.finfo(rows.dtype).eps * jnp.linalg.norm(jax.lax.stop_gradient(whitened[-1]))
    is_gap = np.arange(len(rows)) >= len(slopes)
    basis, adds = orthonormalise(rows, is_gap * rounding)
    loading = basis @ rows.T
    offset = jnp.where(is_gap, 0, -jnp.sum(rows * gaps[np.array(owners)], 1))
    return origin, basis, transposed_on_rows(noise.whiten, basis), loading, offset, adds


def _check_slopes(
    order: list[str], columns: list[tuple[str, str]], means: np.ndarray, slopes: np.ndarray
) -> None:
    for name, mean in zip(order, means, strict=True):
        if len(bad := np.flatnonzero(~np.isfinite(mean))):
            raise ValueError(
                f"The `mean` of {name!r} is NaN or infinite at its `fiducial`, first at index "
                f"{bad[0]}. Move the fiducial to where the model is defined."
            )
    for (name, label), row in zip(columns, slopes, strict=False):
        if not np.isfinite(row).all():
            raise ValueError(
                f"The Jacobian of {name!r} is NaN or infinite in the parameter {label!r} at the "
                "`fiducial`. Move the fiducial off the singular point, or write the mean so "
                "that it is smooth there (both branches of a jnp.where must be)."
            )
