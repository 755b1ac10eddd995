"""Snapshots of users' functions, as a program plus the arrays that it holds.

``jax.jit`` knows a function by its identity. That recompiles for every new lambda, bakes the
arrays it closes over into the executable and, worst, keeps using their old values after a
notebook cell has changed them. A snapshot taken at each call has none of these faults.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.compiling import forget_programs
from moped_jax.backend.floats import float_type
from moped_jax.backend.internals import (
    Jaxpr,
    JaxprEqn,
    eval_jaxpr,
    forget_traces,
    parts_of,
    shortcut,
)
from moped_jax.backend.programs.failures import with_nan_for_failures
from moped_jax.backend.programs.fingerprints import Program
from moped_jax.backend.programs.interpreting import (
    JAX_FOLDER,
    calls,
    enter,
    interpret,
    pruned,
    shape_of,
    source_of,
)
from moped_jax.backend.programs.nans import run_guarded
from moped_jax.backend.programs.numbers import without_numbers
from moped_jax.backend.programs.operands import OldCopy, checked, checking_operands, renewed
from moped_jax.backend.tracers import CACHE_KEY

_MOST_RETAINED = 2**30
_retained: list[int] = []
"""The bytes that each trace under a new ``CACHE_KEY`` has left behind in JAX's caches."""


