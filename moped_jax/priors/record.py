"""A prior as text, for a result to keep when it no longer has the models."""

import hashlib
import inspect
import weakref
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from moped_jax.backend.tracers import is_traced
from moped_jax.priors.entries import Entries, Template, is_conditional, looked_at
from moped_jax.priors.scipy_tables import FromTable

_MOST_NUMBERS = 10_000
"""Of a larger array, only the shape and a digest are kept."""
_UNSAID = {"self", "validate_args", "domain"}
_DERIVED = {"batch_shape", "event_shape", "support"}


def described(entries: Entries, template: Template, is_constrained: bool) -> dict[str, str]:
    record = {}
    for name, entry in entries.items():
        if not callable(entry):
            record[name] = f"fixed at {_text(entry)}"
        else:
            opening = "conditional: " if is_conditional(entry) else ""
            record[name] = opening + looked_at(_text, entries, name, template)
    cut = {"(constraint)": "cut by a constraint, and normalised again"}
    return record | (cut if is_constrained else {})


def _text(value: Any, depth: int = 0) -> str:
    """Much as it would be typed, with ``...`` for what is computed from other parameters."""

    def inner(own: Any) -> str:
        return _text(own, depth + 1)

    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return "..." if is_traced(value) else _numbers(value)
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, dist.ExpandedDistribution):
        return f"{inner(value.base_dist)}.expand({list(value.batch_shape)})"
    if isinstance(value, dist.Independent):
        return f"{inner(value.base_dist)}.to_event({value.reinterpreted_batch_ndims})"
    if depth > 12 or not isinstance(value, dist.Distribution | Transform | Constraint):
        return f"<{type(value).__name__}>"
    label, arguments = (
        (value.label, value.arguments)
        if isinstance(value, FromTable)
        else (type(value).__name__.lstrip("_"), _arguments(value))
    )
    listed = ", ".join(f"{name}={inner(own)}" for name, own in arguments.items())
    return f"{label}({listed})" if listed or not label.endswith(")") else label


def _arguments(value: Any) -> dict[str, Any]:
    """Those of the constructor where NumPyro keeps them by name, or else all that it holds."""
    kind, held = type(value), {name.lstrip("_"): own for name, own in vars(value).items()}
    if isinstance(value, dist.MultivariateNormal):  # which keeps each form that it has computed
        form = "scale_tril" if held.get("covariance_matrix") is None else "covariance_matrix"
        return {"loc": held["loc"], form: held[form]}
    names = [name for name in inspect.signature(kind.__init__).parameters if name not in _UNSAID]
    if not (kind.__module__.startswith("numpyro.") and held.keys() >= set(names)):
        names = sorted(held.keys() - _UNSAID - _DERIVED)
    return {k: held[k] for k in names if not isinstance(held[k], weakref.ref | None)}


def _numbers(value: Any) -> str:
    if getattr(value.dtype, "kind", "O") not in "biuf":
        return f"<{value.dtype} of shape {value.shape}>"
    if (array := np.asarray(value)).size > _MOST_NUMBERS:
        return f"<shape {array.shape}, SHA-256 {hashlib.sha256(array.tobytes()).hexdigest()[:16]}>"
    # By way of their text, so that 0.1 in float32 does not become 0.10000000149.
    return repr((array.astype(str).astype(float) if array.dtype == np.float32 else array).tolist())
