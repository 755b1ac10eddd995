"""Build the MOPED compression of several models from their Jacobians."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.compiling import compiled
from moped_jax.backend.devices import placed
from moped_jax.backend.tracers import is_traced
from moped_jax.compression.basis import orthonormalise, with_mixed_signs
from moped_jax.compression.linear import Compression, padded_rows, to_weights
from moped_jax.compression.views import Projection
from moped_jax.models.data_shapes import shared_layout
from moped_jax.models.layout import Layout
from moped_jax.models.named import Models, as_named
from moped_jax.models.traced import TracedModel, no_fiducial
from moped_jax.noise import Noise
from moped_jax.noise.base import on_rows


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
    origin, means, slopes, whitened = _linearise([models[name] for name in order], noise)
    kept = np.arange(len(columns))
    if is_traced(whitened):
        basis, loading, offset, _ = compiled(_span)(whitened, owners)
        weights: Any = to_weights(noise, basis)
    else:  # on the host, where nothing needs compiling for these shapes
        _check_slopes(order, columns, np.asarray(means), np.asarray(slopes))
        with np.errstate(all="ignore"):
            basis, loading, offset, adds = _span(jax.device_get(whitened), owners)
        kept, weights = kept[adds], np.asarray(to_weights(noise, padded_rows(basis)))

    # The paper lists its coefficients model by model, whatever order the basis was built in.
    listed = sorted(kept, key=lambda i: (i >= len(slopes), list(models).index(columns[i][0])))
    of_model = np.array(owners[: len(slopes)])
    responses = loading[kept][:, : len(slopes)]
    return Compression(
        Projection(placed(weights[kept]), origin, placed(basis[kept]), noise),
        loading=loading[kept][:, np.array(listed, int)],
        offset=offset[np.array(listed, int)],
        responses={name: responses[:, of_model == order.index(name)] for name in models},
        labels=tuple(f"{columns[i][0]}: {columns[i][1]}" for i in listed),
        form=layout,
    )


@compiled
def _linearise(models: list[TracedModel], noise: Noise) -> tuple[Any, ...]:
    """The origin, each model's mean at its fiducial, and all the rows of their Jacobians.

    Then, whitened: those rows, the means less the origin, and the size of their rounding.
    """
    each, rows = zip(*(model.linearised() for model in models), strict=True)
    origin, means, slopes = each[0], jnp.stack(each), jnp.concatenate(rows)
    stacked = jnp.concatenate([slopes, means - origin, with_mixed_signs(origin)[None]])
    whitened = on_rows(noise.whiten, stacked)
    rounding = (
        8 * jnp.finfo(origin.dtype).eps * jnp.linalg.norm(jax.lax.stop_gradient(whitened[-1]))
    )
    return origin, means, slopes, (whitened[: len(slopes)], whitened[len(slopes) : -1], rounding)


def _span(whitened: tuple[Any, ...], owners: tuple[int, ...]) -> tuple[Any, ...]:
    slopes, gaps, rounding = whitened
    xp = slopes.__array_namespace__()
    if not owners:
        return slopes, slopes[:, :0], slopes[:, 0], np.zeros(0, bool)
    rows = xp.concatenate([slopes, gaps[1:]])
    # Means that agree but for rounding must not add a direction.
    is_gap = np.arange(len(rows)) >= len(slopes)
    basis, adds = orthonormalise(rows, is_gap * rounding)
    offset = xp.where(is_gap, 0, -xp.sum(rows * gaps[np.array(owners)], 1))
    return basis, basis @ rows.T, offset, adds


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
