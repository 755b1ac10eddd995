"""One model with one data set, or a stack of them, and its figures at given points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import Prepared
from moped_jax.backend.floats import float_type
from moped_jax.base.chunks import map_chunks
from moped_jax.base.inputs import Parameters
from moped_jax.comparison.fit_records import BestFit
from moped_jax.core.catalogues.objects import Object
from moped_jax.core.problem import Problem
from moped_jax.engine.objects.stack import Stack
from moped_jax.engine.target import Target
from moped_jax.models.emulated import Inaccuracy, squared_errors
from moped_jax.status import Status

CLOSE_ENOUGH = 0.1
"""In ln L: how far an emulator may be from its code at a best fit."""


class Subject(NamedTuple):
    target: Target
    """Of the full data, if they are at hand."""
    constant: Any
    expected: Any
    """From the free parameters to the mean as a vector, and the noise or None for counts."""
    fixed: Parameters
    inaccuracy: Inaccuracy | None = None

    @staticmethod
    def of(problem: Problem, name: str) -> "Subject":
        """For the first data set."""
        is_whole = problem.data.points and (problem.noise is not None or not problem.has_means)
        view = problem.full_view() if is_whole else problem.compression.view  # type: ignore[union-attr]
        data = problem.data.row(0)
        constant = data.constant(view) if data.has_constant(view) else np.nan
        target, fixed = problem.target(name, view, data.observe(view)), problem.given[name].fixed
        return Subject(
            target, np.array(constant), problem.expected(name), fixed, problem.inaccuracy(name)
        )

    @staticmethod
    def of_object(own: Object) -> "Subject":
        return Subject(*(own.whole or (own.target, own.constant)), own.expected, own.fixed)


def figures_at(subjects: Stack[Subject], positions: np.ndarray) -> dict[str, Any]:
    """Of the first subjects, at one position each."""
    arrays = np.arange(len(positions)), positions.astype(float_type())
    size = 1 if not any(subjects.varies) else 32
    return map_chunks(Prepared(_figures_at, subjects), arrays, size, least=size)


def _figures_at(subjects: Stack[Subject], rows: Array, positions: Array) -> dict[str, Any]:
    def one(row: Array, z: Array) -> dict[str, Any]:
        own = subjects[row]
        likelihood, observed, point = (
            own.target.likelihood,
            own.target.observed,
            own.target.prior(z),
        )
        predicted = likelihood.predict(point)
        return {
            "parameters": own.fixed | own.target.prior.derive(point),
            "value": likelihood.log_density(predicted, observed),
            "constant": own.constant,
            "chi_squared": jnp.sum((observed - predicted) ** 2) if likelihood.is_whitened else None,
            "prediction": own.expected and own.expected(point)[0],
            "miss": squared_errors(own.inaccuracy, z[None])[0] ** 0.5,
        }

    return jax.vmap(one)(rows, positions)


def as_best_fit(
    figures: dict[str, Any], order: tuple[str, ...], dimension: int, points: Any, floor: Any
) -> BestFit:
    """``floor`` is a ln L that the maximum is known to reach."""
    value = figures["value"].astype(float) + figures["constant"]
    status = ~np.isfinite(figures["value"]) * Status.NOT_FINITE.value
    status |= is_missed(value, floor) * Status.MODES_UNCERTAIN.value
    status |= (figures["miss"] > CLOSE_ENOUGH) * Status.EMULATION.value
    with np.errstate(divide="ignore", invalid="ignore"):
        criteria = 2 * dimension - 2 * value, dimension * np.log(points) - 2 * value
    parameters = {name: figures["parameters"][name] for name in order}
    own = figures["chi_squared"], figures["prediction"], *criteria, status.astype(np.int32)
    return BestFit(parameters, value, *own)


def is_missed(value: Any, floor: Any) -> Any:
    """A floor may itself be off by some tenths, as it comes of a few draws or a compression."""
    return np.isfinite(floor) & ~(value > floor - 0.25 - 1e-6 * np.abs(floor))
