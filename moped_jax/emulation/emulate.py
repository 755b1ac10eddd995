"""``emulate``: a slow model as a pure JAX model."""

from collections.abc import Mapping
from typing import Any, TypeVar

from jax import Array

from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import as_count, as_key, as_tolerance, warn
from moped_jax.base.progress import Clock, is_watched
from moped_jax.core.problem import as_problem
from moped_jax.emulation.run import Emulation, cannot_emulate
from moped_jax.emulation.training import Aim
from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.model import Model
from moped_jax.models.named import AnyModel
from moped_jax.noise import Noise
from moped_jax.status import Status

_Model = TypeVar("_Model", Model, LikelihoodModel)
_WIDTH = 6.0
"""The temperature of the posterior that is covered. It holds the posteriors of other data with the
same truth: each of those is one sigma away from it, as this one is."""


def emulate(
    model: _Model,
    data: Any,
    noise: Noise | Mapping[str, Noise] | None = None,
    *,
    key: Array,
    tolerance: float | None = None,
    max_calls: int | None = None,
    progress: bool = True,
) -> _Model:
    """The same model in pure JAX, with a checked emulator in place of its slow part.

    The slow part is each ``external_mean`` in it or, if there is none, the whole mean. The emulator
    is valid around the posterior of ``data``, widely enough for other data with the same truth. For
    a wider region, pass a batch. Beyond it the mean is NaN, and a result whose posterior reaches
    there is flagged ``EMULATION``, as is one under a prior that reaches well beyond this model's.
    The model's ``emulation`` says what it cost and how good it is.

    Args:
        tolerance: The error in ln Z that the emulator may add.
        max_calls: The most calls, if not those of the ``external_mean``.
    """
    if not isinstance(model, AnyModel):
        raise TypeError(
            f"`model` must be one Model or LikelihoodModel, got {type(model).__name__}."
        )
    key, tolerance, problem = as_key(key), as_tolerance(tolerance), as_problem(model, data, noise)
    if is_traced((problem.models, problem.data.values, problem.noise, key)):
        raise TypeError("`emulate` cannot run under jit, vmap or grad, but the model it gives can.")
    budget = None if max_calls is None else as_count(max_calls, "max_calls")
    clock = Clock(progress and is_watched())
    with clock, Emulation(key, tolerance, clock, problem, "emulate", budget) as emulation:
        if (target := emulation.target(problem, "model")) is None:
            raise ValueError(cannot_emulate("model"))
        aim = Aim(emulation.tolerance_for(target), False, _WIDTH, is_handed_out=True)
        emulated = emulation.learn(target, aim)
    status = emulated.status
    if emulated.report and not emulated.report.error <= aim.tolerance:
        status |= Status.EMULATION
    if status:
        warn([f"The emulator is not reliable: {status.message}. It has {emulated.report}"])
    result = model.with_function(emulated.function, problem.layout, emulated.report)
    result = result.deriving(emulated.derived) if emulated.derived else result
    return result.with_fiducial(emulated.best) if emulated.best else result
