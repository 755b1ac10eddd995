"""Adaptive importance sampling: the engine, as an integrator."""

import copy
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from moped_jax.base.inputs import as_count, as_tolerance
from moped_jax.base.progress import Clock
from moped_jax.engine.attempt import Attempt
from moped_jax.engine.comb import Comb
from moped_jax.engine.estimate import packaged
from moped_jax.engine.evaluator import HostEvaluator, compile_for_search, in_working_precision
from moped_jax.engine.stages import SAMPLES
from moped_jax.engine.target import Evidence, Target, default_tolerance
from moped_jax.engine.walk import (
    Itinerary,
    refuse_if_too_large,
    row_footprint,
    walk_on_host,
    walk_traced,
)
from moped_jax.integrators.base import Integrator, strictest


class Importance(Integrator):
    """Finds the modes, fits a heavy-tailed mixture to them, and samples until the error is met.

    Where a short search leaves a doubt or the error is not met, it starts again with a longer one.
    With more than 30 parameters, it draws from the posterior by NUTS and bridges to a proposal that
    is fitted to such draws. ``result.method`` is then ``"Bridge"``.

    Args:
        samples: Points in each block, rounded up to a power of two. The search for modes and
            the adaptation take a quarter of this in each round. With fewer than the default, a run
            is a rough one: it has the short search alone, and compiles faster under ``jit``.
        tolerance: Blocks are added while the error of ln Z is above half of this. The default is
            0.02 for up to four parameters, and grows as the root of their number.
    """

    samples: int
    tolerance: float | None
    gradient: ClassVar[str] = "posterior"

    def __init__(self, samples: int = SAMPLES, tolerance: float | None = None):
        self.samples = 2 ** (as_count(samples, "samples", 256, each=64) - 1).bit_length()
        self.tolerance = as_tolerance(tolerance)

    @property
    def own_tolerance(self) -> float | None:
        return self.tolerance

    def with_tolerance(self, tolerance: float | None) -> Integrator:
        other = copy.copy(self)  # a subclass may have other fields, and another ``__init__``
        object.__setattr__(other, "tolerance", strictest(self.tolerance, tolerance))
        return other

    def allowed_error(self, dimension: int) -> float:
        return self.tolerance or default_tolerance(dimension)

    @property
    def bank_size(self) -> int | None:
        # The host never calls an integrator, so would pass by whatever a subclass changes.
        return self.samples if type(self) is Importance else None

    def footprint(self, target: Target) -> int:
        return row_footprint(self.samples, target.dimension)

    def __call__(self, target: Target, key: Array) -> Evidence:
        return packaged(target, walk_traced(target, key, self.samples, self.tolerance))


class RunAhead(Integrator):
    """What the host has found, in the form of an integrator."""

    attempt: Attempt
    is_unfinished: Any
    is_bridged: Any = False
    gradient: ClassVar[str] = "posterior"

    def __call__(self, target: Target, key: Array) -> Evidence:
        return packaged(target, self.attempt)


def run_ahead(
    method: Integrator,
    target: Target,
    key: Array,
    clock: Clock | None = None,
    comb: Comb | None = None,
    first_only: bool = False,
    draws: np.ndarray | None = None,
) -> Integrator:
    """For a target of known values: the same integrator, with the engine's part done on the host.

    That compiles only the model, where a traced run would compile every step. With
    ``first_only`` it stops after one stage, and says if it ``is_unfinished``. Any
    ``draws``, with the parameters of each as a row, are where some of its climbs or chains start.
    """
    if not (method.bank_size and target.dimension):
        return method
    refuse_if_too_large(target.dimension)
    compile_for_search(target, method.bank_size // 4)
    model = HostEvaluator(target, clock, method.bank_size // 4)
    given = model.positions(draws) if draws is not None else None
    itinerary = Itinerary(target, method.bank_size, method.own_tolerance, comb, given)
    attempt, is_unfinished = walk_on_host(model, key, itinerary, first_only)
    marks = np.array(is_unfinished), np.array(itinerary.is_bridged(attempt))
    return RunAhead(jax.tree.map(in_working_precision, attempt), *marks)
