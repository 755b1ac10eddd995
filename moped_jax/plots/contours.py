"""Posteriors, as a corner plot."""

import itertools
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from moped_jax.plots.style import add_legend, as_text, line_style, new_figure, span
from moped_jax.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN = 24


def posteriors(
    labelled: Mapping[str, Posterior] | Posterior,
    *,
    parameters: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> "Figure":
    """A corner plot of posteriors overlaid, with contours that hold 68% and 95%.

    Args:
        labelled: One posterior, or a dict such as ``{"full": ..., "compressed": ...}``.
        parameters: Which to show, as ``"h"`` or ``"b[0]"``. By default, all that they share.
            Of more than 24, it shows the 8 that stand alone or in the shortest arrays.
        labels: Axis labels by parameter, where they should differ from the names.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of ArviZ, which corner imports if it can
        import corner

    given = labelled if isinstance(labelled, Mapping) else {"": labelled}
    if not given or not all(isinstance(posterior, Posterior) for posterior in given.values()):
        raise TypeError("`labelled` must be a `result.posterior(name)`, or a dict of them.")
    samples = [posterior.columns() for posterior in given.values()]
    shared = [name for name in samples[0][0] if all(name in columns for columns, _ in samples)]
    names = shared if parameters is None else list(parameters)
    if parameters is None and len(names) > _MOST_SHOWN:
        sizes = Counter(name.partition("[")[0] for name in names)
        names = sorted(names, key=lambda name: sizes[name.partition("[")[0]])[: _MOST_SHOWN // 3]
    if not names or not set(names) <= set(shared):
        raise ValueError(f"Cannot plot the parameters {names}: these posteriors share {shared}.")
    if not all(len(mass) for _, mass in samples):
        raise ValueError("A posterior has no samples of any weight. See the result's `status`.")
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"`labels` must be a dict from the names {names} to their labels.")
    ranges = [span([(columns[name], mass) for columns, mass in samples]) for name in names]

    side = max(3.8, 1.4 + 1.6 * len(names))
    figure = new_figure(side, side, layout=None)
    grid = figure.subplots(len(names), len(names), squeeze=False)
    for index, (columns, mass) in enumerate(samples):
        colour, dashes = line_style(index)
        points = np.column_stack([columns[name] for name in names])
        common = {"weights": mass, "color": colour, "plot_datapoints": False, "plot_density": False}
        # Panel by panel, as bins that suit a round posterior would fatten a narrow ridge.
        for column, row in itertools.combinations(range(len(names)), 2):
            pair, limits = points.T[[column, row]], [ranges[column], ranges[row]]
            corner.hist2d(
                *pair,
                ax=grid[row, column],
                range=limits,
                bins=_bins(pair, mass, limits),
                smooth=1.0,
                levels=(0.68, 0.95),
                quiet=True,
                no_fill_contours=True,
                fill_contours=index == 0,
                contourf_kwargs={"colors": [(colour, alpha) for alpha in (0, 0.15, 0.35)]},
                contour_kwargs={"linestyles": dashes, "linewidths": 1.3},
                **common,
            )
        corner.corner(
            points,
            fig=figure,
            range=ranges,
            bins=25,
            labels=[as_text((labels or {}).get(name, name)) for name in names],
            max_n_ticks=4,
            plot_contours=False,
            hist_kwargs={"linestyle": dashes, "linewidth": 1.3},
            **common,
        )
    _tidy_corner(figure, grid)
    if isinstance(labelled, Mapping):
        from matplotlib.lines import Line2D

        lines = [
            Line2D([], [], color=p.get_edgecolor(), linestyle=p.get_linestyle())
            for p in grid[0, 0].patches
        ]
        add_legend(grid[0, -1], lines, list(given), headroom=len(names) == 1)
    return figure


def _tidy_corner(figure: "Figure", grid: np.ndarray) -> None:
    for axes in grid.flat:
        axes.tick_params(labelsize="small")
    for axes in grid.diagonal():  # corner scales them to the last posterior alone
        axes.set_ylim(0, 1.1 * axes.dataLim.ymax)
    # corner puts the labels at a fixed distance, which long numbers overrun.
    longest = max(len(tick.get_text()) for axes in grid[-1] for tick in axes.get_xticklabels())
    gap, side = 0.22 + 0.055 * longest, figure.get_figwidth()  # in inches
    figure.subplots_adjust(*[(gap + 0.3) / side] * 2, *[1 - 0.2 / side] * 2)
    offset = -gap / (side * grid[0, 0].get_position().width)
    for bottom, left in zip(grid[-1], grid[:, 0], strict=True):
        bottom.xaxis.set_label_coords(0.5, offset)
        left.yaxis.set_label_coords(offset, 0.5)


def _bins(pair: np.ndarray, mass: np.ndarray, limits: list[tuple[float, float]]) -> list[int]:
    """Bins a quarter as wide as each parameter's spread when the other is held fixed."""
    with np.errstate(all="ignore"):
        covariance = np.cov(pair, aweights=mass, ddof=0)
        spreads = np.sqrt(np.linalg.det(covariance) / np.diagonal(covariance)[::-1])
        counts = np.nan_to_num(4 * np.ptp(limits, 1) / spreads, nan=np.inf)
    return np.clip(counts, 30, 300).astype(int).tolist()
