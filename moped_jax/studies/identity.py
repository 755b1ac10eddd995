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

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters
from moped_jax.base.shared_work import Results, match
from moped_jax.emulation.codes.confirming import most_unlike
from moped_jax.engine.target import Target
from moped_jax.priors.joint import Prior
from moped_jax.priors.maps.calling import bound, evaluated, floats
from moped_jax.studies.method_names import describe, is_described
from moped_jax.studies.plan import Plan
from moped_jax.studies.truth import Truth, is_dependent_prior, joint_sampler, own_sampler

_SLOW_POINTS = 4
_MEANINGS = {
    "pilots": "noise or true data",
    "truth": "true parameters",
    "parameters": "parameters in {}",
    "fiducial": "fiducials in {}",
    "likelihood": "likelihoods in {}",
    "fisher": "Fisher matrices in {}",
    "density": "priors in {}",
    "draws": "priors in {}",
    "joint": "priors in {}",
}


def settings_of(plan: Plan) -> dict[str, Any]:
    return {
        "key": np.asarray(jax.random.key_data(plan.settings.key)).tolist(),
        "model names": list(plan.models),
        "compression": plan.unfitted.mode,
        "method": describe(plan.settings.method),
        "tolerance": plan.settings.tolerance_argument,
        "precision": float_type().name,
        "emulation": plan.real and True,
    }


def other_settings(plan: Plan, kept: dict[str, Any]) -> list[str]:
    """The names of those that differ."""
    same = {name: kept.get(name) == own for name, own in settings_of(plan).items()}
    same["method"] = is_described(plan.settings.method, str(kept.get("method")))
    return [name for name in same if not same[name]]


def probe_points(plan: Plan) -> Results:
    """Parameters spread over each prior, one row for each point.

    A slow model has few, so as many again lie at its posteriors, where a change would matter most.
    """
    points = {}
    for index, (name, model) in enumerate(plan.unfitted.models.items()):
        positions = probe_positions(model.prior.dimension)
        if (emulated := plan.emulation.models.get(name)) is not None:
            positions = positions[:_SLOW_POINTS]
            if (own := emulated.positions) is not None:
                positions = jnp.concatenate([positions, own[most_unlike(own, _SLOW_POINTS)]])
        points[f"points/{index}"] = np.asarray(_values_at(model.prior, positions))
    return points


def signature(plan: Plan, points: Results) -> Results:
    """Numbers that change with the truth, the noise, or any model, prior or given fiducial."""
    pilots, key = np.asarray(plan.unfitted.data.values)[:32], plan.settings.key
    parts: dict[str, Any] = {"pilots/first": pilots[0, :256], "pilots/squares": (pilots**2).sum(1)}
    parts |= {f"truth/{name}": value for name, value in _true_parameters(plan.truth, key).items()}
    for index, (name, model) in enumerate(plan.models.items()):
        prior, rows = plan.unfitted.models[name].prior, points[f"points/{index}"]
        parameters = _unflattened(prior, rows)
        parts[f"parameters/{index}"] = np.array(prior.labels, str)
        parts[f"likelihood/{index}"] = log_likelihoods(plan, name, parameters)
        parts[f"fiducial/{index}"] = prior.flatten(model.fiducial) if model.fiducial else []
        fisher = (
            getattr(model, "fisher", None)
            if model.names and name not in plan.emulation.models
            else None
        )
        parts[f"fisher/{index}"] = (
            fisher(model.fixed | prior.unflatten(jax.device_put(rows[0]))) if fisher else []
        )
        if is_dependent_prior(model):
            parts[f"joint/{index}"] = _joint_draws(joint_sampler(model), prior)
            continue
        for label in model.names:
            distribution = model.prior[label]
            # A density alone misses a uniform prior that has moved. Either may be unavailable.
            with contextlib.suppress(NotImplementedError, ImportError):
                density = bound(_prior_densities, distribution, floats(parameters[label].shape))
                parts[f"density/{index}/{label}"] = evaluated(density, parameters[label])
            if sampler := own_sampler(distribution, key, (8,)):
                parts[f"draws/{index}/{label}"] = evaluated(sampler, jax.random.key_data(key))
    return {label: np.asarray(part) for label, part in parts.items()}


def differences(plan: Plan, kept: Results) -> list[str]:
    """What differs from the study whose points and signature these are, in words."""
    names = list(plan.models)

    def meaning(label: str) -> str:
        kind, index = label.split("/")[:2]
        return _MEANINGS[kind].format(repr(names[int(index)]) if "{}" in _MEANINGS[kind] else "")

    labels = {
        f"parameters/{i}": m.prior.labels for i, m in enumerate(plan.unfitted.models.values())
    }
    if changed := [label for label in labels if tuple(kept[label]) != labels[label]]:
        return list(map(meaning, changed))
    own = signature(plan, kept)
    changed = [k for k in own if k in kept and k not in labels and not match(kept[k], own[k])]
    changed += [label for label in own.keys() ^ kept.keys() if label.startswith("joint/")]
    return list(dict.fromkeys(map(meaning, changed)))


def log_likelihoods(plan: Plan, name: str, points: dict[str, Any]) -> np.ndarray:
    """Of the first pilot: ln L, or for a mean -chi^2 / 2."""
    problem, view = plan.unfitted, plan.unfitted.full_view()
    target = problem.target(name, view, problem.data.row(0).observe(view))
    return np.asarray(_at_points(target, points))


def probe_positions(dimension: int) -> Array:
    return jax.random.normal(jax.random.key(0), (256, dimension))


@compiled
def _at_points(target: Target, points: Parameters) -> Array:
    def one(index: Array) -> Array:
        return target.likelihood({k: v[index] for k, v in points.items()}, target.observed)

    return target.map(one, jnp.arange(max(map(len, points.values()), default=256)))


@compiled
def _values_at(prior: Prior, positions: Array) -> Array:
    return jax.vmap(lambda z: prior.flatten(prior(z)))(positions)


@compiled
def _joint_draws(sampler: Snapshot, prior: Prior) -> Array:
    """So many that a constraint which has moved over a thousandth of the prior changes one."""
    bits = jnp.arange(2 * 4096, dtype=jnp.uint32).reshape(-1, 2)
    return bounded_map(lambda own: prior.flatten(sampler(own)), bits, sampler.footprint)


@compiled
def _unflattened(prior: Prior, rows: Any) -> Parameters:
    return jax.vmap(prior.unflatten)(rows)


_true_parameters = compiled(Truth.parameters)


def _prior_densities(distribution: Any, values: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):  # of a transform that is not one to one
        return jax.vmap(distribution.log_prob)(values)
