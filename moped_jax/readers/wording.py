"""Tell a header from titles, remarks and units that have as many words as there are columns.

Position cannot do it: people write a title above the header as often as a remark below it.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from moped_jax.readers.cells import Line, Row


def _any_of(words: str, flags: int = re.IGNORECASE) -> re.Pattern[str]:
    return re.compile("|".join(words.split()), flags)


_NAME = _any_of(
    r"""name id index object time date day year epoch phase period [hmb]?jd ra dec lon lat redshift
    distance dist modulus mag(nitude)? flux counts? rate signal value err(or)? sig(ma)? std
    var(iance)? unc(ertainty)? weight wave(length)? lambda freq(uency)? energy power ell bin band
    filter flag quality colou?r mass radius age temp(erature)? pressure vel(ocity)? speed position
    height width depth length angle amplitude intensity density voltage current alpha beta gamma
    teff logg feh parallax ivar observed expected model residual
    theta phi rho tau low high min max obs z(cmb|hel|hd|spec|phot) d(mu|mb|mag|flux) \w+err"""
)
_SYMBOL = re.compile(r"[^\W\d]\w?|[^\W\d]\w*[_\d]\w*|[a-z]+[A-Z]\w*|\w+ ?[(\[].+[)\]]")
_UNIT = _any_of(
    r"""[yafpnuµμmckMGT]?(m|s|g|K|Jy|pc|eV|Hz|W|J|V|A|Pa|bar|yr|mag|as|rad) sr h d hr min sec AA Å
    [aA]ngstroms? microns? deg(rees?)? arc(min|sec) (second|minute|hour|day|year)s? ergs? dex au AU
    [MLR]_?(sun|sol|jup|earth) sol(Mass|Lum|Rad) (AB|ST|Vega)_?mag AB [HMB]?JD(_[A-Z]+)? ADU adu e-
    (count|ct|photon|ph|electron|pix|pixel)s? flam fnu [nN]anomaggies pp[mt] % percent degC °C
    [kK]elvin met(er|re)s? volts? magnitudes [nN]one unitless dimensionless arb\.? n/a""",
    re.NOFLAG,
)
_GRAMMAR = _any_of("the of by and with for are were was this these that not has have")
_LINK = _any_of("in from to at on is as or a no all only")  # which could also name a column
_CLAUSE = _any_of("is are was were has have be do you we our it this these that if please not et")
_TITLE = _any_of(
    """dataset table catalog(ue)? results measurements observations file curve release example my
    sorted generated created compiled written taken updated exported supernovae galaxies stars"""
)
_TITLE_OR_NAME = _any_of("data samples? survey spectrum version test")


class _Wording(NamedTuple):
    """What the words of a line suggest."""

    header: Row
    naming: float
    """The share of the words that look like names of columns."""
    has_symbol: bool
    is_labelled: bool
    """Whether it starts with a label such as ``Columns:``."""
    is_title: bool
    is_other: bool
    """Whether it is surely a sentence, or units."""
    may_be_other: bool
    is_remark: bool
    """Whether it is no header even if there is no other."""


def choose_header(bare: Sequence[Row], commented: Sequence[Row], texts: Mapping[int, str]) -> Row:
    """The header among lines that fit. ``texts`` has every line above the data, by its number."""
    plain, comments = ([_judge(h, texts[h.line]) for h in each] for each in (bare, commented))
    if not plain:
        header = _among_comments(comments)
        _check_no_better_line(chosen := _judge(header, texts[header.line]), texts)
        return _unless_remark(chosen)
    *titles, last = plain
    # A blank line sets a title apart.
    if titles and (last.header.line - 1 in texts or last.is_other):
        raise _undecided(titles[-1], last)
    named = [each for each in comments if each.naming >= 0.5 and not each.is_other]
    if named and (last.is_other or last.is_title):
        return _among_comments(sorted([last, *named], key=lambda each: each.header.line))
    return _unless_remark(last)


def _unless_remark(line: _Wording) -> Row:
    if line.is_remark:
        raise ValueError(
            f"line {line.header.line} has a part for each column, but reads as a remark, and there "
            "is no other header. Give each column one name, after `# Columns:`, or pass "
            "names=[...]."
        )
    return line.header


def _among_comments(lines: list[_Wording]) -> Row:
    lines = [each for each in lines if each.is_labelled] or lines
    if not (left := [each for each in lines if not each.is_other]):
        if len(lines) > 1:
            raise _undecided(*lines[-2:])
        return _unless_remark(lines[0])
    # Lines that may be a title give way to one that surely names columns, wherever it stands.
    if any(each.naming >= 0.5 and each.has_symbol and not each.may_be_other for each in left):
        left = [each for each in left if not each.may_be_other or each.naming == 1]
    *earlier, last = left
    for rival in reversed(earlier):
        if _yields(last, rival) and len(earlier) == 1:
            return rival.header
        if not _yields(rival, last):
            raise _undecided(rival, last)
    return last.header


def _check_no_better_line(chosen: _Wording, texts: Mapping[int, str]) -> None:
    """A header with a word too many must not leave its place to the remark under it."""
    if chosen.is_labelled or (chosen.naming >= 0.5 and not chosen.is_other):
        return
    for number, text in texts.items():
        words = re.findall(r"[^\s#,]+", text)
        if number < chosen.header.line and len(words) > 1:
            line = _judge(Row(number, words), text)
            if line.naming > 0.6 and not (line.may_be_other or _is_sentence(words)):
                raise ValueError(
                    f"line {number} reads as the header, but has {len(words)} names for "
                    f"{len(chosen.header.cells)} column(s). Give each column one name, or pass "
                    "names=[...]."
                )


def _yields(line: _Wording, rival: _Wording) -> bool:
    """Whether ``rival`` is clearly the better header. The later line needs less, by custom."""
    if rival.header.line < line.header.line:
        return line.may_be_other and line.naming < rival.naming == 1 and not rival.may_be_other
    if line.header.cells == rival.header.cells or (line.is_title and not rival.is_title):
        return True
    if line.naming < rival.naming:
        is_doubtful = rival.may_be_other and rival.naming < 1
        return (rival.naming >= 0.5 or line.may_be_other) and not is_doubtful
    # Words above symbols describe them.
    return rival.naming == 1 and rival.has_symbol > line.has_symbol and not rival.may_be_other


def _judge(header: Row, text: str) -> _Wording:
    words = [cell for cell in header.cells if cell]
    label = match[1].lower() if (match := re.match(r'\s*"?#+ *(\w+): ', text)) else None
    is_labelled = label in ("columns", "column", "cols", "fields", "names", "header", "format")
    names = [word for word in words if _is_symbol(word) or _NAME.fullmatch(word)]
    units = [word for word in words if _is_unit(word)]
    naming, has_sure_unit = len(names) / len(words), not set(units) <= set(names)
    is_units = label in ("unit", "units") or (units == words and has_sure_unit)
    is_comment = Line(header.line, text).is_comment
    is_cut = "\t" not in text and bool(re.search("[,;]", text)) and _are_clauses(words, is_comment)
    is_other = is_units or len(set(words)) < len(words) or _is_sentence(words) or is_cut

    is_phrase = words[0].istitle() and any(map(str.islower, words[1:])) and naming < 0.5
    is_prose = (_is_sentence(words) and naming < 0.5) or (is_phrase and not naming)
    hints = is_phrase + sum(bool(_TITLE_OR_NAME.fullmatch(word)) for word in words)
    is_title = naming < 0.5 and (hints > 1 or any(map(_TITLE.fullmatch, words)))
    may_be_units = units == words or (has_sure_unit and 2 * len(units) >= len(words))
    may_be_prose = hints or label or any(map(_TITLE.fullmatch, words))
    may_be_prose = may_be_prose or any(map(_LINK.fullmatch, words[1:-1]))
    return _Wording(
        header,
        naming,
        has_symbol=any(map(_is_symbol, words)),
        is_labelled=is_labelled,
        is_title=is_title,
        is_other=is_other and not is_labelled,
        may_be_other=bool(may_be_units or may_be_prose),
        is_remark=(is_cut or (is_prose and is_comment)) and not is_labelled,
    )


def _are_clauses(cells: list[str], is_comment: bool) -> bool:
    """Whether these are the pieces of a sentence that was cut at its commas.

    Names may be phrases too, as in "time of day". So a comment must show that they are names, and
    a bare line that they are not.
    """
    pieces = [re.sub(r"\(.*?\)|\[.*?\]", " ", cell).split() for cell in cells]
    if max(map(len, pieces)) < 2:
        return False
    words = [word.strip("\"'.:!") for piece in pieces for word in piece]
    runs_on = any(piece[:1] in (["and"], ["or"], ["but"], ["which"]) for piece in pieces)
    has_verb = any(_CLAUSE.fullmatch(word) and not word.isupper() for word in words)
    has_stop = bool(re.search(r"(\w{4}|\))[.!]\W*$", cells[-1]))
    named = [
        bool(re.search(r"[(\[][^ ]+[)\]]$", cell))
        or any(_NAME.fullmatch(word) or _is_symbol(word) for word in piece)
        for cell, piece in zip(cells, pieces, strict=True)
    ]
    if not is_comment:
        return has_stop and (runs_on or has_verb)
    if runs_on or has_verb or max(map(len, pieces)) > 5 or any("=" in word for word in words):
        return True
    kinds = _GRAMMAR, _LINK, _TITLE, _TITLE_OR_NAME
    has_prose = any(kind.fullmatch(word) for kind in kinds for word in words)
    return 2 * sum(named) <= len(named) and (has_prose or has_stop or max(map(len, pieces)) > 2)


def _is_symbol(word: str) -> bool:
    is_other = _GRAMMAR.fullmatch(word) or _LINK.fullmatch(word) or _is_unit(word)
    return bool(_SYMBOL.fullmatch(word)) and (len(word) == 1 or not is_other)


def _is_sentence(words: list[str]) -> bool:
    is_linked = any(len(word) > 1 and _LINK.fullmatch(word) for word in words[1:-1]) and not any(
        _is_symbol(word) or _LINK.fullmatch(word) for word in (words[0], words[-1])
    )
    has_grammar = any(_GRAMMAR.fullmatch(word) and not word.isupper() for word in words[:-1])
    has_stop = any(re.search(r"[=!]|\w{5}[.:]$", word) for word in words)
    # Names that hold spaces were set apart on purpose, and may be phrases.
    return (is_linked or has_grammar or has_stop) and not any(" " in word for word in words)


def _is_unit(word: str) -> bool:
    """Whether this is a unit such as [km/s] or 1e-17erg.cm-2, or stands in for none."""
    if _UNIT.fullmatch(word := word.strip("[]()")) or not word.strip("-=_"):
        return True
    factors = re.findall(r"[^\W\d_]+|%", re.sub(r"\de[-+]?\d|\be-", " ", word))
    is_compound = re.search(r"[/*^. ]|-\d", word) or re.fullmatch(r"\w{2,}[23]", word)
    return bool(is_compound and factors) and all(map(_UNIT.fullmatch, factors))


def _undecided(first: _Wording, second: _Wording) -> ValueError:
    one, other = (" ".join(each.header.cells) for each in (first, second))
    return ValueError(
        f"lines {first.header.line} and {second.header.line} could each be the header ({one!r} "
        f"or {other!r}). Leave the header bare and put # before the other, or pass names=[...]."
    )
