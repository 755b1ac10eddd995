"""Tables with notes, as text for a terminal and as HTML for a notebook."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True)
class DisplayTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            rest = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
            return "  ".join([cells[0].ljust(widths[0]), *rest]).rstrip()

        lines = [line(self.header), line(["-" * width for width in widths]), *map(line, self.rows)]
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self.notes]
        return "\n".join([*lines, *([""] if notes else []), *notes])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>{notes}"
        )


def frame_by_model(columns: dict[str, dict[str, Any]]) -> "pandas.DataFrame":
    """From ``columns[label][model]``: a row for each model, and for each realisation if any."""
    import pandas

    first = next(iter(columns.values()))
    index: Any = pandas.Index(list(first), name="model")
    if shape := np.shape(first[index[0]]):
        index = pandas.MultiIndex.from_product(
            [range(*shape), index], names=["realisation", "model"]
        )
    stacked = {
        label: np.stack([np.broadcast_to(value, shape) for value in values.values()], -1).ravel()
        for label, values in columns.items()
    }
    return pandas.DataFrame(stacked, index)


def with_error(value: Any, error: Any) -> str:
    return f"{value:.3f} ± {error:.3f}"


def as_percent(share: float) -> str:
    """Never rounded to none or to all."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{share:.1%}"


def bayes_factor_in_words(a: str, b: str, log_bayes_factor: Any) -> str:
    """On Jeffreys' scale as cosmology uses it, with steps at |ln B| = 1, 2.5 and 5."""
    size = abs(log_bayes_factor)
    if math.isnan(size):
        return f"{a} and {b} cannot be compared."
    a, b = (a, b) if log_bayes_factor >= 0 else (b, a)
    strength = ("inconclusive", "weak evidence", "moderate evidence", "strong evidence")[
        sum(size >= step for step in (1, 2.5, 5))
    ]
    odds = (
        f"{math.exp(size):,.{int(size < 2.3)}f}" if size < 14 else f"10^{size / math.log(10):.0f}"
    )
    return f"The data favour {a} over {b} by {odds} to 1: {strength}."
