"""Figures for a paper. They belong to no window: call ``savefig``, or show them in a notebook."""

import functools
import io
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.comparison.check import ALLOWED_SHIFT, CompressionCheck
from moped_jax.comparison.result import Comparison
from moped_jax.compression.linear import Compression, named
from moped_jax.posterior import Posterior
from moped_jax.studies.result import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["compression_check", "posteriors", "sampling_distributions", "weights"]

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("solid", "dashed", "dotted", "dashdot")
_PANELS = ("full", "compressed", "bayes_factor")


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
    if not names or not set(names) <= set(shared):
        raise ValueError(f"Cannot plot the parameters {names}: these posteriors share {shared}.")
    if not all(len(mass) for _, mass in samples):
        raise ValueError("A posterior has no samples of any weight. See the result's `status`.")
    ranges = [_span([(columns[name], mass) for columns, mass in samples]) for name in names]

    side = max(3.8, 1.4 + 1.6 * len(names))
    figure = _figure(side, side, layout=None)
    grid = figure.subplots(len(names), len(names), squeeze=False)
    for index, (columns, mass) in enumerate(samples):
        colour, dashes = _style(index)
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
            labels=[_text((labels or {}).get(name, name)) for name in names],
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
        _legend(grid[0, -1], lines, list(given), headroom=len(names) == 1)
    return figure


def sampling_distributions(
    result: Study | Comparison,
    a: str | None = None,
    b: str | None = None,
    *,
    panels: Sequence[str] = _PANELS,
) -> "Figure":
    """Histograms over the realisations of a study, or of a comparison of a batch.

    Args:
        a, b: The Bayes factor is that of ``a`` over ``b``; by default, of the first two models.
        panels: Any of ``"full"`` and ``"compressed"``, for each model's ln Z, and
            ``"bayes_factor"``, for ln B from both overlaid.
    """
    if not np.ndim(result.reliable):
        raise ValueError("A sampling distribution needs a study, or data of shape (R, n).")
    if not panels or not set(panels) <= set(_PANELS):
        raise ValueError(f"`panels` must be a list with any of {list(_PANELS)}, got {panels!r}.")
    # A compression that nothing checked must not pass for the full data.
    full = "full data" if result.checked else "restored to the full scale"

    def factor(evidences: Mapping[str, Any]) -> np.ndarray:
        return named(evidences, first) - named(evidences, second)

    figure = _figure(0.4 + 3.4 * len(panels), 3.0)
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        if panel == "full":
            _histograms(axes, result.log_evidence, rf"$\ln Z$, {full}")
        elif panel == "compressed":
            _histograms(axes, result.log_evidence_compressed, r"$\ln Z$, compressed")
        else:
            others = [name for name in result.names if name not in (a, b)]
            if len(others) < [a, b].count(None):
                raise ValueError("A Bayes factor needs two models. Leave it out of `panels`.")
            first, second = (others.pop(0) if name is None else name for name in (a, b))
            has_full = isinstance(result, Study) or result.has_full_scale
            factors = {full: factor(result.log_evidence)} if has_full and result.checked else {}
            factors["compressed"] = factor(result.log_evidence_compressed)
            _histograms(axes, factors, rf"$\ln B$, {_text(first)} over {_text(second)}")
    figure.axes[0].set_ylabel("probability density")
    return figure


def weights(compression: Compression, x: Any = None, *, xlabel: str | None = None) -> "Figure":
    """The weight vector, b, of each of the paper's coefficients, against ``x`` or the row."""
    if not isinstance(compression, Compression) or not compression.size:
        raise TypeError("`compression` must be what `moped` or `load` returned, with a summary.")
    # The labels name the coefficients, and not the orthonormal summaries, which mix them.
    vectors = np.asarray(compression.loading).T @ np.asarray(compression.weights)
    places = np.arange(vectors.shape[1]) if x is None else np.asarray(x)
    if places.shape != vectors.shape[1:]:
        raise ValueError(f"`x` has shape {places.shape}, but must have shape {vectors.shape[1:]}.")

    figure = _figure(5.5, 0.7 + 1.3 * len(vectors))
    panels = figure.subplots(len(vectors), sharex=True, squeeze=False)[:, 0]
    for axes, vector, label in zip(panels, vectors, compression.labels, strict=True):
        axes.axhline(0, color="0.75", linewidth=0.8)
        axes.plot(places, vector, ".", color=_COLOURS[0], markersize=6 if len(places) < 200 else 2)
        axes.set_title(": ".join(map(_text, label.split(": "))), loc="right", fontsize="medium")
        axes.set_ylabel("weight")
    panels[-1].set_xlabel(_text(xlabel or ("row" if x is None else "x")))
    figure.align_ylabels()
    return figure


