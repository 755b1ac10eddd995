"""How hard the compiler should work on a program. Most of ours run once, on small arrays.

Unoptimised, one compiles three to five times as fast, and takes about 1 ns for each number that
each of its steps handles. The choice rests on the program alone, so a key always gives one result.
"""

import contextlib
import functools
import gc
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax

from moped_jax.backend.internals import bodies

LEVEL = "xla_backend_optimization_level"
_UNOPTIMISED = {LEVEL: 0, "xla_cpu_parallel_codegen_split_count": 1}
_LITTLE = 2**23, 2**15
"""The work that is not worth optimising: in a single call, and in one that a loop repeats."""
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

    def __call__(self, *arrays: Any) -> Any:
        with jax.disable_jit(False):  # the steps take their arrays to be JAX's, and are too many
            return self._suited_to(arrays)(*arrays)

    def inside_another(self, *arrays: Any) -> Any:
        """For arrays that are traced, whose shapes may hide a batch."""
        with jax.disable_jit(False):
            return self.optimised(*arrays)

    def lower(self, *arrays: Any) -> Any:
        with jax.disable_jit(False):
            return self._suited_to(arrays).lower(*arrays)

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