class Snapshot(eqx.Module):
    """A function from pytrees of arrays to a pytree of arrays, frozen as it was when traced."""

    arrays: tuple[Array, ...]
    program: Program = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    """Of the arguments, as a pytree."""
    results: Any = eqx.field(static=True)
    """The structure of what it returns."""
    is_guarded: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *arguments: Any):
        try:
            traced = _trace(function, arguments)
        except OldCopy:
            traced = None
        if traced is None:  # outside the handler, whose traceback holds that copy too
            forget_traces()
            forget_programs()
        jaxpr, arrays, calls_user, self.results = traced or _trace(function, arguments)
        if calls_user:
            # JAX remembers a jitted helper or a loop's body, with the globals that it read then.
            with CACHE_KEY(object()):
                again, current, _, _ = _trace(function, arguments)
            program = Program(again)
            _account_for(program, current, arrays)
            # The remembered one has the same callbacks each time, so it need not compile again.
            if program.has_objects and (old := Program(jaxpr)).arithmetic == program.arithmetic:
                program = old
            arrays = current
        else:
            program = Program(jaxpr)
        self.arrays = tuple(map(_copied, arrays))
        self.program, self.structure = program, jax.tree.structure(arguments)
        self.is_guarded = False

    def __call__(self, *arguments: Any) -> Any:
        return self.results.unflatten(self.run(self.program.jaxpr, self.inputs(*arguments)))

    def inputs(self, *arguments: Any) -> list[Array]:
        """The arguments as a list. A program would run on other shapes, and give nonsense."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [shape_of(variable) for variable in self.program.jaxpr.invars]
        if structure != self.structure or list(map(np.shape, leaves)) != shapes:
            raise ValueError(
                f"The function was traced for the shapes {self.structure.unflatten(shapes)}, but "
                f"is called with {jax.tree.map(np.shape, arguments)}. Check that the draws of each "
                "prior have the shape that it declares, and that the data have not changed shape."
            )
        return leaves

    def run(self, jaxpr: Jaxpr, inputs: list[Array]) -> list[Array]:
        """Evaluate the program, or a part of its ``inlined`` form, with the arrays held."""
        variables: list[Any] = list(jaxpr.invars)
        typed = [jnp.asarray(x, v.aval.dtype) for x, v in zip(inputs, variables, strict=True)]
        if self.is_guarded:
            return run_guarded(jaxpr, self.arrays, typed)
        return eval_jaxpr(jaxpr, self.arrays, *typed)

    def guarded(self) -> "Snapshot":
        """The same function, whose gradient is not spoiled by a NaN that it never uses."""
        other = copy.copy(self)
        object.__setattr__(other, "is_guarded", True)
        return other

    @property
    def template(self) -> tuple[Any, ...]:
        """The shapes of the arguments, to trace another function with."""
        variables: list[Any] = list(self.program.jaxpr.invars)
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]
        return self.structure.unflatten(shapes)

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.program.jaxpr.outvars[0])

    @property
    def footprint(self) -> int:
        return self.program.footprint


def _copied(held: Any) -> Any:
    """A number stays on the host, so that its value is still known under ``jit``."""
    if isinstance(held, jax.Array):
        return held
    return jax.device_put(np.array(held)) if np.ndim(held) else np.array(held)


def _trace(function: Callable[..., Any], arguments: Any) -> tuple[Jaxpr, Sequence[Any], bool, Any]:
    """The program, its arrays, whether JAX may have taken a part from a cache, and its results."""

    wide: dict[int, np.ndarray] = {}

    # A new function, because JAX would answer for one that it has seen from its cache.
    def watched(*values: Any) -> Any:
        with checking_operands(wide):
            result = function(*values)
        return checked(result)

    with own_arithmetic():
        closed, results = jax.make_jaxpr(watched, return_shape=True)(*arguments)
        calls_user = any(_may_be_users(*call) for call in calls(closed.eqns))
        if any(map(_hides_arrays, closed.eqns)):
            hiding = closed
            closed = jax.make_jaxpr(lambda *a: _opened(hiding, *jax.tree.leaves(a)))(*arguments)
        jaxpr = with_nan_for_failures(pruned(closed.jaxpr))
        arrays = renewed(closed.consts, wide)
        with shortcut("reusing programs when a number changes"):
            jaxpr, arrays = without_numbers(jaxpr, arrays)
        if hasattr(jaxpr, "consts"):  # in JAX 0.12 a jaxpr holds its arrays, which must not be kept
            jaxpr = jaxpr.replace(consts=[None] * len(arrays))
        return jaxpr, arrays, calls_user, jax.tree.structure(results)


def _may_be_users(equation: JaxprEqn, body: Any) -> bool:
    name = equation.primitive.name
    if name in ("jit", "custom_jvp_call"):
        return JAX_FOLDER not in source_of(parts_of(body)[0])
    return not name.startswith("scatter-")  # a plain one has a body only from ``at[...].apply``


def _hides_arrays(equation: JaxprEqn) -> bool:
    return any(len(parts_of(body)[1]) for _, body in calls([equation]))


def _opened(body: Any, *inputs: Any) -> list[Any]:
    """Evaluate with the jitted helpers that hold arrays written out, which brings those to the top.

    There they are copied, and passed as arguments, so that new values compile nothing.
    """

    def step(equation: JaxprEqn, operands: list[Any], usual: Any) -> list[Any]:
        return (_hides_arrays(equation) and enter(equation, operands, _opened)) or usual(*operands)

    return interpret(*parts_of(body), inputs, step)


def _account_for(program: Program, arrays: Sequence[Any], remembered: Sequence[Any]) -> None:
    """JAX never drops a trace, so have it do so before a long loop of calls fills the memory."""

    def is_shared(one: Any, other: Any) -> bool:
        on_host = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
        return one is other or (on_host and np.may_share_memory(one, other))

    pairs = zip(arrays, remembered, strict=False)
    copies = sum(getattr(a, "nbytes", 0) for a, b in pairs if not is_shared(a, b))
    steps = len(program.jaxpr.eqns) + sum(len(body.eqns) for _, body in calls(program.jaxpr.eqns))
    _retained.append(copies + 4096 * steps)
    if sum(_retained[:-1]) > _MOST_RETAINED:
        _retained.clear()
        if not forget_traces():
            warnings.warn(
                f"JAX {jax.__version__} holds a gigabyte more of old traces, which moped-jax "
                "cannot free. Call jax.clear_caches() now and then, or the memory will fill.",
                RuntimeWarning,
                stacklevel=2,
            )


def real_snapshot(function: Callable[..., Any], *arguments: Any) -> Snapshot:
    """Of a function that returns one array of real numbers, which become floats."""

    def as_floats(*values: Any) -> Array:
        if jnp.iscomplexobj(result := jnp.asarray(checked(function(*values)))):
            raise TypeError("The function returns complex numbers, but must return real ones.")
        return result.astype(float_type())

    return Snapshot(as_floats, *arguments)
