"""Read the posterior samples that a user passes, whichever library made them."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from moped_jax.base.inputs import Shape
from moped_jax.engine.arrays import evenly_by_weight
from moped_jax.models.traced import TracedModel
from moped_jax.posterior import Posterior
from moped_jax.priors.joint import Prior, labels

_KEPT = 2048
_FORMS = "a dict of arrays, a NumPyro MCMC, ArviZ data, GetDist samples or a data frame"

Draws = dict[str, np.ndarray]
"""Equally weighted, with one row for each."""


def as_draws(samples: Any, models: Mapping[str, TracedModel], is_batch: bool) -> dict[str, Draws]:
    """By model. Where there is only one, its name may be left out."""
    if samples is None:
        return {}
    if is_batch:
        raise ValueError("`samples` are of one posterior, so they cannot go with a batch of data.")
    is_named = type(samples) is dict and any(name in models for name in samples)
    if not is_named and len(models) == 1 and not (type(samples) is dict and not samples):
        samples = dict.fromkeys(models, samples)
    if not isinstance(samples, Mapping) or any(name not in models for name in samples):
        found = list(samples) if isinstance(samples, Mapping) else f"a {type(samples).__name__}"
        raise ValueError(
            f"`samples` must be a dict from the names of models, {list(models)}, to their chains; "
            f"got {found}."
        )
    return {
        name: _draws(chain, models[name].prior, f"`samples[{name!r}]`")
        for name, chain in samples.items()
        if models[name].prior.dimension
    }


def _draws(chain: Any, prior: Prior, subject: str) -> Draws:
    columns, weights = _columns(chain, subject)
    draws = {
        name: _values(columns, name, shape, subject)
        for name, shape in zip(prior.names, prior.shapes, strict=True)
    }
    counts = {name: len(values) for name, values in draws.items()}
    if len(set(counts.values())) > 1 or not (count := max(counts.values())):
        raise ValueError(f"{subject} must have as many draws of each parameter; it has {counts}.")
    weights = np.ones(count) if weights is None else np.asarray(weights, float)
    if weights.shape != (count,) or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError(f"{subject} needs a finite weight for each draw, and none below zero.")
    for name, values in draws.items():
        if not np.isfinite(values[weights > 0]).all():
            raise ValueError(f"{subject} has a NaN or an infinity among the draws of {name!r}.")
    with np.errstate(divide="ignore"):
        chosen = evenly_by_weight(np.log(weights), min(count, _KEPT))
    return {name: values[chosen] for name, values in draws.items()}


def _columns(chain: Any, subject: str) -> tuple[Mapping[Any, Any], Any]:
    """With any weights. Each kind is known by its members, so that no library need be imported."""
    if isinstance(chain, Posterior):
        return chain.columns()
    if hasattr(chain, "getParamNames"):  # GetDist
        return dict(zip(chain.getParamNames().list(), chain.samples.T, strict=True)), chain.weights
    if hasattr(chain, "get_samples") and hasattr(chain, "last_state"):  # NumPyro
        if chain.last_state is None:
            raise ValueError(f"{subject} is an MCMC that has not been run.")
        return chain.get_samples(), None
    if hasattr(chain, "to_numpy") and hasattr(chain, "columns"):  # pandas, or anesthetic
        columns = {k[0] if isinstance(k, tuple) else k: chain[k].to_numpy() for k in chain.columns}
        return columns, chain.get_weights() if hasattr(chain, "get_weights") else None
    if hasattr(chain := getattr(chain, "posterior", chain), "data_vars"):  # ArviZ
        first = [axis for axis in ("chain", "draw", "sample") if axis in chain.dims]
        return {k: x.transpose(*first, ..., missing_dims="ignore") for k, x in chain.items()}, None
    if not isinstance(chain, Mapping):
        raise TypeError(f"{subject} must be {_FORMS}; got {type(chain).__name__}.")
    return chain, None


def _values(columns: Mapping[Any, Any], name: str, shape: Shape, subject: str) -> np.ndarray:
    """From one array, or from a column for each number, such as ``b[0]`` and ``b[1]``."""
    parts = labels(name, shape)
    if name not in columns and (lacking := [own for own in parts if own not in columns]):
        missing = name if lacking == parts else lacking[0]
        others = list(map(str, columns))
        near = difflib.get_close_matches(missing, others, 1)
        raise ValueError(
            f"{subject} has no draws of the parameter {missing!r}. It has {others[:12]}"
            + (f" and {len(others) - 12} more." if len(others) > 12 else ".")
            + (f" If {near[0]!r} is meant, rename it." if near else "")
        )
    try:
        found = columns[name] if name in columns else np.stack([columns[k] for k in parts], -1)
        values = np.asarray(found, float)
    except (TypeError, ValueError):
        raise TypeError(f"{subject} must hold an array of numbers for {name!r}.") from None
    values = values if name in columns else values.reshape(values.shape[:-1] + shape)
    axes = values.ndim - len(shape)
    if axes not in (1, 2) or values.shape[axes:] != shape:
        raise ValueError(
            f"{subject} has shape {values.shape} for {name!r}, whose own shape is {shape}. In "
            "front of that there must be an axis of draws, or axes of chains and of draws."
        )
    return values.reshape(int(np.prod(values.shape[:axes])), *shape)
