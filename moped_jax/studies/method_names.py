"""How a checkpoint knows its integrator: by the name of its class, and by its arguments."""

import dataclasses
import inspect
import re
from typing import Any

import equinox as eqx

from moped_jax.integrators.base import Integrator


def describe(method: Any) -> str:
    """As in ``Importance(samples=8192, tolerance=None)``, on one line.

    One of ours is known by the arguments of its constructor, which it keeps under the same names,
    and by none of its other fields. A user's subclass adds the fields that it declares.
    """
    if not isinstance(method, Integrator):
        return eqx.tree_pformat(method, width=10**6)
    ours = next(kind for kind in type(method).__mro__ if kind.__module__.startswith("moped_jax."))
    inner = {field.name for field in dataclasses.fields(ours)}
    added = [field.name for field in dataclasses.fields(method) if field.name not in inner]
    names = dict.fromkeys([*inspect.signature(ours).parameters, *added])
    arguments = (f"{name}={describe(getattr(method, name))}" for name in names)
    return f"{type(method).__name__}({', '.join(arguments)})"


def is_described(method: Integrator | None, text: str) -> bool:
    """Releases up to 0.3.0 stored the ``repr``, which a user's class may have defined itself."""
    return _plain(text) in (_plain(describe(method)), _plain(repr(method)))


def _plain(text: str) -> str:
    """On one line, and without arguments that are None, so that a class may gain such a one."""
    text = re.sub(r"\n *", "", re.sub(r",\n *", ", ", text))
    return re.sub(r"\(\w+=None\b(, )?", "(", re.sub(r", \w+=None\b", "", text))
