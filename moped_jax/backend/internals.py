"""The parts of JAX that it does not promise to keep, and what happens where one has changed.

The package imports without any of them. A shortcut that fails is skipped, a part that cannot be
done without raises when it is used, and ``programs/canaries.py`` finds the changes that are silent.
"""

import contextlib
import importlib
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax

ADVICE = "Upgrade moped-jax, or install an earlier JAX."


class UnknownJax(RuntimeError):
    def __init__(self, lack: str):
        super().__init__(f"moped-jax cannot find {lack} of JAX {jax.__version__}. {ADVICE}")


class _Missing(type):
    """A class, so that it can stand in an annotation."""

    def __call__(cls, *_: Any, **__: Any) -> Any:
        raise UnknownJax(f"the part `{cls.__name__}`")

    __instancecheck__ = __call__


def internal(name: str, *homes: str) -> Any:
    """From the first of these modules that has it. If none does, using it raises ``UnknownJax``."""
    for home in homes or ("jax.extend.core", "jax.core", "jax._src.core"):
        with contextlib.suppress(ImportError, AttributeError):
            return getattr(importlib.import_module(home), name)
    return _Missing(name, (), {})


Jaxpr: Any = internal("Jaxpr")
JaxprEqn: Any = internal("JaxprEqn")
Literal: Any = internal("Literal")
Primitive: Any = internal("Primitive")
Tracer: Any = internal("Tracer")
Var: Any = internal("Var")
eval_context: Any = internal("eval_context")
eval_jaxpr: Any = internal("eval_jaxpr")

CHANGED = (UnknownJax, ImportError, AttributeError, LookupError, TypeError)
"""What a change in JAX raises."""


@contextlib.contextmanager
def shortcut(name: str) -> Iterator[None]:
    """Leave the block if JAX has changed under it. The long way must follow it."""
    try:
        yield
    except CHANGED as error:
        warnings.warn(
            f"moped-jax does without {name}, which failed in JAX {jax.__version__} with {error!r}. "
            "That only costs time.",
            RuntimeWarning,
            stacklevel=3,
        )


def forget_traces() -> bool:
    """Drop JAX's memory of the Python that it has traced, and say whether that could be done.

    What has been compiled stays, so a jitted function that is called as before compiles nothing.
    """
    found = []
    with contextlib.suppress(*CHANGED):
        for cache, name in list(internal("_caches", "jax._src.util").items()):
            if re.search("trace_to_jaxpr|infer_params", name):
                found.append(cache.cache_clear())
    return bool(found)


def bodies(equation: JaxprEqn) -> list[Any]:
    """The programs that an equation calls."""
    values = [x for v in equation.params.values() for x in (v if isinstance(v, tuple) else (v,))]
    return [value for value in values if hasattr(value, "eqns")]


def scan_counts(equation: JaxprEqn) -> tuple[int, int] | None:
    """How many inputs of a scan are fixed and how many are carried, if this JAX says."""
    settings = equation.params
    if "num_carry" in settings:
        return settings["num_consts"], settings["num_carry"]
    if "ft_in" in settings:  # JAX 0.12
        fixed, carried, _ = settings["ft_in"].update(equation.invars).unpack()
        return len(list(fixed)), len(list(carried))
    return None


def parts_of(body: Any) -> tuple[Any, Sequence[Any]]:
    """The jaxpr inside a call, and the arrays that it keeps to itself."""
    return getattr(body, "jaxpr", body), getattr(body, "consts", ())
