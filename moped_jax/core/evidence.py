"""``evidence``: the pure core, for use under ``jit``, ``vmap`` and ``grad``."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.compiling import compiled
from moped_jax.backend.tracers import at_once, is_traced, values_of
from moped_jax.base.inputs import ReliabilityWarning, as_key
from moped_jax.compression.base import BaseCompression
from moped_jax.compression.score import ScoreCompression
from moped_jax.compression.views import View
from moped_jax.core.catalogues.catalogue import as_catalogue
from moped_jax.core.catalogues.evidence import catalogue_evidence
from moped_jax.core.integral import cheapest_integrator, guarded, on_full_scale
from moped_jax.core.periods import period_searches
from moped_jax.core.problem import Problem, as_method, as_problem
from moped_jax.core.rounding import rounding_of
from moped_jax.engine.arrays import evenly_by_weight, take
from moped_jax.engine.comb import Comb
from moped_jax.engine.target import Evidence, Target, default_tolerance
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.gradients import integrate_with_gradient
from moped_jax.integrators.importance import run_ahead
from moped_jax.models.emulated import Inaccuracy
from moped_jax.models.named import AnyModel
from moped_jax.noise import Noise
from moped_jax.posterior import Posterior, with_bounds
from moped_jax.priors.bounds import bounds_of
from moped_jax.status import Status


def evidence(
    model: AnyModel,
    data: Any,
    noise: Noise | Mapping[str, Noise] | None = None,
    *,
    key: Array,
    compression: BaseCompression | str | None = None,
    method: Integrator | str = "auto",
) -> Evidence:
    """One model's evidence for one data set, or for each object of a ``Catalogue``.

    It is on the scale of the full data. Unlike ``compare``, it works under ``jit``, ``vmap`` and
    ``grad``. ln Z is differentiable in the data, the noise, the prior's parameters and the arrays
    that the model holds. In return, it neither checks the compression nor goes on to Markov
    chains, so read its ``reliable``.

    Args:
        compression: None for the full data; ``"moped"`` or ``"score"`` to compress at the
            model's fiducial; or a compression, which must be the same for all models compared.
        method: An integrator. ``"auto"`` is ``Linear()`` where exact, else ``Importance()``.

    Examples:
        >>> x, key = np.linspace(0, 1, 20), jax.random.key(0)
        >>> noise = mj.DiagonalNoise(sigma=np.full(20, 0.3))
        >>> slope = mj.Model(lambda p: p["b"] * x, {"b": dist.Normal(0, 3)})
        >>> print(f"{mj.evidence(slope, 0.5 * x, noise, key=key).log_evidence:.2f}")
        2.42
    """
    if isinstance(model, AnyModel) and (catalogue := as_catalogue(model, data, noise)) is not None:
        if compression not in (None, "none"):
            raise ValueError("`evidence` takes a Catalogue's full data: leave out `compression`.")
        with own_arithmetic():
            return catalogue_evidence(model, catalogue, as_method(method), as_key(key))
    problem, view, target = one_target(model, data, noise, compression)
    ((name, traced),) = problem.models.items()
    integrator = as_method(method) or cheapest_integrator(traced, target)
    is_known = not is_traced((traced, target, jax.device_put(False)))
    may_scan = is_known and integrator.bank_size and problem.compression is None
    comb = period_searches(problem).get(name) if may_scan else None
    result = _integrate(integrator, target, as_key(key), comb)
    own = integrator.own_tolerance
    rounding = rounding_of(problem, name, view, _draws(result) if own else None, own)
    tolerance = own or default_tolerance(target.dimension)
    allowed = integrator.allowed_error(target.dimension)
    if (inaccuracy := problem.inaccuracy(name)) is not None:
        result = _with_emulation_error(result, inaccuracy, tolerance)
    result = on_full_scale(result, problem.data.constant(view), rounding, tolerance, allowed)
    posterior = _filled_up(result.posterior, integrator.bank_size if target.dimension else None)
    posterior = with_bounds(posterior, bounds_of(model.entries, traced.prior.template))
    result = dataclasses.replace(result, posterior=posterior)
    if not is_traced(result) and (flags := Status(int(result.status))):
        warnings.warn(f"The evidence is in doubt: {flags.message}.", ReliabilityWarning, 2)
    return result


def _integrate(method: Integrator, target: Target, key: Array, comb: Comb | None) -> Evidence:
    target = guarded(target) if is_traced(target) else target  # perhaps for a gradient
    values = values_of((method, target, key))
    ahead = method if values is None else at_once(run_ahead, *values, None, comb)
    result = integrate_with_gradient(ahead, target, key)
    if is_traced(result) or (plain := target.confirmed(_draws(result))) is target:
        return result
    return _integrate(method, plain, key, comb)


def _filled_up(posterior: Posterior, count: int | None) -> Posterior:
    """With copies of no weight, so that a result has one shape under ``jit`` and outside it."""
    if not count or count <= (kept := len(posterior.log_weights)):
        return posterior
    copies = take(posterior, np.arange(count) % kept)
    log_weights = jnp.where(np.arange(count) < kept, copies.log_weights, -jnp.inf)
    return dataclasses.replace(copies, log_weights=log_weights)


@compiled
def _draws(result: Evidence) -> Array:
    return result.posterior.positions[evenly_by_weight(result.posterior.log_weights, 32)]


@compiled
def _with_emulation_error(result: Evidence, inaccuracy: Inaccuracy, tolerance: float) -> Evidence:
    draws = result.posterior.positions[evenly_by_weight(result.posterior.log_weights, 256)]
    error = jnp.sqrt(inaccuracy(draws).mean())
    status = result.status | Status.EMULATION.where(error > tolerance)
    return dataclasses.replace(result, error=jnp.hypot(result.error, error), status=status)


def one_target(
    model: AnyModel,
    data: Any,
    noise: Noise | Mapping[str, Noise] | None,
    compression: BaseCompression | str | None,
    any_size: bool = False,
) -> tuple[Problem, View, Target]:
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
    modes = None, "none", "moped", "score"
    problem = as_problem({name: model}, data, noise, compression, modes, any_size)
    if problem.is_batch:
        raise ValueError(
            f"`data` is a batch of shape {problem.data.shape}, but must be one data set. For "
            "a batch, use `compare` or jax.vmap. For an image, give a LikelihoodModel `data_shape`."
        )
    problem = problem.compressed() if problem.mode in ("moped", "score") else problem
    view = problem.full_view() if problem.compression is None else problem.compression.view
    return problem, view, problem.target(name, view, problem.data.observe(view))
