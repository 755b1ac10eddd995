"""Hand a stack of objects to the engine, with what it cannot tell from their targets."""

import numpy as np
from jax import Array

from moped_jax.core.catalogues.objects import Object
from moped_jax.engine.attempt import Attempt
from moped_jax.engine.comb import Comb
from moped_jax.engine.cycles import count_cycles, may_have_cycles
from moped_jax.engine.objects.many_rows import ManyRows, poor_fit
from moped_jax.engine.objects.stack import Stack, StackEvaluator
from moped_jax.engine.stages import SAMPLES
from moped_jax.integrators.base import Integrator


def by_the_engine(
    objects: Stack[Object],
    model: StackEvaluator,
    indices: np.ndarray,
    points: np.ndarray,
    method: Integrator,
    key: Array,
    kept: int,
) -> Attempt:
    """For the first objects, which have these numbers in their catalogue, and so many points."""

    def comb_of(row: int) -> Comb | None:
        own = objects[row]
        data = () if own.target.likelihood.of_data.is_whitened else (own.target.observed,)
        return (
            count_cycles(model.of_row(row, SAMPLES)) if may_have_cycles(own.model, *data) else None
        )

    poor = np.full(len(indices), np.nan)
    if model.first.likelihood.is_gaussian:
        discarded = objects.part(lambda own: own.discarded)[np.arange(len(indices))]
        poor = poor_fit(points) + discarded / 2
    samples = method.bank_size or SAMPLES
    return ManyRows(model, indices, key, samples, method.own_tolerance, kept, comb_of)(poor)
