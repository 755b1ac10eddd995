"""Which results of a function depend on which of its inputs, even through loops and branches."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from moped_jax.backend.internals import JaxprEqn, Literal, parts_of, scan_counts

Sources = frozenset[Any]


def dependence(function: Callable[[dict], dict], inputs: dict) -> dict[Any, Sources]:
    """For each entry that the function returns, the entries of ``inputs`` that may change it."""
    program, results = jax.make_jaxpr(lambda x: function(x), return_shape=True)(inputs)
    labels = [frozenset([k]) for k in sorted(inputs) for _ in jax.tree.leaves(inputs[k])]
    found = jax.tree.unflatten(jax.tree.structure(results), _sources(program, labels))
    return {name: frozenset().union(*jax.tree.leaves(own)) for name, own in found.items()}


def _sources(body: Any, inputs: Sequence[Sources]) -> list[Sources]:
    jaxpr = parts_of(body)[0]
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[Sources]:
        nothing: Sources = frozenset()
        return [nothing if isinstance(v, Literal) else found.get(v, nothing) for v in variables]

    for equation in jaxpr.eqns:
        found.update(zip(equation.outvars, _through(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _through(equation: JaxprEqn, inputs: list[Sources]) -> list[Sources]:
    name, settings = equation.primitive.name, equation.params
    if name in ("jit", "remat2"):
        return _sources(settings["jaxpr"], inputs)
    if name == "cond":
        branches = [_sources(branch, inputs[1:]) for branch in settings["branches"]]
        return [inputs[0].union(*each) for each in zip(*branches, strict=True)]
    if name == "scan" and (counts := scan_counts(equation)):
        carried = slice(counts[0], sum(counts))
        while True:
            outputs = _sources(settings["jaxpr"], inputs)
            grown = [old | new for old, new in zip(inputs[carried], outputs, strict=False)]
            if grown == inputs[carried]:
                return grown + outputs[len(grown) :]
            inputs[carried] = grown
    return [frozenset().union(*inputs)] * len(equation.outvars)
