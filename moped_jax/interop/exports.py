"""Posteriors in the forms of other libraries, each an optional extra that is imported on use."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from moped_jax.base.extras import library
from moped_jax.base.inputs import as_count, as_key
from moped_jax.posterior import Posterior


def to_getdist(posterior: Posterior, **options: Any) -> Any:
    """Weighted ``getdist.MCSamples``, to which ``options`` such as ``labels`` are passed.

    ``labels`` may be a dict by name, such as the ``labels`` of a model from Cobaya.

    It gets the bounds of the priors. Give any others, such as those of a derived parameter, as
    ``ranges={"h": (0, 1)}``, or GetDist smooths across them. In names, what it forbids (white
    space, ``*`` and ``?``) becomes ``_``.
    """
    columns, weights = _checked_columns(posterior)
    names = [re.sub(r"[\s*?\x00-\x1f]", "_", name) for name in columns]
    if len(set(names)) < len(names):
        raise ValueError(f"GetDist cannot tell the parameters {list(columns)} apart. Rename them.")
    # Its default would take the order of the samples for that of a Markov chain.
    options = {"names": names, "sampler": "uncorrelated", **options}
    if isinstance(labels := options.get("labels"), Mapping):
        options["labels"] = [labels.get(name, name) for name in columns]
    if options.get("labels") is not None:  # in its files, each takes one line
        options["labels"] = [" ".join(label.split()) for label in options["labels"]]
    if isinstance(given := {} if options.get("ranges") is None else options["ranges"], Mapping):
        renamed = dict(zip(columns, options["names"] or (), strict=False))
        ranges = _ranges(posterior, columns).items()
        options["ranges"] = {renamed[k]: ends for k, ends in ranges if k in renamed} | dict(given)
    samples = np.column_stack(list(columns.values())).astype(float)
    return library("getdist", "This export").MCSamples(samples=samples, weights=weights, **options)


def _ranges(posterior: Posterior, columns: dict[str, np.ndarray]) -> dict[str, list[float | None]]:
    """The finite bounds of each column, but for any that its samples do not respect."""
    ranges = {}
    for label, (low, high) in posterior.column_bounds().items():
        if (values := columns.get(label)) is not None:
            slack = 1e-6 * (np.abs(values).max() + np.ptp(values))
            ends = (low, low <= values.min() + slack), (high, high >= values.max() - slack)
            ranges[label] = [end if holds and np.isfinite(end) else None for end, holds in ends]
    return ranges


def to_arviz(posterior: Posterior, *, key: Array, draws: int | None = None) -> Any:
    """One chain of equally weighted draws: ``InferenceData``, or a ``DataTree`` from ArviZ 1.

    ArviZ has no weights, so the samples are drawn with replacement. By default there are as many
    ``draws`` as effective samples; more would make ArviZ overstate their precision.
    """
    columns, weights = _checked_columns(posterior)
    count = round(1 / np.sum(weights**2)) if draws is None else draws
    count = as_count(count, "draws", each=len(columns) + 4)
    arviz = library("arviz", "This export")
    chain = {k: np.asarray(v)[None] for k, v in posterior.resample(as_key(key), count).items()}
    if reserved := {"chain", "draw"} & set(chain):
        raise ValueError(f"ArviZ keeps the name {reserved.pop()!r} for an axis. Rename it.")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=chain)
    return arviz.from_dict({"posterior": chain})


def to_anesthetic(posterior: Posterior, **options: Any) -> Any:
    """Weighted ``anesthetic.Samples``, to which ``options`` such as ``labels`` are passed.

    The bounds of the priors are in its ``attrs["bounds"]``.
    """
    columns, weights = _checked_columns(posterior)
    samples = np.column_stack(list(columns.values())).astype(float)
    kind = library("anesthetic", "This export").Samples
    exported = kind(samples, columns=list(columns), weights=weights, **options)
    exported.attrs["bounds"] = _ranges(posterior, columns)
    return exported


def _checked_columns(posterior: Posterior) -> tuple[dict[str, np.ndarray], np.ndarray]:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"`posterior` must be a `result.posterior(name)`, got {type(posterior).__name__}."
        )
    columns, weights = posterior.columns()
    if not columns or not len(weights):
        raise ValueError("This posterior has no parameters, or no samples of any weight.")
    return columns, weights
