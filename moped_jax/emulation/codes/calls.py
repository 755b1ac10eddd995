"""One call of a code: its point, its output, and how it can fail."""

import math
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from moped_jax.backend.blas import users_blas_threads

Point = dict[str, np.ndarray]
Signature = tuple[tuple[str, tuple[int, ...]], ...]
"""The names and shapes of a point's parameters, sorted by name."""

_MISTAKES = (KeyError, NameError, TypeError, AttributeError, ImportError)


class Inputs(NamedTuple):
    """A point in a form that can be a key. Its ``repr`` names its file in a cache."""

    signature: Signature
    numbers: tuple[float, ...]

    @staticmethod
    def of(point: Mapping[str, Any]) -> "Inputs":
        pairs = sorted(point.items())
        numbers = tuple(float(x) for _, value in pairs for x in np.ravel(value))
        return Inputs(tuple((name, np.shape(value)) for name, value in pairs), numbers)

    def point(self) -> dict[str, Any]:
        """New parameters, which the user's code may change, with scalars as plain numbers."""
        point, start = {}, 0
        for name, shape in self.signature:
            end = start + math.prod(shape)
            point[name], start = np.array(self.numbers[start:end]).reshape(shape)[()], end
        return point

    def __str__(self) -> str:
        return str({name: value.tolist() for name, value in self.point().items()})


class Failure(NamedTuple):
    """An exception of the user's function, as text, since not every one survives a pickle."""

    summary: str
    traceback: str
    is_mistake: bool
    """Whether it is of a kind that points to the program rather than to the parameters."""

    def error(self, lead: str) -> RuntimeError:
        return RuntimeError(f"{lead}: {self.summary}\n\n{self.traceback}")


class OutOfTimeError(TimeoutError):
    """A call was not made, as the clock was late."""

    def __str__(self) -> str:
        return (
            "`max_seconds` passed before the slow code had been called often enough for any "
            "answer. Raise it. With `cache`, the calls that have ended are kept for the next run."
        )


def attempt(
    function: Callable[..., Any], size: int, deadline: float, inputs: Inputs
) -> np.ndarray | Failure | None:
    """What a worker runs. It gives None if the deadline has passed."""
    if time.time() >= deadline:
        return None
    try:
        with users_blas_threads():
            result = function(inputs.point())
    except MemoryError:
        raise
    except Exception as error:
        summary = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        # CAMB, for one, has a class of its own for a misspelt keyword.
        is_mistake = isinstance(error, _MISTAKES) or "UnknownArgument" in type(error).__name__
        return Failure(f"{summary}, at {inputs}", traceback.format_exc(), is_mistake)
    if isinstance(result, float) and math.isnan(result):
        return np.full(size, np.nan)
    return as_output(result, (size,), "`function`")


def as_output(result: Any, shape: tuple[int, ...], source: str) -> np.ndarray:
    if getattr(result, "unit", "") not in ("", None) and hasattr(result, "to_value"):
        raise ValueError(
            f"{source} returns a quantity in {result.unit}. Convert it to the units of the data, "
            "with `.to_value(unit)`."
        )
    if np.any(getattr(result, "mask", False) if isinstance(result, np.ndarray) else False):
        raise ValueError(f"{source} returns masked entries. Fill them, with NaN where undefined.")
    array = np.asarray(result)
    if array.shape != shape or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{source} must return real numbers of shape {shape}, got {array.dtype} of shape "
            f"{array.shape}. Check it against `size`."
        )
    return array.astype(np.float64)  # a copy, as some codes reuse their output array
