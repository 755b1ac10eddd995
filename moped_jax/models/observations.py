"""The data that a model from NumPyro was written for, and which others it can describe."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import ReliabilityWarning
from moped_jax.models.layout import by_name

OTHER_POINTS = (
    "describe different points, so their evidences cannot be compared. Give each the same data and "
    "the same mask."
)
_OTHER_VALUES = (
    "observed different values, so their evidences cannot be compared. Give `from_numpyro` the "
    "same data for each. If one transforms them, as in obs=log(y), observe y itself with a "
    "transformed distribution, such as LogNormal."
)
_NO_DATA = (
    "cannot be seen to describe the same data, as one holds them only in a factor, or in an `obs=` "
    "that depends on a parameter. Write both in the same way, best with obs=y."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    values: dict[Any, np.ndarray]
    """As ``by_name`` gives them, with zero for what is missing. Empty if no site holds data."""
    kept: dict[Any, np.ndarray]
    """Which of those no mask hides. With no data, the same for the largest residual, if any."""
    whole: frozenset[Any]
    """The names of the counts and labels."""
    has_gaps: bool
    """Whether a mask may have been made from the places of NaN."""
    derives_from_data: bool
    tie: str | None
    """Why the model can describe no other data, if so."""

    @property
    def hides_points(self) -> bool:
        return not _joined(self.kept).all()

    def covers(self, other: "Observations") -> bool:
        own, wanted = _joined(self.kept), _joined(other.kept)
        return own.shape == wanted.shape and bool(np.all(own >= wanted))

    def difference_from(self, other: "Observations") -> str | None:
        """Why evidences of the two cannot be compared, as the end of a sentence."""
        if bool(self.values) != bool(other.values):
            return _NO_DATA
        kept, others = _joined(self.kept), _joined(other.kept)
        if kept.size != others.size:  # as where one has cut out what the other masks
            kept, others = kept[kept], others[others]
        if self.kept and other.kept and not np.array_equal(kept, others):
            return OTHER_POINTS
        if not self.values:
            return None
        own, others = (_joined(x.values)[_joined(x.kept)] for x in (self, other))
        return None if np.array_equal(own, others, equal_nan=True) else _OTHER_VALUES

    def admitted(self, data: Any, name: str, compared: Sequence["Observations"]) -> Any:
        """The data with the NaN under the mask replaced, unless the model cannot describe them."""
        parts = by_name(data)
        for label, own in (self.values or {None: np.zeros(1)}).items():
            given = _numbers(parts.get(label))
            if given is None or given.shape[given.ndim - own.ndim :] != own.shape:
                if self.tie is not None:
                    raise self._refusal(name)
                continue  # and the layout says what is wrong
            kept = self.kept[label] if self.values else np.ones(1, bool)
            if is_traced(given):
                given = jnp.where(kept | jnp.isfinite(given), given, own)
                parts[label] = given if self.tie is None else _constant(self._refusal(name))(given)
                continue
            if (gaps := ~(kept | np.isfinite(given))).any():
                parts[label] = given = np.where(gaps, own, given)
            fillers = [x.values[label] for x in compared if _shape(x, label) == own.shape]
            self._check(name, label, given, own, kept, fillers)
        return parts if isinstance(data, Mapping) else parts[None]

    def _check(self, name: str, label: Any, given: Any, own: Any, kept: Any, fillers: Any) -> None:
        is_own = np.all(is_same(given, own, np) | ~kept)
        if self.tie is not None and not is_own:
            raise self._refusal(name)
        if label in self.whole and not np.all(is_same(given, np.round(1.0 * given), np) | ~kept):
            raise ValueError(
                f"{name!r} observes counts or labels, but `data` has values that are not whole."
            )
        if self.has_gaps and not _is_among(given, fillers)[..., ~kept].all():
            _warn(
                f"`data` has values at points that were missing when {name!r} was made. Its mask "
                "stays, so they are left out. Put NaN there, or call `from_numpyro` anew."
            )
        if self.derives_from_data and not is_own:
            _warn(
                f"A `deterministic` site of {name!r} reads the observations, and goes on reading "
                "those given to `from_numpyro`. Only its own values in the posterior are affected."
            )

    def _refusal(self, name: str) -> ValueError:
        return ValueError(
            f"{name!r} can describe only the `data` that `from_numpyro` returned with it, because "
            f"{self.tie}. Call `from_numpyro` again for each data set."
        )


def is_same(one: Any, other: Any, xp: Any = jnp) -> Any:
    """To the last few digits of the working precision. NaN is for others to find."""
    return ~(xp.abs(1.0 * one - other) > 16 * jnp.finfo(jnp.result_type(float)).eps * xp.abs(other))


def _warn(message: str) -> None:
    warnings.warn(message, ReliabilityWarning, stacklevel=7)


def _joined(parts: Mapping[Any, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ones(0, bool), *map(np.ravel, parts.values())])


def _shape(observations: Observations, label: Any) -> Any:
    return getattr(observations.values.get(label), "shape", None)


def _is_among(given: np.ndarray, fillers: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.logical_or, [is_same(given, x, np) for x in fillers], given == 0)


def _numbers(value: Any) -> Any:
    """An array, or None for what is none."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biufc" else None


def _constant(error: Exception) -> Any:
    """The identity, which raises this in place of a derivative."""

    def refuse(*_: Any) -> Any:
        raise error

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse)
    return identity
