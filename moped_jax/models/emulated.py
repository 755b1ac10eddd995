"""How an emulator inside a model tells the library where it is valid.

For a user, an emulator gives NaN where its error may exceed one sigma. An integrator must see
beyond that edge, or it would cut a posterior short in silence. So the library takes the gate out,
and asks afterwards how large the error was where the posterior lay. It also asks how much of
the prior lies where the emulator never looked, since a better fit may be there.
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
from moped_jax.priors.joint import Prior

_GATE = "moped_jax.emulator"
_GATE_OF_LOG = "moped_jax.emulator_of_log_likelihood"
_UNSEARCHED = "moped_jax.unsearched"
_is_unsearched = functools.partial(has_name, name=_UNSEARCHED)
_MOST_UNSEARCHED, _PRIOR_DRAWS = 0.04, 512
"""A share of the prior, and the draws that measure it. The search itself can miss so much."""


def _is_gate(equation: Any) -> bool:
    return any(has_name(equation, name) for name in (_GATE, _GATE_OF_LOG, _UNSEARCHED))


def has_gates(function: Snapshot) -> bool:
    return bool(marked(function, _is_gate))


def gate(error: Array, is_log: bool) -> Array:
    """Zero, or NaN where the error is over one. An emulator adds this, in sigma or in ln L."""
    pair = jnp.stack([jnp.where(error <= 1, 0, jnp.nan), error], -1)
    return checkpoint_name(pair, _GATE_OF_LOG if is_log else _GATE)[..., 0]


def unsearched(is_outside: Array) -> Array:
    """Zero. An emulator adds this many sigma too."""
    flag = is_outside.astype(float_type())
    return checkpoint_name(jnp.stack([0 * flag, flag], -1), _UNSEARCHED)[..., 0]


def probes_of(prior: Prior) -> np.ndarray:
    """The positions at which a prior is set against the region that an emulator searched."""
    draws = np.random.default_rng(0).normal(size=(_PRIOR_DRAWS, prior.dimension))
    return draws.astype(float_type())


def ungated(function: Snapshot) -> tuple[Snapshot, Snapshot | None]:
    """The function without its gates; and, if it has any, with a first argument more.

    That is the multiple of its error by which each emulator is moved: one for the emulators of
    predictions, and one for those of ln L. Negative ones move them only where they did not search.
    """
    if not has_gates(function):
        return function, None

    def moved(by: Array, *arguments: Any) -> Array:
        # After a vmap there are several pairs, along any axis. The largest error stands for all.
        def shift(equation: Any, pair: list[Array]) -> list[Array]:
            size = jnp.broadcast_to(jnp.nan_to_num(pair[0], nan=0).max(), pair[0].shape)
            if _is_unsearched(equation):
                return [checkpoint_name(jnp.where(by[0] < 0, size, 0), _UNSEARCHED)]
            own = by[int(has_name(equation, _GATE_OF_LOG))]
            return [jnp.where(own < 0, 0, own * size)]

        return replacing(function, _is_gate, shift)(*arguments)

    still = replacing(function, _is_gate, lambda _, x: [jnp.zeros(x[0].shape, x[0].dtype)])
    by = jax.ShapeDtypeStruct((2,), float_type())
    return Snapshot(still, *function.template), Snapshot(moved, by, *function.template)


def stand_in(
    function: Snapshot, layout: Any, fixed: Parameters, parameters: Mapping[str, Any], *data: Any
) -> Any:
    """An emulated function of the free parameters and vectors, in the form that its user wrote.

    A factor or a derived parameter has no ``layout``.
    """
    free = {name: jnp.asarray(parameters[name]) for name in function.template[0]}
    value = function(free, *(layout.flat(own, "`data`") for own in data))
    for name in fixed.keys() & parameters.keys():
        given, own = parameters[name], fixed[name]
        if is_traced((given, own)):
            value = jnp.where(jnp.all(given == own), value, jnp.nan)
        elif not np.array_equal(np.asarray(given, own.dtype), own):
            raise ValueError(f"This emulator was made with {name!r} fixed at {own}.")
    return value if data or layout is None else layout.shaped(value)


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
            parameters, zero, total = self.prior(z), jnp.zeros(2), jnp.zeros(())
            is_mean = self.whiten is not None

            def moved(by: Array) -> list[Array]:
                return self._moved(by, parameters)

            if is_mean:
                slope = value_and_jacobian(lambda by: moved(by)[0], zero)[1]
                total += jnp.sum(self.whiten(slope[:, 0]) ** 2)
            if self.moved.results.num_leaves > is_mean:
                _, slopes, bends = second_order(lambda by: sum(moved(by)[is_mean:], total), zero)
                # Where ln L is straight in a prediction, an error counts by what it adds to ln L.
                total += jnp.where(bends[0, 0] == 0, slopes[0] ** 2, jnp.abs(bends[0, 0]))
                total += slopes[1] ** 2
            return total

        footprint = 2 * max(self.moved.footprint, self.prior.footprint)
        errors = jnp.fmin(bounded_map(at, positions, footprint), 1)
        if marked(self.moved, _is_unsearched):
            errors = jnp.where(self._unsearched_share(footprint) > _MOST_UNSEARCHED, 1, errors)
        return jax.lax.stop_gradient(errors)

    def _moved(self, by: Array, parameters: Parameters) -> list[Array]:
        """The mean or ln L, and then any factor."""
        data = () if self.data is None else (self.data,)
        return jax.tree.leaves(self.moved(by, parameters, *data))

    def _unsearched_share(self, footprint: int) -> Array:
        def at(z: Array) -> tuple[Array, Array]:
            steps = jnp.array([[0, 0], [-1.0, -1.0]])
            moved = jax.vmap(lambda by: jnp.hstack(self._moved(by, self.prior(z))))(steps)
            # What is not finite there is a guess as well, but cannot be told from a failure.
            return jnp.any(jnp.abs(moved[1] - moved[0]) > 0), jnp.isfinite(self.prior.log_weight(z))

        is_outside, is_allowed = bounded_map(at, jnp.asarray(probes_of(self.prior)), footprint)
        return jnp.sum(is_outside & is_allowed) / jnp.sum(is_allowed)


@compiled
def squared_errors(inaccuracy: Inaccuracy | None, positions: Array) -> Array:
    """The root of their posterior mean bounds the error that emulators add to ln Z."""
    return jnp.zeros(len(positions)) if inaccuracy is None else inaccuracy(positions)
