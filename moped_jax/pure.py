"""``evidence``: the pure core, for use under ``jit``, ``vmap`` and ``grad``."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.compiling import compiled
from moped_jax.compression.linear import Compression
from moped_jax.compression.means import FoldedMean
from moped_jax.compression.score import ScoreCompression
from moped_jax.compression.views import View, over_rows
from moped_jax.inputs import ReliabilityWarning, as_key, is_traced
from moped_jax.integrators.base import Evidence, Integrator, Target, default_tolerance
from moped_jax.integrators.importance import Importance
from moped_jax.integrators.linear import Linear
from moped_jax.integrators.run import integrate_with_gradient
from moped_jax.models import AnyModel
from moped_jax.noise import Noise
from moped_jax.posterior import thin
from moped_jax.prepared import Prepared
from moped_jax.problem import AnyCompression, Problem, as_method, pose, target_of, view_of
from moped_jax.rounding import is_model_unresolved, rounding_error
from moped_jax.status import Status
from moped_jax.tracing import Snapshot


def evidence(
    model: AnyModel,
    data: Any,
    noise: Noise | None = None,
    *,
    key: Array,
    compression: AnyCompression | str | None = None,
    method: Integrator | str = "auto",
) -> Evidence:
    """One model's evidence for one data set, on the scale of the full data.

    It makes no choice that depends on values, so it neither checks the compression nor moves to
    a stronger integrator: read ``status``. ln Z is differentiable in the data, the noise, the
    prior's parameters and the arrays that the model holds.

    Args:
        compression: None for the full data; ``"moped"`` or ``"score"`` to compress at the
            model's fiducial; or a compression, which must be the same for all models compared.
        method: An integrator. ``"auto"`` is ``Linear()`` where exact, else ``Importance()``.
    """
    posed = pose_one(model, data, noise, compression)
    prepared = posed.problem.models[posed.name]
    integrator = as_method(method) or first_choice(prepared, posed.target)
    result = _integrate(integrator, posed.target, as_key(key))
    tolerance = integrator.tolerance if isinstance(integrator, Importance) else None
    draws = _draws(result) if tolerance else None
    rounding = rounding_error(posed.problem.noise, posed.problem.data, posed.view)
    unresolved = is_model_unresolved(
        posed.problem, posed.name, posed.view, posed.compression, draws, tolerance
    )
    goal = default_tolerance(prepared.prior.dimension)
    result = _finish(result, posed.constant, rounding, unresolved, goal)
    if not is_traced(result) and (flags := Status(int(result.status))):
        warnings.warn(f"The evidence is in doubt: {flags.message}.", ReliabilityWarning, 2)
    return result


def _integrate(method: Integrator, target: Target, key: Array) -> Evidence:
    if is_traced(target):  # perhaps for a gradient
        target = jax.tree.map(
            lambda node: node.guarded() if isinstance(node, Snapshot) else node,
            target,
            is_leaf=lambda node: isinstance(node, Snapshot),
        )
    result, likelihood = integrate_with_gradient(method, target, key), target.likelihood
    if is_traced(result) or not isinstance(likelihood, FoldedMean):
        return result
    if likelihood.agrees(target.prior, _draws(result)):
        return result
    return _integrate(method, dataclasses.replace(target, likelihood=likelihood.plain), key)


@compiled
def _draws(result: Evidence) -> Array:
    return result.posterior.positions[thin(result.posterior.log_weights, 32)]


def first_choice(model: Prepared, target: Target, tolerance: float | None = None) -> Integrator:
    """The cheapest integrator that could serve."""
    exact = model.is_linear and Linear.applies(target)
    return Linear() if exact else Importance(tolerance=tolerance)


@dataclasses.dataclass(frozen=True)
class Posed:
    problem: Problem
    name: str
    view: View
    compression: Any
    target: Target
    constant: Array | None
    """From the target's ln L to that of the full data, where they have one."""


def pose_one(model: AnyModel, data: Any, noise: Noise | None, compression: Any) -> Posed:
    """The likelihood of one model and one data set."""
    if not isinstance(model, AnyModel):
        raise TypeError(
            f"`model` must be one Model or LikelihoodModel, got {type(model).__name__}. For "
            "several models, use `compare`."
        )
    name = "model"
    if isinstance(compression, ScoreCompression):
        if len(compression.view.names) > 1:
            raise ValueError(
                "This ScoreCompression holds several models. For one model pass "
                "compression='score', which gives the same evidence."
            )
        name = compression.view.names[0]
    choices = (None, "none", "moped", "score")
    problem, compression = pose({name: model}, data, noise, compression, choices)
    if problem.data is not None and problem.data.ndim != 1:
        raise ValueError(
            f"`data` has shape {problem.data.shape}, but must be one data set of shape (n,). For "
            "a batch, use `compare` or jax.vmap. For an image, give a LikelihoodModel `data_shape`."
        )
    if compression in ("moped", "score"):
        compression = problem.compressed()
    view = view_of(compression) if isinstance(compression, AnyCompression) else problem.full_view()
    target = target_of(view, name, problem.models[name], problem.observe(view, compression))
    return Posed(problem, name, view, compression, target, full_scale(problem, view, compression))


def full_scale(problem: Problem, view: View, compression: Any) -> Array | None:
    """The constant that puts ln Z on the scale of the full data, where that scale is known."""
    if problem.data is None:
        return compression.constant
    if isinstance(compression, Compression) and problem.noise is None:
        return None
    return over_rows(view.constant, problem.data)


@compiled
def _finish(
    result: Evidence, constant: Array | None, rounding: Array, unresolved: Any, goal: float
) -> Evidence:
    log_evidence = result.log_evidence + (0 if constant is None else constant)
    size = jnp.maximum(jnp.abs(log_evidence), jnp.abs(result.log_evidence))
    rounding = rounding + jnp.finfo(size.dtype).eps * jnp.nan_to_num(size, posinf=0)
    status = result.status | Status.NOT_FINITE.where(~jnp.isfinite(log_evidence))
    return dataclasses.replace(
        result,
        log_evidence=log_evidence,
        status=status | Status.ROUNDING.where((rounding > goal) | unresolved),
        scale="summaries" if constant is None else "full data",
    )
