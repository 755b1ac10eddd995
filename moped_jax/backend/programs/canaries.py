"""Try each guard that rests on JAX's internals on a tiny function, as it may fail in silence."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.internals import parts_of
from moped_jax.backend.programs.fingerprints import Program
from moped_jax.backend.programs.interpreting import enter, interpret
from moped_jax.backend.programs.operands import Reinterpreted
from moped_jax.backend.programs.snapshots import Snapshot


def _sees_new_values() -> bool:
    scales = [2.0]
    helper = jax.jit(lambda x: scales[-1] * x)
    before = Snapshot(helper, 1.0).program
    scales.append(3.0)
    return Snapshot(helper, 1.0).program != before


def _reads_rules() -> bool:
    def program(slope: float) -> Program:
        function: Any = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return Program(jax.make_jaxpr(function)(1.0).jaxpr)

    return program(2.0) != program(3.0)


def _sees_masks() -> bool:
    try:
        Snapshot(lambda x: x * np.ma.masked_equal([0.0, 1.0], 0), 1.0)
    except Reinterpreted:
        return True
    return False


def _enters_loops() -> bool:
    def nest(x: Any) -> Any:
        def branch(x: Any, _: None) -> Any:
            return jax.lax.cond(x > 0, jax.checkpoint(jax.jit(jnp.sin)), lambda y: y, x), None

        return jax.lax.while_loop(jnp.isnan, lambda y: jax.lax.scan(branch, y, length=2)[0], x)

    def run(body: Any, *inputs: Any) -> list[Any]:
        return interpret(*parts_of(body), inputs, step)

    def step(equation: Any, operands: list[Any], usual: Any) -> list[Any]:
        reached.add(equation.primitive.name)
        return enter(equation, operands, run) or usual(*operands)

    reached: set[str] = set()
    jax.eval_shape(functools.partial(run, jax.make_jaxpr(nest)(1.0)), 1.0)
    return {"sin", "gt"} <= reached


_GUARDS: dict[str, Callable[[], bool]] = {
    "a changed value that a jitted helper or the body of a loop reads": _sees_new_values,
    "a changed custom derivative": _reads_rules,
    "an array with units or a mask": _sees_masks,
    "a period, a kink or float32's rounding inside a loop or a branch": _enters_loops,
}


@functools.cache
def unnoticed() -> tuple[str, ...]:
    """What the library may fail to notice in a user's function. Nothing is compiled to find out."""

    def works(guard: Callable[[], bool]) -> bool:
        try:
            with own_arithmetic(), jax.disable_jit(False):
                return guard()
        except Exception:  # whatever a changed JAX may raise
            return False

    return tuple(fault for fault, guard in _GUARDS.items() if not works(guard))
