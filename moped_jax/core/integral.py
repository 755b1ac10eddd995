"""The steps before and after an integral of ``evidence``, for one data set or a catalogue."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.core.rounding import Rounding
from moped_jax.engine.target import Evidence, Target
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.closed_form import Linear
from moped_jax.integrators.importance import Importance
from moped_jax.models.traced import TracedModel
from moped_jax.status import Status


def cheapest_integrator(model: TracedModel, target: Target) -> Integrator:
    return Linear() if model.is_linear and Linear.applies(target) else Importance()


def guarded(target: Target) -> Target:
    """The same, with a gradient that is not spoiled by a NaN which its functions never use."""
    return jax.tree.map(
        lambda node: node.guarded() if isinstance(node, Snapshot) else node,
        target,
        is_leaf=lambda node: isinstance(node, Snapshot),
    )


@compiled
def on_full_scale(
    result: Evidence,
    constant: Array | None,
    rounding: Rounding,
    tolerance: float,
    allowed: float,
) -> Evidence:
    log_evidence = result.log_evidence + (0 if constant is None else constant)
    size = jnp.maximum(jnp.abs(log_evidence), jnp.abs(result.log_evidence))
    status = result.status | Status.NOT_FINITE.where(~jnp.isfinite(log_evidence))
    status |= Status.IMPRECISE.where(result.error > allowed)
    return dataclasses.replace(
        result,
        log_evidence=log_evidence,
        status=status | Status.ROUNDING.where(rounding.exceeds(size, tolerance)),
        scale="summaries" if constant is None else "full data",
    )
