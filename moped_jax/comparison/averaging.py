"""One posterior from those of several models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from moped_jax.posterior import Posterior, with_bounds


def averaged(posteriors: Mapping[str, Posterior], shares: Mapping[str, Any]) -> Posterior:
    first, *others = posteriors.values()
    names = tuple(
        name
        for name in first.names
        if all(name in own.names and own[name].shape[1:] == first[name].shape[1:] for own in others)
    )
    if not names:
        held = {model: list(own.names) for model, own in posteriors.items()}
        raise ValueError(f"The models share no free or derived parameter of one shape: {held}.")
    if not np.isfinite(list(shares.values())).all():
        raise ValueError("The models have no probabilities, as an evidence is NaN or all are zero.")
    kept = [(own, shares[model]) for model, own in posteriors.items() if shares[model] > 0]
    samples: Any = {k: np.concatenate([own[k] for own, _ in kept]) for k in names}
    log_weights: Any = np.concatenate([np.asarray(x.log_weights) + np.log(w) for x, w in kept])
    bounds = {}
    for name in names:
        if all(ends := [(own.bounds or {}).get(name) for own, _ in kept]):
            lows, highs = zip(*ends, strict=True)
            bounds[name] = np.min(lows, 0), np.max(highs, 0)
    positions: Any = np.zeros((len(log_weights), 0))  # each model has coordinates of its own
    return with_bounds(Posterior(samples, log_weights, positions, names), bounds)
