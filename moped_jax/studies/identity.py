"""Tell one study from another by what its user gave, and by nothing that an algorithm chose.

Models are evaluated at points that the checkpoint keeps, so it does not matter how we drew them.
"""

import contextlib
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.compiling import compiled
from moped_jax.compression.views import over_rows
from moped_jax.inputs import float_type
from moped_jax.integrators.base import Target
from moped_jax.maps.originals import bound, evaluated, floats
from moped_jax.priors import Parameters, Prior
from moped_jax.problem import target_of
from moped_jax.studies.plan import Columns, Plan
from moped_jax.studies.truth import Truth, own_sampler

_MEANINGS = {
    "pilots": "noise or true data",
    "truth": "true parameters",
    "parameters": "parameters in {}",
    "fiducial": "fiducials in {}",
    "likelihood": "likelihoods in {}",
    "fisher": "Fisher matrices in {}",
    "density": "priors in {}",
    "draws": "priors in {}",
}


def settings_of(plan: Plan) -> dict[str, Any]:
    return {
        "key": np.asarray(jax.random.key_data(plan.settings.key)).tolist(),
        "model names": list(plan.models),
        "compression": plan.compression,
        "method": repr(plan.settings.method),
        "tolerance": plan.settings.tolerance,
        "precision": float_type().name,
    }


def probe_points(plan: Plan) -> Columns:
    """Parameters spread over each prior, one row for each point."""
    models = enumerate(plan.posed.models.values())
    return {f"points/{index}": np.asarray(_spread(model.prior)) for index, model in models}


def signature(plan: Plan, points: Columns) -> Columns:
    """Numbers that change with the truth, the noise, or any model, prior or given fiducial."""
    pilots, key = np.asarray(plan.posed.data)[:32], plan.settings.key
    parts: dict[str, Any] = {"pilots/first": pilots[0, :256], "pilots/squares": (pilots**2).sum(1)}
    parts |= {f"truth/{name}": value for name, value in _true_parameters(plan.truth, key).items()}
    for index, (name, model) in enumerate(plan.models.items()):
        prior, rows = plan.posed.models[name].prior, points[f"points/{index}"]
        parameters = _unflattened(prior, rows)
        parts[f"parameters/{index}"] = np.array(prior.labels, str)
        parts[f"likelihood/{index}"] = log_likelihoods(plan, name, parameters)
        parts[f"fiducial/{index}"] = prior.flatten(model.fiducial) if model.fiducial else []
        fisher = getattr(model, "fisher", None) if model.names else None
        parts[f"fisher/{index}"] = (
            fisher(prior.unflatten(jax.device_put(rows[0]))) if fisher else []
        )
        for label, distribution in model.prior.items():
            # A density alone misses a uniform prior that has moved. Either may be unavailable.
            with contextlib.suppress(NotImplementedError, ImportError):
                density = bound(_log_density, distribution, floats(parameters[label].shape))
                parts[f"density/{index}/{label}"] = evaluated(density, parameters[label])
            if sampler := own_sampler(distribution, key, (8,)):
                parts[f"draws/{index}/{label}"] = evaluated(sampler, jax.random.key_data(key))
    return {label: np.asarray(part) for label, part in parts.items()}


def differences(plan: Plan, kept: Columns) -> list[str]:
    """What differs from the study whose points and signature these are, in words."""
    names = list(plan.models)

    def meaning(label: str) -> str:
        kind, index = label.split("/")[:2]
        return _MEANINGS[kind].format(repr(names[int(index)]) if "{}" in _MEANINGS[kind] else "")

    labels = {f"parameters/{i}": m.prior.labels for i, m in enumerate(plan.posed.models.values())}
    if changed := [label for label in labels if tuple(kept[label]) != labels[label]]:
        return list(map(meaning, changed))
    own = signature(plan, kept)
    changed = [k for k in own if k in kept and k not in labels and not agree(kept[k], own[k])]
    return list(dict.fromkeys(map(meaning, changed)))


def agree(kept: np.ndarray, own: Any) -> bool:
    """Whether these differ by no more than the rounding of another machine could explain."""
    closeness = 1e-9 if float_type() == np.float64 else 1e-4
    sizes = np.abs(kept[np.isfinite(kept)])
    floor = closeness * np.median(sizes) if sizes.size else 0
    return kept.shape == np.shape(own) and np.allclose(kept, own, closeness, floor, equal_nan=True)


def log_likelihoods(plan: Plan, name: str, points: dict[str, Any]) -> np.ndarray:
    """Of the first pilot: ln L, or for a mean -chi^2 / 2."""
    problem, view = plan.posed, plan.posed.full_view()
    target = target_of(view, name, problem.models[name], over_rows(view.observe, problem.first))
    return np.asarray(_log_likelihoods(target, points))


def probe_positions(dimension: int) -> Array:
    return jax.random.normal(jax.random.key(0), (256, dimension))


@compiled
def _log_likelihoods(target: Target, points: Parameters) -> Array:
    def one(index: Array) -> Array:
        return target.likelihood({k: v[index] for k, v in points.items()}, target.observed)

    return target.map(one, jnp.arange(256))


@compiled
def _spread(prior: Prior) -> Array:
    return jax.vmap(lambda z: prior.flatten(prior(z)))(probe_positions(prior.dimension))


@compiled
def _unflattened(prior: Prior, rows: Any) -> Parameters:
    return jax.vmap(prior.unflatten)(rows)


_true_parameters = compiled(Truth.parameters)


def _log_density(distribution: Any, values: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):  # of a transform that is not one to one
        return jax.vmap(distribution.log_prob)(values)
