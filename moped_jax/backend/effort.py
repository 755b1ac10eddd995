"""How hard the compiler should work on a program. Most of ours run once, on small arrays.

Unoptimised, one compiles three to five times as fast, and takes about 1 ns for each number that
each of its steps handles. NumPy is about as quick, and needs no compiler at all. The choice rests
on the program alone, so a key always gives one result.
"""

import contextlib
import functools
import gc
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from moped_jax.backend.blas import one_blas_thread
from moped_jax.backend.floats import float_type
from moped_jax.backend.internals import CHANGED, bodies
from moped_jax.backend.uncompiled.plan import Plan

LEVEL = "xla_backend_optimization_level"
_UNOPTIMISED = {LEVEL: 0, "xla_cpu_parallel_codegen_split_count": 1}
_LITTLE = 2**23, 2**15
"""The work that is not worth optimising: in a single call, and in one that a loop repeats."""
_FEW_CALLS = 2**25
"""The work of a few calls together that NumPy does in a quarter of the time to compile them."""
_FREE = {
    "reshape",
    "squeeze",
    "broadcast_in_dim",
    "transpose",
    "stop_gradient",
    "optimization_barrier",
}
_BY_RESULT = {"slice", "dynamic_slice", "gather", "triangular_solve"}
"""These read only a part of their operands, or leave them to a library."""


class Program:
    """A ``jit`` with these options, or with fewer where the arrays of a call make little work.

    A call with more than one argument is taken to be in a loop.
    """

    def __init__(self, body: Callable[..., Any], options: dict[str, Any]):
        self._body, self._options = body, options
        self.optimised = jax.jit(body, compiler_options=options or None)
        self._chosen: dict[Any, Any] = {}
        self._plans: dict[Any, tuple[Plan, Any] | None] = {}

    def __call__(self, *arrays: Any, calls: int = 0) -> Any:
        """``calls`` says about how many a loop will make, if they are few."""
        if (planned := self.in_numpy(*arrays, calls=calls)) is not None:
            plan, structure = planned
            # What NumPy refuses, XLA may still define.
            with contextlib.suppress(ValueError, *CHANGED), np.errstate(all="ignore"):
                with one_blas_thread():
                    found = plan(*jax.tree.leaves(arrays))
                # Copies, as a result may be a view of an array that its owner will change.
                copies = jax.device_put([np.array(x, order="C") for x in found])
                return jax.tree.unflatten(structure, copies)
        with jax.disable_jit(False):  # the steps take their arrays to be JAX's, and are too many
            return self._suited_to(arrays)(*arrays)

    def inside_another(self, *arrays: Any) -> Any:
        """For arrays that are traced, whose shapes may hide a batch."""
        with jax.disable_jit(False):
            return self.optimised(*arrays)

    def lower(self, *arrays: Any) -> Any:
        with jax.disable_jit(False):
            return self._suited_to(arrays).lower(*arrays)

    def in_numpy(self, *arrays: Any, calls: int = 0) -> tuple[Plan, Any] | None:
        """With the structure of its results, if a CPU has little to do in all its calls.

        Not in float32, where the checks for rounding must see the arithmetic of the integral.
        """
        if (len(arrays) > 1 and not calls) or LEVEL not in self._options:
            return None
        leaves = jax.tree.leaves(arrays)
        if float_type() != np.float64 or any(getattr(x, "committed", False) for x in leaves):
            return None
        types = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in leaves)
        if types not in self._plans:
            with jax.disable_jit(False), _uncollected():
                self._plans[types] = _planned(self.optimised.trace(*arrays), len(leaves))
        planned, most = self._plans[types], min(_LITTLE[0], _FEW_CALLS // max(calls, 1))
        return planned if planned and planned[0].cost < most else None

    def _suited_to(self, arrays: tuple[Any, ...]) -> Any:
        if LEVEL not in self._options:
            return self.optimised
        if (shapes := tuple(x.shape for x in jax.tree.leaves(arrays))) not in self._chosen:
            with _uncollected():
                is_little = work(self.optimised.trace(*arrays).jaxpr) < _LITTLE[len(arrays) > 1]
                chosen = self._unoptimised if is_little else self.optimised
                chosen.lower(*arrays)  # which JAX keeps
            self._chosen[shapes] = chosen
        return self._chosen[shapes]

    @functools.cached_property
    def _unoptimised(self) -> Any:
        options = {name: _UNOPTIMISED.get(name, value) for name, value in self._options.items()}
        return jax.jit(self._body, compiler_options=options)


def _planned(traced: Any, inputs: int) -> tuple[Plan, Any] | None:
    with contextlib.suppress(*CHANGED):
        results, structure = jax.tree.flatten(traced.out_info)
        if len(traced.jaxpr.in_avals) == inputs and not any(own.weak_type for own in results):
            return Plan(traced.jaxpr), structure
    return None


def work(jaxpr: Any) -> float:
    """About how many numbers all its steps handle. A loop of unknown length makes it infinite."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, bodies(equation)
        if name == "while":
            return math.inf
        if inner and not name.startswith(("scatter", "reduce")):
            total += max(equation.params.get("length", 1), 1) * sum(map(work, inner))
        elif name not in _FREE:
            handled = [*equation.outvars, *(() if name in _BY_RESULT else equation.invars)]
            total += max((math.prod(getattr(v.aval, "shape", ())) for v in handled), default=0)
    return total


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes so many objects that Python would search all of memory for garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
