"""What a compression weighs, and what it loses."""

from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.base.display import as_summaries
from moped_jax.comparison.checking.compression_check import ALLOWED_SHIFT, CompressionCheck
from moped_jax.compression.linear import Compression
from moped_jax.plots.style import COLOURS, as_text, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def weights(compression: Compression, x: Any = None, *, xlabel: str | None = None) -> "Figure":
    """The weight vector, b, of each of the paper's coefficients, against ``x`` or the row."""
    if not isinstance(compression, Compression) or not compression.size:
        raise TypeError("`compression` must be what `moped` or `load` returned, with a summary.")
    # The labels name the coefficients, and not the orthonormal summaries, which mix them.
    vectors = np.asarray(compression.loading).T @ np.asarray(compression.weights)
    places = np.arange(vectors.shape[1]) if x is None else np.asarray(x)
    if places.shape != vectors.shape[1:]:
        raise ValueError(f"`x` has shape {places.shape}, but must have shape {vectors.shape[1:]}.")

    figure = new_figure(5.5, 0.7 + 1.3 * len(vectors))
    panels = figure.subplots(len(vectors), sharex=True, squeeze=False)[:, 0]
    for axes, vector, label in zip(panels, vectors, compression.labels, strict=True):
        axes.axhline(0, color="0.75", linewidth=0.8)
        axes.plot(places, vector, ".", color=COLOURS[0], markersize=6 if len(places) < 200 else 2)
        axes.set_title(": ".join(map(as_text, label.split(": "))), loc="right", fontsize="medium")
        axes.set_ylabel("weight")
    panels[-1].set_xlabel(as_text(xlabel or ("row" if x is None else "x")))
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
    figure = new_figure(8.5, 1.3 + 0.4 * len(names))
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
        shifts.errorbar(middle, row, xerr=bars, fmt="o", color=COLOURS[0], capsize=3)
    shifts.set_xlabel(r"$\ln Z$: full $-$ compressed")
    shifts.set_yticks(range(len(names)), map(as_text, names))
    shifts.set_ylim(len(names) - 0.4, -0.6)
    for axes, values, form, label in (
        (kept, [100 * check.fisher_kept[n] for n in names], "{:.1f}", "Fisher information kept, %"),
        (missed, [check.missed_fit[n] for n in names], "{:.1f}", r"better fit missed, in $\ln L$"),
    ):
        drawn = axes.barh(range(len(names)), values, 0.5, color=COLOURS[0])
        axes.bar_label(drawn, fmt=form, padding=3)
        axes.set_xlabel(label)
    kept.set(xlim=(0, 130), xticks=(0, 50, 100))
    missed.set_xlim(0, max(3, 1.25 * missed.get_xlim()[1]))
    verdict = "passed" if np.all(check.passed) else "failed"
    title = f"{as_summaries(check.size)} against the full data: {verdict}"
    figure.suptitle(title, fontsize="medium")
    return figure
