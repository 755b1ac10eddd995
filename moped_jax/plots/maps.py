"""Maps of a comparison whose objects are the pixels of an image."""

from typing import TYPE_CHECKING, Any

import numpy as np

from moped_jax.base.display import JEFFREYS_STEPS
from moped_jax.comparison.object_report import preferred
from moped_jax.comparison.result import Comparison
from moped_jax.plots.style import COLOURS, as_text, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def model_map(result: Comparison, a: str | None = None, b: str | None = None) -> "Figure":
    """The preferred model in each pixel of a cube, and beside it ln B.

    That is of ``a`` over ``b``, or without them, of the best model over the next best. A pixel
    with no figure is blank, and one whose figure is in doubt has a cross.
    """
    from matplotlib.colors import ListedColormap, SymLogNorm

    if not isinstance(result, Comparison) or np.ndim(result.reliable) != 2:
        raise ValueError(
            "`result` must be what `compare` returned for a cube: two axes of objects."
        )
    if (a is None) != (b is None) or len(names := result.names) < 2:
        raise ValueError("A Bayes factor needs two models: name both `a` and `b`, or neither.")
    best, lead = preferred(result.log_evidence)
    factors = lead if a is None or b is None else result.log_bayes_factor(a, b)
    figure = new_figure(8.6, 3.4)
    left, right = figure.subplots(1, 2, sharey=True)
    colours = ListedColormap([COLOURS[number % len(COLOURS)] for number in range(len(names))])
    shown: Any = {"origin": "lower", "interpolation": "nearest"}
    image = left.imshow(
        np.ma.masked_less(best, 0), colours, vmin=-0.5, vmax=len(names) - 0.5, **shown
    )
    figure.colorbar(image).set_ticks(range(len(names)), labels=list(map(as_text, names)))
    most = max(np.max(np.abs(factors), where=np.isfinite(factors), initial=0), JEFFREYS_STEPS[-1])
    scale = SymLogNorm(JEFFREYS_STEPS[-1], vmin=0 if a is None else -most, vmax=most)
    image = right.imshow(
        factors.clip(-most, most), "viridis" if a is None else "RdBu_r", scale, **shown
    )
    steps = np.array([0, 5, *10 ** np.arange(2 if most < 10 else 1.0, 9)])
    steps = np.unique(np.r_[steps, -steps * (a is not None)])
    figure.colorbar(
        image, ticks=steps[(np.abs(steps) <= most) & (np.abs(steps) != 10)], format="{x:g}"
    )
    over = "best over next best" if a is None or b is None else f"{as_text(a)} over {as_text(b)}"
    rows, columns = np.nonzero(~np.asarray(result.reliable) & (best >= 0))
    for axes, title in (left, "preferred model"), (right, rf"$\ln B$, {over}"):
        axes.plot(columns, rows, "kx", markersize=4)
        axes.set(title=title, xlabel="column")
        axes.locator_params(integer=True)
    left.set(ylabel="row")
    return figure
