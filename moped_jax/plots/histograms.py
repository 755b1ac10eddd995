"""Evidences and Bayes factors over many realisations."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.base.inputs import named
from moped_jax.comparison.result import Comparison
from moped_jax.plots.style import add_legend, as_text, line_style, new_figure, span
from moped_jax.studies.result import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS = ("full", "compressed", "bayes_factor")


def sampling_distributions(
    result: Study | Comparison,
    a: str | None = None,
    b: str | None = None,
    *,
    panels: Sequence[str] = _PANELS,
) -> "Figure":
    """Histograms over the realisations of a study, or of a comparison of a batch.

    Args:
        a: The Bayes factor is that of this model over ``b``. The default is the first model.
        b: The default is the second.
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

    figure = new_figure(0.4 + 3.4 * len(panels), 3.0)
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
            _histograms(axes, factors, rf"$\ln B$, {as_text(first)} over {as_text(second)}")
    figure.axes[0].set_ylabel("probability density")
    return figure


def _histograms(axes: "Axes", values: Mapping[str, np.ndarray], label: str) -> None:
    finite = [x[np.isfinite(x)] for x in values.values()]
    if not all(map(len, finite)):
        raise ValueError("A model has no finite evidence to plot. See the result's `status`.")
    count = int(np.clip(2 * len(finite[0]) ** (1 / 3), 8, 70))
    edges = np.linspace(*span([(x, np.ones(len(x))) for x in finite]), count + 1)
    handles = []
    for index, (kept, given) in enumerate(zip(finite, values.values(), strict=True)):
        colour, dashes = line_style(index)
        density = np.histogram(kept, edges)[0] / len(given) / np.diff(edges)
        style: dict[str, Any] = {"facecolor": (colour, 0.15), "edgecolor": colour}
        handles.append(axes.stairs(density, edges, fill=True, ls=dashes, lw=1.3, **style))
    axes.set_xlabel(label)
    add_legend(axes, handles, list(values), headroom=True)
