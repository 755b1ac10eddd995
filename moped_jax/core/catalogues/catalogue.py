"""Many objects, each with its own noise and covariates, as the user has them."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from moped_jax.base.ragged import Pieces, without_mask
from moped_jax.core.catalogues.contents import Contents
from moped_jax.models.named import Models, as_named
from moped_jax.noise import DenseNoise, DiagonalNoise


@jax.tree_util.register_static
class Catalogue:
    """Many objects, each with its own noise and covariates. It stands for ``data`` and ``noise``.

    Args:
        data: An array with leading axes for the objects, which may be mapped from a file, or a
            list of arrays of different lengths. Masked points are left out.
        noise: One ``Noise`` for all the objects, a list with one for each, or a ``DiagonalNoise``
            or ``DenseNoise`` with the objects' axes in front. None for models with a likelihood.
        covariates: A dict of what else is known: arrays with the objects' axes in front, or lists
            like the data. Any other array is shared by all. A model's functions may take an
            object's covariates as a last argument, as in ``mean(p, x)``.
        index: A label for each object.

    Examples:
        >>> times = [np.linspace(0, 1, n) for n in (5, 8, 12)]
        >>> noise = mj.DiagonalNoise(sigma=[np.full(len(t), 0.3) for t in times])
        >>> catalogue = mj.Catalogue([0.5 * t for t in times], noise, {"t": times})
        >>> slope = mj.Model(lambda p, x: p["b"] * x["t"], {"b": dist.Normal(0, 3)})
        >>> mj.compare(slope, catalogue, key=jax.random.key(0)).log_evidence["model"].round(1)
        array([-1.2, -0.6,  0.4])
    """

    def __init__(self, data: Any, noise: Any = None, covariates: Any = None, index: Any = None):
        self._given = data, noise, covariates, index
        self._contents: dict[int, Contents] = {}
        self._first = self._readings()[0]

    @classmethod
    def from_table(
        cls, table: Any, *, by: str | Sequence[str], data: Any, sigma: Any = None
    ) -> "Catalogue":
        """From a long table, with one line for each point. Objects keep their first order.

        Args:
            table: A data frame, an astropy table, a record array or a dict of columns. Its other
                numeric columns are the covariates.
            by: The column, or the columns, whose values name the objects.
            data: The name of a column, or an array with a value for each line.
            sigma: The errors, given in the same way.
        """
        import pandas

        names = _names_of(table)
        keys = [by] if isinstance(by, str) else list(by)
        labels = [_labels(_column(table, names, key, "by"), key) for key in keys]
        whole = pandas.MultiIndex.from_arrays(labels) if len(keys) > 1 else pandas.Index(labels[0])
        numbers, index = whole.factorize()
        order, lengths = np.argsort(numbers, kind="stable"), np.bincount(numbers)

        def pieces(column: Any, argument: str) -> Pieces:
            if np.shape(column)[:1] != order.shape:
                raise ValueError(
                    f"`{argument}` has shape {np.shape(column)}, but the table has {len(order):,} "
                    "lines. Give the name of a column, or a value for each line."
                )
            return Pieces(column[order], lengths)

        values, errors = (
            x if x is None else pieces(_column(table, names, x, argument), argument)
            for x, argument in ((data, "data"), (sigma, "sigma"))
        )
        taken = [x for x in (*keys, data, sigma) if isinstance(x, str)]
        others = {k: _column(table, names, k, k) for k in names if k not in taken}
        # Their units, like those of a file's other columns, are only labels.
        covariates = {
            str(name): pieces(_unitless(column), name)
            for name, column in others.items()
            if column.dtype.kind in "biuf"
        }
        noise = errors and DiagonalNoise(sigma=errors)
        return cls(values, noise, covariates, index.set_names(keys))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the objects' axes, if each object is a vector."""
        return self._first.shape

    @property
    def index(self) -> Any:
        """The objects' labels, as a pandas index."""
        return self._first.labels

    def __len__(self) -> int:
        return self._first.count

    def __repr__(self) -> str:
        own = self._first
        ends = dict.fromkeys(f"{x:,}" for x in (own.points.min(), own.points.max()))
        covariates = f", with the covariates {list(own.covariates)}" if own.covariates else ""
        return f"Catalogue of {own.count:,} objects of {' to '.join(ends)} points{covariates}"

    def _readings(self) -> list[Contents]:
        """With one axis to an object, or as an image has, with more. The models must choose."""
        if not self._contents:
            data, faults = self._given[0], []
            if isinstance(data, Mapping):
                raise TypeError(
                    "A Catalogue takes one array of data, not a dict. Join each object's data sets "
                    "end to end, and tell them apart by a covariate."
                )
            for axes in range(1, max(getattr(data, "ndim", 2), 2)):
                try:
                    self._contents[axes] = Contents(*self._given, axes)
                except ValueError as fault:
                    faults.append(fault)
            if not self._contents:
                raise faults[0]
        return list(self._contents.values())


