"""What all the figures share."""

import functools
import io
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("solid", "dashed", "dotted", "dashdot")


def new_figure(width: float, height: float, layout: Any = "constrained") -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure((width, height), layout=layout)
    # A notebook learns to show figures only once pyplot has made one.
    figure._repr_png_ = functools.partial(_png, figure)  # type: ignore[attr-defined]
    return figure


def line_style(index: int) -> tuple[str, str]:
    return COLOURS[index % len(COLOURS)], _DASHES[index % len(_DASHES)]


def _png(figure: "Figure") -> bytes:
    figure.savefig(stream := io.BytesIO(), format="png")
    return stream.getvalue()


def as_text(name: str) -> str:
    """A name as mathematics where it is valid, like ``$\\Lambda$CDM``, and else as it stands."""
    from matplotlib.mathtext import MathTextParser

    if "$" in name:
        try:
            MathTextParser("path").parse(name)
        except ValueError:
            return name.replace("$", r"\$")
    return name


def add_legend(
    axes: "Axes", handles: list[Any], names: list[str], headroom: bool, place: Any = "upper left"
) -> None:
    # Named afterwards, as Matplotlib before 3.10 drops a label that starts with an underscore.
    legend = axes.legend(handles, [""] * len(names), loc=place, frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(as_text(name))
    if headroom:
        axes.set_ylim(0, axes.dataLim.ymax * (1.1 + 0.13 * len(names)))


def span(samples: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
    """A range that holds all but the far tails of every weighted sample."""
    ends = [np.quantile(x, [2e-4, 1 - 2e-4], weights=w, method="inverted_cdf") for x, w in samples]
    low, high = np.min(ends), np.max(ends)
    return (low, high) if high > low else (low - 0.5, high + 0.5)