def compression_check(check: CompressionCheck) -> "Figure":
    """What compression cost each model, from ``result.check`` or ``check_compression``.

    The bars of the shift are its error or, for a batch, hold 95% of the rows about their median.
    """
    if not isinstance(check, CompressionCheck):
        raise TypeError(
            "`check` must be what `check_compression` returned, or the `check` of a comparison "
            f"with compression='auto'; got {type(check).__name__}."
        )
    names = list(check.shift)
    figure = _figure(8.5, 1.3 + 0.4 * len(names))
    shifts, kept, missed = figure.subplots(1, 3, sharey=True, width_ratios=(3, 2, 2))
    shifts.axvspan(-ALLOWED_SHIFT, ALLOWED_SHIFT, color="0.9")
    shifts.axvline(0, color="0.6", linewidth=0.8)
    for row, name in enumerate(names):
        shift, error = check.shift[name], check.shift_error[name]
        low, middle, high = (
            np.nanquantile(shift, [0.025, 0.5, 0.975])
            if np.ndim(shift)
            else (shift - error, shift, shift + error)
        )
        bars = [[middle - low], [high - middle]]
        shifts.errorbar(middle, row, xerr=bars, fmt="o", color=_COLOURS[0], capsize=3)
    shifts.set_xlabel(r"$\ln Z$: full $-$ compressed")
    shifts.set_yticks(range(len(names)), map(_text, names))
    shifts.set_ylim(len(names) - 0.4, -0.6)
    for axes, values, form, label in (
        (kept, [100 * check.fisher_kept[n] for n in names], "{:.1f}", "Fisher information kept, %"),
        (missed, [check.missed_fit[n] for n in names], "{:.1f}", r"better fit missed, in $\ln L$"),
    ):
        drawn = axes.barh(range(len(names)), values, 0.5, color=_COLOURS[0])
        axes.bar_label(drawn, fmt=form, padding=3)
        axes.set_xlabel(label)
    kept.set(xlim=(0, 130), xticks=(0, 50, 100))
    missed.set_xlim(0, max(3, 1.25 * missed.get_xlim()[1]))
    verdict = "passed" if np.all(check.passed) else "failed"
    figure.suptitle(f"{check.size} summaries against the full data: {verdict}", fontsize="medium")
    return figure


def _figure(width: float, height: float, layout: Any = "constrained") -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure((width, height), layout=layout)
    # A notebook learns to show figures only once pyplot has made one.
    figure._repr_png_ = functools.partial(_png, figure)  # type: ignore[attr-defined]
    return figure


def _style(index: int) -> tuple[str, str]:
    return _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)]


def _png(figure: "Figure") -> bytes:
    figure.savefig(stream := io.BytesIO(), format="png")
    return stream.getvalue()


def _text(name: str) -> str:
    """A name as mathematics where it is valid, like ``$\\Lambda$CDM``, and else as it stands."""
    from matplotlib.mathtext import MathTextParser

    if "$" in name:
        try:
            MathTextParser("path").parse(name)
        except ValueError:
            return name.replace("$", r"\$")
    return name


def _legend(axes: "Axes", handles: list[Any], names: list[str], headroom: bool) -> None:
    # Named afterwards, as Matplotlib before 3.10 drops a label that starts with an underscore.
    legend = axes.legend(handles, [""] * len(names), loc="upper left", frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(_text(name))
    if headroom:
        axes.set_ylim(0, axes.dataLim.ymax * (1.1 + 0.13 * len(names)))


def _span(samples: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
    """A range that holds all but the far tails of every weighted sample."""
    ends = [np.quantile(x, [2e-4, 1 - 2e-4], weights=w, method="inverted_cdf") for x, w in samples]
    low, high = np.min(ends), np.max(ends)
    return (low, high) if high > low else (low - 0.5, high + 0.5)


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


def _histograms(axes: "Axes", values: Mapping[str, np.ndarray], label: str) -> None:
    finite = [x[np.isfinite(x)] for x in values.values()]
    if not all(map(len, finite)):
        raise ValueError("A model has no finite evidence to plot. See the result's `status`.")
    count = int(np.clip(2 * len(finite[0]) ** (1 / 3), 8, 70))
    edges = np.linspace(*_span([(x, np.ones(len(x))) for x in finite]), count + 1)
    handles = []
    for index, (kept, given) in enumerate(zip(finite, values.values(), strict=True)):
        colour, dashes = _style(index)
        density = np.histogram(kept, edges)[0] / len(given) / np.diff(edges)
        style: dict[str, Any] = {"facecolor": (colour, 0.15), "edgecolor": colour}
        handles.append(axes.stairs(density, edges, fill=True, ls=dashes, lw=1.3, **style))
    axes.set_xlabel(label)
    _legend(axes, handles, list(values), headroom=True)
