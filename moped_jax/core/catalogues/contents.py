"""A catalogue as columns that fit each other, and what is amiss with each of its objects."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import is_traced
from moped_jax.base.display import some_of
from moped_jax.base.inputs import bare
from moped_jax.base.ragged import Pieces, end_to_end, in_pieces, is_listed, without_mask
from moped_jax.core.catalogues.columns import Column
from moped_jax.noise import DenseNoise, DiagonalNoise, Noise
from moped_jax.noise.base import as_noise, on_rows
from moped_jax.noise.given_units import bare_data

_SCANNED = 2**21
"""The points that are looked at together, so that a file is never read whole."""
_MASKING = (
    "To leave such points out, mask them, as with numpy.ma.masked_where(missing, data), or drop "
    "their lines from the table."
)


class Contents:
    """``axes`` is how many of the data's last axes make one object."""

    def __init__(self, data: Any, noise: Any, covariates: Any, index: Any, axes: int):
        data = in_pieces(data, "data")
        self.lengths = data.lengths if isinstance(data, Pieces) else None
        self._starts = None if self.lengths is None else self.lengths.cumsum() - self.lengths
        values, mask = without_mask(data if self.lengths is None else data.values)
        first = noise[0] if isinstance(noise, list | tuple) and noise else noise
        values = _numbers(bare_data(values, first if isinstance(first, Noise) else None), "data")
        if self.lengths is None:
            self.shape, self.form = values.shape[:-axes], values.shape[-axes:]
        else:
            self.shape, self.form = self.lengths.shape, (self.lengths.max(initial=0),)
        if not (self.shape and values.size) or (self.lengths is not None and values.ndim != 1):
            raise ValueError(
                f"`data` has shape {values.shape}, but a Catalogue needs axes for the objects in "
                "front of those of their points, or a list with a vector for each object."
            )
        self.count, self._index = math.prod(self.shape), index
        if (
            index is not None
            and np.shape(index)[:1] != (self.count,)
            and not self._is_shaped(index)
        ):
            raise ValueError(f"`index` must have a label for each of the {self.count:,} objects.")
        values = values if is_traced(values) or values.dtype.kind == "f" else _AsFloats(values)
        self.data = Column(values, mask, self.shape, True, self._starts)
        self.shared_noise: Noise | None = None
        self.sigma: Column | None = None
        self._matrices: Any = None
        self._take_noise(noise)
        self.is_bare = covariates is not None and not hasattr(covariates, "keys")
        given: Any = {"covariates": covariates} if self.is_bare else covariates
        names = [] if given is None else list(given.keys())
        if hasattr(given, "dtypes"):  # a data frame, whose text is no covariate
            names = [name for name in names if given[name].dtype.kind in "biuf"]
        self.covariates = {k: self._column(given[k], f"covariates[{k!r}]") for k in names}
        self._of_table = [k for k in names if isinstance(given[k], Pieces)]
        self.points = np.concatenate([self._usable_points(rows) for rows in self.few_at_a_time()])

    @functools.cached_property
    def labels(self) -> Any:
        import pandas

        if (index := self._index) is None:
            if len(self.shape) == 1:
                return pandas.RangeIndex(self.count, name="object")
            names = [f"axis_{number}" for number in range(len(self.shape))]
            return pandas.MultiIndex.from_product(map(range, self.shape), names=names)
        if isinstance(index, pandas.Index):
            return index
        return pandas.Index(np.ravel(index) if self._is_shaped(index) else list(index))

    @functools.cached_property
    def steady(self) -> tuple[Any, ...]:
        """The columns of a table that never change within an object."""

        def is_steady(column: Column) -> bool:
            firsts = column.values[self._starts].repeat(self.sizes)
            return np.array_equal(firsts, column.values, equal_nan=True)

        return tuple(name for name in self._of_table if is_steady(self.covariates[name]))

    def _is_shaped(self, index: Any) -> bool:
        return np.shape(index) == self.shape

    @property
    def own_covariates(self) -> dict[Any, Column]:
        """Those that the objects do not share."""
        return {k: x for k, x in self.covariates.items() if isinstance(x, Column)}

    @property
    def has_noise(self) -> bool:
        return not (self.shared_noise is None and self.sigma is None and self._matrices is None)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The points of each object, masked or not."""
        return np.full(self.count, math.prod(self.form)) if self.lengths is None else self.lengths

    def few_at_a_time(self) -> Iterator[np.ndarray]:
        step = max(1, _SCANNED // math.prod(self.form))
        return (np.arange(i, min(i + step, self.count)) for i in range(0, self.count, step))

    def all_places(self, rows: np.ndarray) -> np.ndarray | None:
        """Every point of these objects. The shorter repeat their last."""
        if self.lengths is None:
            return None
        return np.minimum(np.arange(max(self.lengths[rows].max(), 1)), self.lengths[rows, None] - 1)

    def is_usable(self, rows: np.ndarray) -> np.ndarray:
        """At ``all_places``: whether a point is there, and is masked in neither data nor sigma."""
        places = self.all_places(rows)
        usable = np.ones((len(rows), *self.form) if places is None else places.shape, bool)
        if places is not None:
            usable &= np.arange(places.shape[1]) < self.sizes[rows, None]
        for column in self.data, self.sigma:
            if column is not None and column.mask is not None:
                usable &= ~column.picked(column.mask, rows, places)
        return usable

    def reasons(self, used: list[Any]) -> list[str]:
        """Why an object may have no figure, under models that read these covariates."""
        of_noise = ["a zero, negative or NaN sigma", "a covariance that is not positive definite"]
        of_covariates = [f"a NaN or masked covariate {name!r}" for name in used]
        return ["", *of_covariates, *of_noise, "a lack of any usable point"]

    def faults(self, rows: np.ndarray, used: list[Any]) -> np.ndarray:
        """For each object, the place among the ``reasons`` of one that holds, or 0."""
        places, usable = self.all_places(rows), self.is_usable(rows)
        found = np.zeros(len(rows), np.int16)

        def note(number: int, is_amiss: np.ndarray, is_by_point: bool = False) -> None:
            if is_by_point:
                is_amiss = is_amiss.reshape(*usable.shape, -1).any(-1) & usable
            found[is_amiss.reshape(len(rows), -1).any(1)] = number

        for number, column in enumerate(map(self.covariates.__getitem__, used), 1):
            note(number, column.is_missing(rows, places), column.is_by_point)
        if self.sigma is not None and not is_traced(self.sigma.values):
            is_positive = self.sigma.read(rows, places) >= np.finfo(float_type()).tiny
            note(len(used) + 1, ~is_positive, True)
        if isinstance(self._matrices, np.ndarray):
            note(
                len(used) + 2, np.isnan(self._matrices[(*np.unravel_index(rows, self.shape), 0, 0)])
            )
        note(len(used) + 3, self.points[rows] == 0)
        return found

    def has_gaps(self, used: list[Any]) -> bool:
        """Whether any of these covariates is missing at a masked point."""
        columns = [self.covariates[name] for name in used if self.covariates[name].is_by_point]
        for rows in self.few_at_a_time() if columns else ():
            places, usable = self.all_places(rows), self.is_usable(rows)
            if any(column.is_missing(rows, places)[~usable].any() for column in columns):
                return True
        return False

    def covariances(self, rows: np.ndarray, places: np.ndarray | None) -> Any:
        """Of these objects' points, or None if the noise is independent or shared."""
        if self._matrices is None:
            return None
        found = []
        for number, row in enumerate(rows):
            own = self._matrices[
                row if isinstance(self._matrices, list) else np.unravel_index(row, self.shape)
            ]
            upper = factor_of(own) if isinstance(own, Noise) else own
            upper = upper if is_traced(upper) else np.asarray(upper, float)
            upper = upper if places is None else upper[:, places[number]]
            found.append(upper.T @ upper)
        return jnp.stack(found) if is_traced(found) else np.array(found, float_type())

    def _take_noise(self, noise: Any) -> None:
        if isinstance(noise, list | tuple) and all(isinstance(own, Noise) for own in noise):
            if [own.size for own in noise] != self.sizes.tolist():
                raise ValueError(
                    f"`noise` must have an entry for each of the {self.count:,} objects, with as "
                    "many points as that object has."
                )
            if not all(isinstance(own, DiagonalNoise) for own in noise):
                self._matrices = list(noise)
                return
            sigma = end_to_end([own.sigma for own in noise], "noise")
            self.sigma = self._like_data(sigma)
        elif isinstance(noise, DiagonalNoise) and noise.lengths is not None:
            if noise.lengths != tuple(self.sizes.tolist()):
                raise ValueError("`sigma` must have as many points for each object as `data` has.")
            self.sigma = self._like_data(noise.sigma)
        elif isinstance(noise, DiagonalNoise) and (noise.given_shape or (noise.size,)) != self.form:
            self.sigma = self._broadcast(noise.sigma.reshape(noise.given_shape or -1))
        elif isinstance(noise, DenseNoise) and noise.upper.ndim > 2:
            if self.lengths is not None or noise.upper.shape[:-1] != (*self.shape, self.sizes[0]):
                raise ValueError(
                    f"`covariance` has shape {noise.upper.shape}, but must hold a matrix for each "
                    f"of the {self.count:,} objects. For different lengths, give a list of noises."
                )
            self._matrices = noise.upper
        elif noise is not None:
            self.shared_noise = as_noise(noise)
            if np.any(self.sizes != noise.size):
                raise ValueError(
                    f"`noise` describes {noise.size} points, but not every object has so many. "
                    "Give each its own, as in DiagonalNoise(sigma=[...])."
                )

    def _like_data(self, flat: Any) -> Column:
        values, mask = without_mask(
            flat if self.lengths is not None else flat.reshape(self.data.values.shape)
        )
        return Column(_numbers(values, "sigma"), mask, self.shape, True, self._starts)

    def _broadcast(self, sigma: Any) -> Column:
        """From one sigma for each object, or for each point of each."""
        given = sigma.shape
        sigma = sigma.reshape(*given, *[1] * len(self.form)) if given == self.shape else sigma
        values, mask = without_mask(sigma)
        xp: Any = jnp if is_traced(values := _numbers(values, "sigma")) else np
        whole = (*self.shape, *self.form)
        if self.lengths is not None and values.shape == (self.count, 1):
            return self._like_data(xp.repeat(sigma[:, 0], self.lengths))
        fits = values.ndim == len(whole) and all(
            a in (1, b) for a, b in zip(values.shape, whole, strict=True)
        )
        if self.lengths is not None or not fits:
            raise ValueError(
                f"`sigma` has shape {given}, but must have a value for each object, for each point "
                "or for each point of each object"
                + (f", as `data` has shape {whole}." if self.lengths is None else ", in a list.")
            )
        mask = None if mask is None else np.broadcast_to(mask, whole)
        return Column(xp.broadcast_to(values, whole), mask, self.shape, True)

    def _column(self, given: Any, argument: str) -> Any:
        """A ``Column``, or the array itself if all the objects share it."""
        given = in_pieces(given, argument)
        is_in_pieces = isinstance(given, Pieces)
        if is_in_pieces and not np.array_equal(given.lengths, self.sizes):
            raise ValueError(
                f"`{argument}` must have as many points for each object as `data` has."
            )
        values, mask = without_mask(given.values if is_in_pieces else given)
        values = _numbers(bare(values, argument), argument)
        if is_in_pieces:
            return Column(values, mask, self.shape, True, self._starts)
        if values.shape[: len(self.shape)] != self.shape:
            if is_listed(given) or mask is not None:
                raise ValueError(
                    f"`{argument}` must have an entry for each of the {self.count:,} objects."
                )
            return values
        own = values.shape[len(self.shape) :]
        return Column(
            values, mask, self.shape, self.lengths is None and own[: len(self.form)] == self.form
        )

    def _usable_points(self, rows: np.ndarray) -> np.ndarray:
        places, usable = self.all_places(rows), self.is_usable(rows)
        for column, test, fault in (
            (self.data, lambda x: ~np.isfinite(x), "`data` has NaN or infinite values"),
            (self.sigma, np.isposinf, "`sigma` is infinite"),
        ):
            if column is not None and not is_traced(column.values):
                is_amiss = (test(column.read(rows, places)) & usable).reshape(len(rows), -1).any(1)
                if is_amiss.any():
                    raise ValueError(
                        f"{fault} in {some_of(self.labels[rows[is_amiss]])}. {_MASKING}"
                    )
        return usable.reshape(len(rows), -1).sum(1)


class _AsFloats:
    """Counts, which become floats only as they are read."""

    def __init__(self, values: np.ndarray):
        self._values, self.shape = values, values.shape

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._values[index].astype(float)


def factor_of(noise: Noise) -> Any:
    """U, with U^T U the covariance."""
    if noise.simulations:
        raise ValueError(
            "A covariance that was estimated from simulations must be shared by all the objects, "
            "with no point masked."
        )
    return noise.upper if type(noise) is DenseNoise else on_rows(noise.colour, jnp.eye(noise.size))


def _numbers(value: Any, argument: str) -> Any:
    """An array, which is not copied."""
    if is_traced(value):
        return jnp.asarray(value)
    with jax.ensure_compile_time_eval():
        array = np.asarray(value)
    if array.dtype.kind not in "biuf" or isinstance(value, Mapping):
        raise TypeError(f"`{argument}` must hold real numbers, but holds {array.dtype}.")
    return array
