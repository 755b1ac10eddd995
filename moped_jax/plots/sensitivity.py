"""A Bayes factor against the width of a prior."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.base.display import JEFFREYS_STEPS
from moped_jax.base.inputs import as_numbers
from moped_jax.comparison.result import Comparison
from moped_jax.plots.style import COLOURS, as_text, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def prior_sensitivity(
    result: Comparison,
    a: str,
    b: str,
    priors: Callable[[float], Mapping[str, Mapping[str, Any]]],
    widths: Any,
    *,
    xlabel: str = "width of the prior",
) -> "Figure":
    """ln B of ``a`` over ``b`` at each of the ``widths``, with its error.

    Args:
        priors: From a width to what ``with_priors`` takes, such as
            ``lambda width: {"line": {"slope": Normal(0, width)}}``.
    """
    if not isinstance(result, Comparison) or np.ndim(given := result.log_bayes_factor(a, b)):
        raise ValueError("`result` must be what `compare` returned for one data set.")
    if not callable(priors):
        raise TypeError("`priors` must be a function from a width to what `with_priors` takes.")
    widths = np.unique(as_numbers(widths, "widths"))
    if len(widths) < 2 or widths[0] <= 0:
        raise ValueError("`widths` must hold two or more positive numbers.")
    values, errors, reliable = _scan(result, a, b, [priors(float(width)) for width in widths])

    figure = new_figure(5.0, 3.4)
    axes = figure.subplots()
    axes.errorbar(widths, values, errors, fmt="o-", color=COLOURS[0], markersize=4)
    axes.axhline(
        float(given), color=COLOURS[1], ls="dashed", lw=1.2, label="with the priors as given"
    )
    if len(doubtful := np.flatnonzero(reliable == 0)):
        axes.plot(widths[doubtful], values[doubtful], "kx", markersize=9, label="not reliable")
    low, high = axes.get_ylim()
    for step in (0, *JEFFREYS_STEPS, *np.negative(JEFFREYS_STEPS)):
        axes.axhline(step, color="0.85" if step else "0.5", linewidth=0.8, zorder=0)
    label = rf"$\ln B$, {as_text(a)} over {as_text(b)}"
    axes.set(xlabel=as_text(xlabel), ylabel=label, ylim=(low, high))
    if widths[-1] >= 10 * widths[0]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    axes.legend(frameon=False)
    return figure


def _scan(result: Comparison, a: str, b: str, priors: list[Any]) -> np.ndarray:
    """From the widest prior inwards, so that its calls of a slow code serve the others."""
    rows = []
    for own in reversed(priors):
        new = result.with_priors(own)
        rows.append([new.log_bayes_factor(a, b), new.log_bayes_factor_error(a, b), new.reliable])
        if new.calls and all(_changed(other) == _changed(own) for other in priors):
            result = new
    return np.array(rows[::-1], float).T


def _changed(priors: Any) -> set[tuple[str, str]]:
    return {(model, parameter) for model in priors for parameter in priors[model]}
