"""Headers beside titles, remarks and units that have as many words as there are columns."""

import itertools

import pytest

from moped_jax.readers import read_table

ROWS = "0.1 38.3 0.1\n0.2 39.9 0.3\n"
HEADERS = ["z mu err", "time flux error", "x y dy", "zHD MU_SH0ES MU_ERR", "MJD mag magerr"]
HEADERS += ["ell D_ell sigma", "t[s] v[m/s] dv", "Time Flux Error", "wavelength flux ivar"]
CLEAR = ["sorted by redshift", "days mJy uJy", "- mag mag", "[d] [km/s] [km/s]", "flux in mJy"]
CLEAR += ["Units: d e-/s ppt", "AA erg/s/cm2/AA 1e-17erg/s", "H0=70 Om=0.3 flat", "---- ---- ----"]
CLEAR += ["Errors are statistical", "Distances, as published."]
TITLES = ["Pantheon supernova distances", "my data file", "Light curve data", "generated last week"]
UNCLEAR = ["nearby bright quasars", "SDSS DR7 QSO", "Note: three bad nights", "furlong ounce stone"]


def names(write, *lines):
    table = read_table(write("".join(f"{line}\n" for line in lines) + ROWS))
    assert table.to_numpy().tolist() == [[0.1, 38.3, 0.1], [0.2, 39.9, 0.3]]
    return " ".join(table)


@pytest.mark.parametrize("header", HEADERS)
def test_a_sentence_or_units_on_either_side_never_replace_the_header(header, write):
    for other in CLEAR:
        assert names(write, f"# {header}", f"# {other}") == header, other
    for title in CLEAR + TITLES + UNCLEAR:
        assert names(write, f"# {title}", f"# {header}") == header, title
    for title, other in itertools.product(TITLES, CLEAR):
        assert names(write, f"# {title}", f"# {header}", f"# {other}") == header, (title, other)


@pytest.mark.parametrize("header", HEADERS)
def test_any_other_comment_under_the_header_is_passed_over_or_refused(header, write):
    for other in TITLES + UNCLEAR:
        try:
            assert names(write, f"# {header}", f"# {other}") == header, other
        except ValueError as error:
            assert "lines 1 and 2 could each be the header" in str(error)


@pytest.mark.parametrize(
    ("lines", "header"),
    [
        (["# z mu err", "days mJy uJy"], "z mu err"),
        (["Light curve data", "# z mu err"], "z mu err"),
        (["# z mu err", "foo bar baz"], "foo bar baz"),
        (["# Columns: foo bar baz", "# x y z"], "foo bar baz"),
        (["# foo bar baz", "# sorted by redshift"], "foo bar baz"),
        (["# Light curve data", "# foo bar baz"], "foo bar baz"),
        (["# Light curve data", "# day mag min"], "day mag min"),
        (["# redshift modulus error", "# z mu err"], "z mu err"),
        (["# x t v", "# m s m/s"], "x t v"),
        (["# z mu err", "# Pantheon supernova distances"], "z mu err"),
        (["# from to weight"], "from to weight"),
    ],
)
def test_the_header_is_told_by_its_words(lines, header, write):
    assert names(write, *lines) == header


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["# z mu err", "# mu z err"], r"lines 1 and 2 .*'z mu err' or 'mu z err'.*names="),
        (["# foo bar baz", "# ham spam eggs"], "lines 1 and 2 could each"),
        (["# Sepal petal stem", "# nearby bright quasars"], "lines 1 and 2 could each"),
        (["# x t T", "# m s K"], "lines 1 and 2 could each"),
        (["# time total flux error", "# days mJy uJy"], "line 1 .* has 4 names for 3 column"),
        (["# z mu", "# nearby bright quasars"], "line 1 .* has 2 names for 3 column"),
        (["z mu err", "", "sorted by redshift"], "lines 1 and 3 could each"),
        (["# z mu total error", "# sorted by redshift"], "line 2 .* reads as a remark"),
    ],
)
def test_a_header_that_cannot_be_told_is_refused_with_its_lines(lines, message, write):
    with pytest.raises(ValueError, match=message):
        names(write, *lines)


@pytest.mark.parametrize(
    ("file", "header"),
    [("prose", "z mu err"), ("units", "time flux error"), ("astropy", "name z mu err")],
)
def test_the_awkward_files_have_their_right_names(file, header, shared_data):
    assert list(read_table(shared_data / "awkward_files" / f"{file}_comment.txt")) == header.split()


@pytest.mark.parametrize(
    "remark",
    [
        '#Please quote "Some Team (A Survey), Some Journal, 1999."  Keep this line in any copy.',
        "# Redshift, distance modulus, and error",
        "# z is the redshift, mu is the modulus, err is the error",
        "# Copyright Some Institute, all rights reserved, do not distribute",
        "# Nearby sample, second version, final cuts",
        "# Measured at night; reduced by hand; checked twice",
        "# Flat model, h = 0.7, no dust",
        "# Union supernova compilation",
    ],
)
@pytest.mark.parametrize("separator", " \t,;")
def test_the_pieces_of_a_remark_never_become_the_names(remark, separator, write):
    rows = ROWS.replace(" ", separator)
    with pytest.raises(ValueError, match=r"names=\["):
        read_table(write(f"{remark}\n{rows}"))
    assert read_table(write(f"{remark}\n{rows}"), names=[*"abc"]).shape == (2, 3)
    header = separator.join(["# z", "mu", "err"])
    for lines in (remark, header), (header, remark):
        assert list(read_table(write("\n".join([*lines, rows])))) == ["z", "mu", "err"]


@pytest.mark.parametrize(
    "header",
    [
        "# time of day,flux in mJy,error on flux",
        "# Sepal length,Petal width,Stem girth",
        "# Exposure (s),Source yield (e-/s),Sky level [ADU]",
        "# Columns: what it is,what we saw,how sure we are",
        "Is it bright,Number of the frame,How far it is",
    ],
)
def test_names_may_be_phrases(header, write):
    table = read_table(write(f"{header}\n{ROWS.replace(' ', ',')}"))
    assert header.endswith(",".join(table)) and table.shape == (2, 3)
