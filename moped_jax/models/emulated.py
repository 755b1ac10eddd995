"""How an emulator inside a model tells the library where it is valid.

For a user, an emulator gives NaN where its error may exceed one sigma. An integrator must see
beyond that edge, or it would cut a posterior short in silence. So the library takes the gate out,
and asks afterwards how large the error was where the posterior lay.
"""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.marks import has_name, marked, replacing
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.backend.tracers import is_traced
from moped_jax.base.chunks import bounded_map
from moped_jax.base.derivatives import second_order, value_and_jacobian
from moped_jax.base.inputs import Parameters
from moped_jax.models.layout import Layout
from moped_jax.priors.joint import Prior

_GATE = "moped_jax.emulator"
_is_gate = functools.partial(has_name, name=_GATE)


def gate(error: Array) -> Array:
    """Zero, or NaN where the error is over one sigma. An emulator adds this many sigma."""
    return checkpoint_name(jnp.stack([jnp.where(error <= 1, 0, jnp.nan), error], -1), _GATE)[..., 0]


def ungated(function: Snapshot) -> tuple[Snapshot, Snapshot | None]:
    """The function without its gates; and, if it has any, with a first argument more.

    That is the multiple of its error by which each emulator is moved.
    """
    if not marked(function, _is_gate):
        return function, None

    def moved(by: Array, *arguments: Any) -> Array:
        # After a vmap there are several pairs, along any axis. The largest error stands for all.
        def errors(pair: Array) -> Array:
            return jnp.broadcast_to(jnp.nan_to_num(pair, nan=0).max(), pair.shape)

        return replacing(function, _is_gate, lambda _, pair: [by * errors(*pair)])(*arguments)

    still = replacing(function, _is_gate, lambda _, x: [jnp.zeros(x[0].shape, x[0].dtype)])
    by = jax.ShapeDtypeStruct((), float_type())
    return Snapshot(still, *function.template), Snapshot(moved, by, *function.template)


def stand_in(
    function: Snapshot, layout: Layout, fixed: Parameters, parameters: Mapping[str, Any], *data: Any
) -> Any:
    """An emulated function of the free parameters and vectors, in the form that its user wrote."""
    free = {name: jnp.asarray(parameters[name]) for name in function.template[0]}
    value = function(free, *(layout.flat(own, "`data`") for own in data))
    for name in fixed.keys() & parameters.keys():
        given, own = parameters[name], fixed[name]
        if is_traced((given, own)):
            value = jnp.where(jnp.all(given == own), value, jnp.nan)
        elif not np.array_equal(np.asarray(given, own.dtype), own):
            raise ValueError(f"This emulator was made with {name!r} fixed at {own}.")
    return value if data else layout.shaped(value)


class Inaccuracy(eqx.Module):
    """The expected chi-squared of a model's emulators against the codes that they stand for."""

    moved: Snapshot
    prior: Prior
    whiten: Any
    """For a mean, from a change in it to sigma. For a likelihood it is None."""
    data: Array | None

    def __call__(self, positions: Array) -> Array:
        """At each position. It is capped at one, where the likelihood is simply unknown."""

        def at(z: Array) -> Array:
            parameters, zero = self.prior(z), jnp.zeros(1)
            if self.whiten is None:
                curvature = second_order(lambda by: self.moved(by[0], parameters, self.data), zero)
                return jnp.abs(curvature[2][0, 0])
            slope = value_and_jacobian(lambda by: self.moved(by[0], parameters), zero)[1]
            return jnp.sum(self.whiten(slope[:, 0]) ** 2)

        footprint = 2 * max(self.moved.footprint, self.prior.footprint)
        return jax.lax.stop_gradient(jnp.fmin(bounded_map(at, positions, footprint), 1))


@compiled
def squared_errors(inaccuracy: Inaccuracy | None, positions: Array) -> Array:
    """The root of their posterior mean bounds the error that emulators add to ln Z."""
    return jnp.zeros(len(positions)) if inaccuracy is None else inaccuracy(positions)
