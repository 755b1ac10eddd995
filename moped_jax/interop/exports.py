"""Posteriors in the forms of other libraries, each an optional extra that is imported on use."""

import importlib
import re
from types import ModuleType
from typing import Any

import numpy as np
from jax import Array

from moped_jax.base.inputs import as_count, as_key
from moped_jax.posterior import Posterior


def to_getdist(posterior: Posterior, **options: Any) -> Any:
    """Weighted ``getdist.MCSamples``, to which ``options`` such as ``labels`` are passed.

    Give the bounds of a prior as ``ranges={"h": (0, 1)}``, or GetDist smooths across them. In
    names, what it forbids (white space, ``*`` and ``?``) becomes ``_``.
    """
    columns, weights = _checked_columns(posterior)
    names = [re.sub(r"[\s*?]", "_", name) for name in columns]
    if len(set(names)) < len(names):
        raise ValueError(f"GetDist cannot tell the parameters {list(columns)} apart. Rename them.")
    # Its default would take the order of the samples for that of a Markov chain.
    options = {"names": names, "sampler": "uncorrelated", **options}
    samples = np.column_stack(list(columns.values())).astype(float)
    return _library("getdist").MCSamples(samples=samples, weights=weights, **options)


def to_arviz(posterior: Posterior, *, key: Array, draws: int | None = None) -> Any:
    """One chain of equally weighted draws: ``InferenceData``, or a ``DataTree`` from ArviZ 1.

    ArviZ has no weights, so the samples are drawn with replacement. By default there are as many
    ``draws`` as effective samples; more would make ArviZ overstate their precision.
    """
    _, weights = _checked_columns(posterior)
    count = round(1 / np.sum(weights**2)) if draws is None else as_count(draws, "draws")
    arviz = _library("arviz")
    chain = {k: np.asarray(v)[None] for k, v in posterior.resample(as_key(key), count).items()}
    if reserved := {"chain", "draw"} & set(chain):
        raise ValueError(f"ArviZ keeps the name {reserved.pop()!r} for an axis. Rename it.")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=chain)
    return arviz.from_dict({"posterior": chain})


def to_anesthetic(posterior: Posterior, **options: Any) -> Any:
    """Weighted ``anesthetic.Samples``, to which ``options`` such as ``labels`` are passed."""
    columns, weights = _checked_columns(posterior)
    samples = np.column_stack(list(columns.values())).astype(float)
    return _library("anesthetic").Samples(
        samples, columns=list(columns), weights=weights, **options
    )


def _checked_columns(posterior: Posterior) -> tuple[dict[str, np.ndarray], np.ndarray]:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"`posterior` must be a `result.posterior(name)`, got {type(posterior).__name__}."
        )
    columns, weights = posterior.columns()
    if not columns or not len(weights):
        raise ValueError("This posterior has no parameters, or no samples of any weight.")
    return columns, weights


def _library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(
            f"This export needs {name}. Install it with: pip install {name}", name=name
        ) from None