def _names_of(table: Any) -> list[Any]:
    for names in (
        getattr(table, "colnames", None),
        getattr(table, "columns", None),
        getattr(getattr(table, "dtype", None), "names", None),
        table if isinstance(table, Mapping) else None,
    ):
        if names is not None:
            return list(names)
    raise TypeError(
        "`table` must be a data frame, an astropy table, a record array or a dict of columns; got "
        f"{type(table).__name__}. For a file, use `read_table`."
    )


def _column(table: Any, names: list[Any], wanted: Any, argument: str) -> Any:
    """As an array, which keeps its mask and its unit."""
    if isinstance(wanted, str) or wanted in names if np.isscalar(wanted) else False:
        if wanted not in names:
            raise ValueError(f"`{argument}` is {wanted!r}, but the table's columns are {names}.")
        wanted = table[wanted]
    if hasattr(wanted, "isna") and not isinstance(wanted.dtype, np.dtype):  # pandas' own types
        kind = getattr(wanted.dtype, "numpy_dtype", None)
        if kind is not None and kind.kind in "biuf":
            return np.ma.array(wanted.to_numpy(kind, na_value=0), mask=wanted.isna().to_numpy())
    return np.asanyarray(wanted)


def _unitless(column: Any) -> Any:
    values, mask = without_mask(column)
    return np.asarray(values) if mask is None else np.ma.array(np.asarray(values), mask=mask)


def _labels(column: Any, name: str) -> np.ndarray:
    import pandas

    values, mask = without_mask(column)
    values = np.asarray(values)
    values = np.char.decode(values) if values.dtype.kind == "S" else values
    if len(missing := np.flatnonzero(pandas.isna(values) | (False if mask is None else mask))):
        raise ValueError(
            f"Column {name!r} names no object in {len(missing):,} line(s), the first of which is "
            f"line {missing[0]}, counting from 0. Fill them in, or drop those lines."
        )
    return values.astype(values.dtype.newbyteorder("="))


def as_catalogue(models: Models, data: Any, noise: Any) -> Catalogue | None:
    """The data if they are one, or a batch whose noise has the batch's axes too. Otherwise None."""
    if isinstance(data, Catalogue):
        if noise is not None:
            raise ValueError("A Catalogue holds its own noise, so `noise` would be ignored.")
        return data
    if isinstance(noise, DenseNoise) and noise.upper.ndim > 2:
        return Catalogue(data, noise)
    if not isinstance(noise, DiagonalNoise) or data is None or isinstance(data, Mapping):
        return None
    if noise.lengths is None:
        means = [(k, own) for k, own in as_named(models).items() if own.has_mean]
        if noise.given_shape is None or not means or len(noise.given_shape) != np.ndim(data):
            return None
        layout = means[0][1].layout(means[0][0])
        if (
            layout is None
            or isinstance(layout.shape, Mapping)
            or np.ndim(data) <= len(layout.shape)
        ):
            return None
        if np.shape(data)[np.ndim(data) - len(layout.shape) :] != layout.shape:
            return None
    return Catalogue(data, noise)


def may_compress(compression: Any) -> bool:
    if not (isinstance(compression, str | None) and compression in ("auto", "none", None)):
        raise ValueError(
            "Objects with noise of their own share no summaries, so `compression` must be 'auto' "
            f"or 'none'; got {compression!r}."
        )
    return compression == "auto"


def readings_of(catalogue: Catalogue) -> list[Contents]:
    return catalogue._readings()
