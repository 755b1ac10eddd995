"""Settle what one data set is, from the models, the data and the noise."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.probing import probe
from moped_jax.base.inputs import ReliabilityWarning, Shape, as_count
from moped_jax.models.layout import Layout, Part, Parts, by_name
from moped_jax.noise.base import Noise
from moped_jax.priors.entries import Template


def check_rows_wanted(
    function: Callable[..., Array], template: Template, name: str, shape: Shape
) -> None:
    """Object where these data would be a batch of rows, but the likelihood wants them all."""

    def footprint(*shape: int) -> int:
        """For data of this shape. It is zero unless the function gives one number for them."""
        data = jax.ShapeDtypeStruct(shape, float_type())
        try:
            found = probe(lambda pair: function(*pair), (template, data))
            return found.footprint if found.value.shape == () else 0
        except Exception:  # a fault that has nothing to do with the shape is reported when tracing
            return 0

    rows, points = shape
    row = footprint(points)
    if (row and footprint(rows + 1, points)) or not (whole := footprint(rows, points)):
        return
    cure = f"If they are one data set, give the model data_shape={shape}"
    if not row:
        raise ValueError(
            f"`data` of shape {shape} are a batch of {shape[0]} rows, but the `log_likelihood` of "
            f"{name!r} gives one number only for the whole array. {cure}."
        )
    # An array of the whole shape broadcasts against one row, but not against more or longer ones.
    holds_whole = rows > 1 and footprint(1, points) and (points == 1 or not footprint(points + 1))
    # A function of rows that adds an axis on purpose, as in r[:, None], adds it to the whole too.
    if holds_whole and whole <= row:
        warnings.warn(
            f"`data` of shape {shape} are taken as a batch of {shape[0]} rows, but the "
            f"`log_likelihood` of {name!r} broadcasts each row against an array of that whole "
            f"shape. {cure}; if they are a batch, data_shape={shape[1:]}.",
            ReliabilityWarning,
            stacklevel=5,
        )


def declared_layout(data_shape: Any) -> Layout:
    def as_shape(sizes: Any) -> Shape:
        return tuple(
            as_count(size, "data_shape", each=1) for size in (sizes if np.ndim(sizes) else [sizes])
        )

    return Layout(tuple(Part(name, as_shape(sizes)) for name, sizes in by_name(data_shape).items()))


def shared_layout(models: Mapping[str, Any], data: Parts | None, noise: Any) -> Layout:
    """The form of one data set. It is complex wherever the data, or without them any mean, are."""
    size = noise.size if isinstance(noise, Noise) and noise.image_shape is None else None
    real = data[None] if data and None in data and data[None].dtype.kind == "f" else np.zeros(())
    if size and real.shape[-1:] == (size,) and all(model.has_mean for model in models.values()):
        return Layout.vector(size)  # the usual case, with no need to trace
    own = {name: model.layout(name) for name, model in models.items()}
    stated = [layout for layout in own.values() if layout is not None]
    of_data = [] if data is None else [Layout.of(data)]
    if not stated:  # each entry is a vector
        stated = [Layout(tuple(p._replace(shape=p.shape[-1:] or (1,)) for p in of_data[0].parts))]
    complex_names = {p.name for layout in of_data or stated for p in layout.parts if p.is_complex}
    are_vectors = all(x.parts[0].name is None and len(x.parts[0].shape) <= 1 for x in stated)
    if size is not None and not complex_names and are_vectors:
        return Layout.vector(size)  # a mean of another size is named when it is traced
    needs_shape = None in own.values() and any(len(p.shape) != 1 for p in stated[0].parts)
    if needs_shape or any(layout.shape != stated[0].shape for layout in stated):
        shapes = {name: layout and layout.shape for name, layout in own.items()}
        raise ValueError(
            "Models of the same data need means of the same shape, or the same `data_shape`, but "
            f"these have {shapes}."
        )
    return Layout(tuple(p._replace(is_complex=p.name in complex_names) for p in stated[0].parts))


def as_vectors(data: Parts, layout: Layout, batch_axes: int | None) -> Array:
    """``(..., n)``, with no more than so many axes in front."""
    shape = data[None].shape if None in data else ()
    if None in data and layout.is_vector and (shape[-1:] != (layout.size,) or not layout.size):
        hint = " Transpose it." if shape[:1] == (layout.size,) else ""
        raise ValueError(
            f"`data` has shape {shape}, but the noise, model or compression describes n = "
            f"{layout.size} points. It must have shape (n,) for one data set or (R, n) for a "
            f"batch.{hint}"
        )
    rows = layout.rows(data)
    if not rows.size or (batch_axes is not None and rows.ndim > 1 + batch_axes):
        wanted = (
            "(n,) for one data set or (R, n) for a batch"
            if batch_axes != 0
            else "(n,) for one data set; vmap over batches"
        )
        raise ValueError(
            f"`data` has shape {Layout.of(data).shape}, but must have shape {wanted}. A "
            "LikelihoodModel takes other shapes through its `data_shape`."
        )
    return rows
