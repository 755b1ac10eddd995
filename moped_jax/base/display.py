"""Tables with notes, as text for a terminal, as HTML for a notebook and as LaTeX for a paper."""

import dataclasses
import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas

JEFFREYS_STEPS = 1, 2.5, 5
_LATEX = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    "`": r"\textasciigrave{}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
}
_HEADINGS = {
    "least chi-squared": r"$\chi^2_\mathrm{min}$",
    "change in least chi-squared": r"$\Delta\chi^2_\mathrm{min}$",
    "greatest ln L": r"$\ln L_\mathrm{max}$",
}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_GREEK = re.compile("GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # noqa: RUF001
_NUMBER = re.compile(r"(~|[-<>]?[\d.]+(e[-+]\d+)?%?|-?inf|nan| ± )+")


@dataclasses.dataclass(frozen=True)
class DisplayTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    names: int = 1
    """How many of the first columns hold names."""

    def text(self) -> str:
        header, *rows = (list(map(one_line, row)) for row in [self.header, *self.rows])
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            sides = ("<" * self.names).ljust(len(cells), ">")
            each = zip(cells, sides, widths, strict=True)
            return "  ".join(f"{cell:{side}{width}}" for cell, side, width in each).rstrip()

        lines = [line(header), line(["-" * width for width in widths]), *map(line, rows)]
        notes = [textwrap.fill(_flowing(note), 100, subsequent_indent="  ") for note in self.notes]
        return "\n".join([*lines, *([""] if notes else []), *notes])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            tagged = (f"<{tag}>{html.escape(one_line(cell))}</{tag}>" for cell in cells)
            return f"<tr>{''.join(tagged)}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(_flowing(note))}</p>" for note in self.notes)
        return (
            f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>{notes}"
        )

    def with_columns(self, headings: Iterable[str] | None) -> "DisplayTable":
        """The names, and then the columns whose headings these are, or begin with."""
        if headings is None:
            return self
        places = list(range(self.names))
        for wanted in [headings] if isinstance(headings, str) else headings:
            if (place := _place_of(wanted, self.header)) is None:
                raise ValueError(f"The table has no column {wanted!r}. It has {list(self.header)}.")
            places += [place] * (place not in places)
        header, *rows = ([row[place] for place in places] for row in [self.header, *self.rows])
        return dataclasses.replace(self, header=header, rows=rows)

    def latex(self, footnotes: Sequence[str] = (), labels: Mapping[str, str] | None = None) -> str:
        """Without the notes. Names are text, even where they look like numbers, unless labelled."""
        if not isinstance(labels := {} if labels is None else labels, Mapping):
            raise TypeError("`labels` must be a dict from names and headings to their LaTeX.")
        width, headings = len(self.header), [_latex_heading(own, labels) for own in self.header]
        for wanted, label in labels.items():
            if (place := _place_of(wanted, self.header)) is not None:
                headings[place] = label
        rows = [
            [labels.get(name) or _latex_text(name) for name in row[: self.names]]
            + list(map(_latex_figure, row[self.names :]))
            for row in self.rows
        ]
        header, *body = (" & ".join(row) + r" \\" for row in [headings, *rows])
        below = [rf"\multicolumn{{{width}}}{{l}}{{{_latex_text(note)}}} \\" for note in footnotes]
        lines = [
            rf"\begin{{tabular}}{{{('l' * self.names).ljust(width, 'r')}}}",
            r"\hline",
            header,
            r"\hline",
            *body,
        ]
        return "\n".join([*lines, r"\hline", *below, r"\end{tabular}"])


class ShownAsTable:
    """A result that prints as its table, in a terminal and in a notebook."""

    def _table(self) -> DisplayTable:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def one_line(text: str) -> str:
    """With line breaks and other control characters written out, as in ``\\n``."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def _flowing(text: str) -> str:
    return one_line(" ".join(text.split()))


def _latex_text(text: str) -> str:
    def character(sign: str) -> str:
        if script := re.match("<(sub|super)>", unicodedata.decomposition(sign)):
            return rf"\text{script[1]}script{{{_latex_text(unicodedata.normalize('NFKC', sign))}}}"
        if not (greek := _GREEK.fullmatch(unicodedata.name(sign, ""))):
            return _LATEX.get(sign, sign)
        word = greek[2].replace("LAMDA", "LAMBDA")
        command = word.lower() if greek[1] == "SMALL" else word.title()
        return _LIKE_LATIN.get(sign, rf"\ensuremath{{\{command}}}")  # pdfLaTeX has none in text

    escaped = "".join(map(character, _flowing(text)))
    # Empty braces keep a first sign from being an option of the line before, and part ligatures.
    return re.sub(r"^(?=[\[*])|(?<=([-',]))(?=\1)", "{}", escaped)


def _place_of(wanted: str, header: Sequence[str]) -> int | None:
    return next((i for i, own in enumerate(header) if wanted in (own, own.split(" vs ")[0])), None)


def _latex_heading(text: str, labels: Mapping[str, str]) -> str:
    start, _, name = text.partition(" vs ")
    if name in labels:
        return f"{_latex_heading(start, {})} vs {labels[name]}"
    if text in _HEADINGS:
        return _HEADINGS[text]
    return re.sub(r"^(mean )?ln ([ZB](\(Y\))?)", r"\1$\\ln \2$", _latex_text(text))


def _latex_figure(text: str) -> str:
    if not _NUMBER.fullmatch(text):
        return _latex_text(text)
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    for old, new in {
        "±": r"\pm",
        "~": r"\approx ",
        "%": r"\%",
        "inf": r"\infty",
        "nan": r"\mathrm{NaN}",
    }.items():
        text = text.replace(old, new)
    return f"${text}$"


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


def with_error(value: Any, error: Any, digits: int = 3) -> str:
    """An error that is too small to show is rounded up, unless it is only that of rounding."""
    shown = max(error, 10.0**-digits) if error > 1e-6 else error
    return f"{value:.{digits}f} ± {shown:.{digits}f}"


def some_of(labels: Any, most: int = 5) -> str:
    """Such as "objects 'a' and 'b'", with only the first few of many."""
    shown = [repr(label) for label in labels[:most].tolist()]
    shown += [f"{len(labels) - most:,} more"] * (len(labels) > most)
    if len(shown) == 1:
        return f"object {shown[0]}"
    return f"objects {', '.join(shown[:-1])} and {shown[-1]}"


def as_summaries(count: int) -> str:
    return f"{count} {'summary' if count == 1 else 'summaries'}"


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
    if size == math.inf:
        return f"The data favour {a} over {b} without limit, as an evidence is zero or infinite."
    strength = ("inconclusive", "weak evidence", "moderate evidence", "strong evidence")[
        sum(size >= step for step in JEFFREYS_STEPS)
    ]
    odds = (
        f"{math.exp(size):,.{int(size < 2.3)}f}" if size < 14 else f"10^{size / math.log(10):.0f}"
    )
    return f"The data favour {a} over {b} by {odds} to 1: {strength}."
