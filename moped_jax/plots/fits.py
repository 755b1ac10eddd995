"""The data, each model's best fit and band, and the residuals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.base.inputs import as_count, as_numbers
from moped_jax.comparison.fit_records import Picture
from moped_jax.comparison.result import Comparison, picture_of
from moped_jax.plots.style import add_legend, as_text, line_style, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 3


def fit(
    result: Comparison,
    x: Any = None,
    *,
    index: Any = None,
    bins: Any = None,
    whitened: bool = False,
    xlabel: str | Mapping[str, str] | None = None,
    ylabel: str | Mapping[str, str] = "data",
) -> "Figure":
    """The data with each model's best fit and 68% band, and the residuals below.

    The residuals are from the model with the highest evidence. Each of several data sets has its
    own panel, and ``x``, ``bins`` and the labels may then be dicts by data set.

    Args:
        x: Where each point lies along the axis. For a catalogue, it may name a covariate.
        index: The row of a batch, or the object of a catalogue.
        bins: A number of bins with equally many points, or their edges. Points are averaged with
            inverse-variance weights, and a bin's error allows for correlations, to about 6%.
        whitened: Whether to show each model's residuals as independent numbers of unit variance.
            With correlated noise, only these can be judged by eye.
    """
    if not isinstance(result, Comparison):
        raise TypeError(f"`result` must be what `compare` returned, got {type(result).__name__}.")
    picture = picture_of(result, index)
    columns = min(len(picture.panels), _COLUMNS)
    rows = -(-len(picture.panels) // columns)
    figure = new_figure(1.6 + 4.2 * columns, 4.4 * rows)
    grid, start = figure.add_gridspec(rows, columns), 0
    for number, (name, size) in enumerate(picture.panels.items()):
        pair: Any = grid[number].subgridspec(2, 1, height_ratios=[2.4, 1], hspace=0)
        top, bottom = pair.subplots(sharex=True)
        own_x, own_bins, own_xlabel, own_ylabel = (
            _for(name, own) for own in (x, bins, xlabel, ylabel)
        )
        places = _places(picture, own_x, size)
        bunches = _Bunches(places, start + np.arange(size), own_bins, picture)
        handles = _draw(top, bottom, picture, bunches, list(result.names), whitened)
        default = own_x if isinstance(own_x, str) else "point" if own_x is None else ""
        top.set(title=as_text(name), ylabel=as_text(own_ylabel or ""))
        bottom.set(xlabel=as_text(own_xlabel or default))
        if not number:
            add_legend(top, handles, ["data", *picture.curves], headroom=False, place="best")
        start += size
    return figure


def _for(panel: str, given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    return given.get(panel, given.get(panel.rpartition(", ")[0]))


def _places(picture: Picture, x: Any, size: int) -> np.ndarray:
    kept = picture.covariates.get("", np.arange(size))
    if x is None:
        return kept
    if isinstance(x, str):
        if not x or x not in picture.covariates:
            names = list(filter(None, picture.covariates))
            raise ValueError(f"`x` is {x!r}, but the covariates that each point has are {names}.")
        return picture.covariates[x]
    places = as_numbers(x, "x").ravel()
    if len(places) != size and ("" not in picture.covariates or len(places) <= kept.max()):
        raise ValueError(
            f"`x` has {len(places)} values, but must have one for each of {size} points. For "
            "several data sets, give a dict."
        )
    return places if len(places) == size else places[kept]


class _Bunches:
    """Weighted means over bins of one panel's points. With no bins, each point is its own."""

    def __init__(self, x: np.ndarray, points: np.ndarray, bins: Any, picture: Picture):
        order = np.argsort(x, kind="stable")
        x, points, numbers = x[order], points[order], np.arange(len(x))
        if np.ndim(bins):
            edges = np.sort(as_numbers(bins, "bins"))
            is_inside = (x >= edges[0]) & (x <= edges[-1])
            x, points = x[is_inside], points[is_inside]
            numbers = np.searchsorted(edges[1:-1], x, "right")
        elif bins is not None:
            numbers = numbers * as_count(bins, "bins") // len(x)
        if not len(x):
            raise ValueError("No point lies within the edges of `bins`.")
        self._points, self._starts = points, np.unique(numbers, return_index=True)[1]
        self._picture, self.sizes = picture, np.diff(self._starts, append=len(x))
        self._weights = np.ones(len(x)) if picture.is_counts else picture.sigma[points] ** -2.0
        self._weights /= self._sums(self._weights).repeat(self.sizes)
        self.x = self._sums(self._weights * x)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts, -1)

    def means(self, values: np.ndarray) -> np.ndarray:
        return self._sums(self._weights * values[..., self._points])

    def errors(self) -> np.ndarray:
        scaled, draws = self._weights * self._picture.sigma[self._points], self._picture.noise_draws
        if draws is None:
            return np.sqrt(self._sums(scaled**2))
        draws = draws[:, self._points].astype(float)
        return np.linalg.norm(self._sums(scaled * draws / np.linalg.norm(draws, axis=0)), axis=0)

    def standard(self, whitened: np.ndarray) -> np.ndarray:
        """Sums of independent unit normals, as unit normals."""
        return self._sums(whitened[self._points]) / np.sqrt(self.sizes)


def _draw(
    top: "Axes",
    bottom: "Axes",
    picture: Picture,
    bunches: _Bunches,
    names: list[str],
    whitened: bool,
) -> list[Any]:
    x, data, errors = bunches.x, bunches.means(picture.data), bunches.errors()
    best, first = next(iter(picture.curves.items()))
    reference, is_crowded = bunches.means(first.best), len(x) > 150
    dots: Any = {"fmt": "o", "color": "0.55" if is_crowded else "0.15", "zorder": 1}
    dots |= {"ms": 1.5, "elinewidth": 0.4} if is_crowded else {"ms": 3, "elinewidth": 0.8}
    handles: list[Any] = [top.errorbar(x, data, errors, **dots)]
    if not whitened:
        bottom.errorbar(x, data - reference, errors, **dots)
    for name, curves in picture.curves.items():
        colour, dashes = line_style(names.index(name))
        for axes, level in [(top, 0), *([] if whitened else [(bottom, reference)])]:
            (line,) = axes.plot(
                x, bunches.means(curves.best) - level, color=colour, ls=dashes, lw=1.4
            )
            if curves.band is not None:
                axes.fill_between(
                    x,
                    *bunches.means(curves.band) - level,
                    color=colour,
                    alpha=0.3,
                    lw=0,
                    zorder=1.5,
                )
        handles.append(line)
        if whitened:
            bottom.plot(
                x, bunches.standard(curves.whitened), "o", color=colour, ms=dots["ms"], alpha=0.7
            )
    if whitened:
        bottom.axhspan(-1, 1, color="0.92", zorder=0)
    else:  # a model that fails outright would leave no room for the residuals
        reach = 1.15 * np.nanmax(np.abs(data - reference) + errors) or 1
        bottom.set_ylim(*np.clip(bottom.get_ylim(), -2 * reach, 2 * reach))
    bottom.set_ylabel("whitened residual" if whitened else f"data \N{MINUS SIGN} {as_text(best)}")
    return handles
