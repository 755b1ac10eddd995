"""Chains and figures as files."""

import re
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from moped_jax.base.display import one_line
from moped_jax.interop.exports import to_getdist
from moped_jax.models.named import AnyModel
from moped_jax.posterior import Posterior

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


def file_stems(names: list[str]) -> dict[str, str]:
    """For each model, a name that is safe for a file and distinct where case is ignored."""
    stems = [re.sub(r"[^\w+-]+", "_", name).strip("_")[:60] or "model" for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
    return dict(zip(names, stems, strict=True))


def save_chain(posterior: Posterior, path: Path) -> None:
    import pandas

    columns, weights = posterior.columns()
    heading = "weight"
    while heading in columns:
        heading = f"sample_{heading}"
    save_frame(pandas.DataFrame({heading: weights, **columns}), path)


def save_for_getdist(
    posterior: Posterior, model: AnyModel, ranges: dict[str, Any], root: Path
) -> None:
    samples = to_getdist(posterior, labels=model.labels, ranges=ranges)
    for parameter in samples.paramNames.names:
        parameter.isDerived = parameter.name in model.derived
    samples.saveAsText(str(root))
    print(f"Saved {root}.txt, with its labels and bounds")


def save_frame(frame: "pandas.DataFrame", path: Path) -> None:
    for place in [i for i, kind in enumerate(frame.dtypes) if kind.kind not in "biuf"]:
        frame.isetitem(place, frame.iloc[:, place].map(_as_cell, na_action="ignore"))
    frame.to_csv(path, index=False, header=[_as_cell(name) for name in frame])
    print(f"Saved {path}")


def _as_cell(name: str) -> str:
    """On one line, and after an apostrophe if a spreadsheet would run it as a formula."""
    return ("'" if re.match(r"[\t\r]|'*\s*[-=+@]", name) else "") + one_line(name)


def save_figure(figure: "Figure", stem: str, options: Namespace) -> None:
    figure.savefig(path := options.figures / f"{stem}.{options.format}", dpi=200)
    print(f"Saved {path}")
