"""Which of its arguments a program reads."""

from moped_jax.backend.programs.interpreting import among
from moped_jax.backend.programs.snapshots import Snapshot


def names_read(function: Snapshot) -> set[str]:
    """Of the dict that is its first argument. The others certainly do not change its result."""
    jaxpr = function.program.jaxpr
    read = set(among(jaxpr.outvars, jaxpr.invars))
    for equation in jaxpr.eqns:  # a snapshot has none that lead to no output
        read.update(among(equation.invars, jaxpr.invars))
    inputs = function.structure.unflatten(jaxpr.invars)[0]
    return {name for name, variable in inputs.items() if variable in read}
