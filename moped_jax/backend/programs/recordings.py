"""A function of the library's own, traced once, so that it can be run without its Python."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.internals import eval_jaxpr, shortcut
from moped_jax.backend.programs.fingerprints import Program
from moped_jax.backend.programs.interpreting import among, downstream, pruned
from moped_jax.backend.programs.numbers import without_numbers


class Recording(eqx.Module):
    """Unlike a ``Snapshot``, it watches nothing, and its result may hold more than arrays."""

    arrays: tuple[Any, ...]
    program: Program = eqx.field(static=True)
    rest: Any = eqx.field(static=True)
    """The structure of the result, and its leaves with None for each array."""

    def __init__(self, function: Callable[[Any], Any], argument: Any):
        def of_arrays(own: Any) -> list[Array]:
            leaves, structure = jax.tree.flatten(function(own))
            seen.append((structure, tuple(None if eqx.is_array(x) else x for x in leaves)))
            return list(filter(eqx.is_array, leaves))

        seen: list[Any] = []
        closed = jax.make_jaxpr(of_arrays)(argument)
        jaxpr = pruned(closed.jaxpr)
        arrays = [x if isinstance(x, Array) else np.array(x) for x in closed.consts]
        with shortcut("reusing programs when a number changes"):
            jaxpr, arrays = without_numbers(jaxpr, arrays)
        if hasattr(jaxpr, "consts"):  # in JAX 0.12 a jaxpr holds its arrays
            jaxpr = jaxpr.replace(consts=[None] * len(arrays))
        self.arrays, self.program, self.rest = tuple(arrays), Program(jaxpr), seen[-1]

    def __call__(self, argument: Any) -> Any:
        return self._whole(self._run(argument))

    def for_each(self, arguments: Any) -> Any:
        """Under ``vmap``, except that what does not vary gains no axis."""
        axes = [
            0 if own else None
            for own, x in zip(self.varies, self.rest[1], strict=True)
            if x is None
        ]
        return self._whole(jax.vmap(self._run, out_axes=axes)(arguments))

    @property
    def template(self) -> Any:
        """The result, with shapes in place of its arrays."""
        outputs: list[Any] = list(self.program.jaxpr.outvars)
        return self._whole([jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in outputs])

    @property
    def varies(self) -> tuple[bool, ...]:
        """Which leaves of the result may depend on the argument."""
        jaxpr = self.program.jaxpr
        moved, outputs = downstream(jaxpr.eqns, jaxpr.invars), iter(jaxpr.outvars)
        return tuple(x is None and bool(among([next(outputs)], moved)) for x in self.rest[1])

    def _run(self, argument: Any) -> list[Any]:
        made = eval_jaxpr(self.program.jaxpr, self.arrays, *jax.tree.leaves(argument))
        return list(map(jnp.asarray, made))

    def _whole(self, arrays: list[Any]) -> Any:
        (structure, others), made = self.rest, iter(arrays)
        return structure.unflatten([next(made) if x is None else x for x in others])
