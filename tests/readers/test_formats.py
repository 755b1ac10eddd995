"""The tables that astropy writes, and VizieR's."""

import gzip
import io

import astropy.units as u
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits, votable
from astropy.table import MaskedColumn, Table
from astropy.time import Time

from moped_jax.readers import read_covariance, read_table
from moped_jax.readers.fits import read_fits_matrix

TEXT = ["votable", "ascii.mrt", "ascii.ipac", "ascii.rdb", "ascii.ecsv"]
EXPECTED = pd.DataFrame(
    {
        "name": ["SN 1a", "b", "c"],
        "z": [0.125, -0.25, 0.5],
        "mu": [38.3, np.nan, 42.3],
        "count": [3, 4, -5],
        "nights": [np.nan, 2, 7],
    }
)
MATRIX = np.array([[4.0, 1, -0.5, 0], [1, 3, 0.25, 0.1], [-0.5, 0.25, 2, 0.3], [0, 0.1, 0.3, 5]])
VIZIER = """#RESOURCE=yCat_1
#Name: J/X/1
#Table\tJ_X_1_{0}:
#Name: J/X/1/{0}
#Column\tName\t(A5)\tName
#Column\t3.6\t(F5.3)\tFlux

Name\t3.6\tmu
 \tmJy\tmag
-----\t-----\t--
SN 1a\t 0.10\t38.3
b    \t     \t{1}

"""
README = """J/X/1   Distances
================================================================================
Byte-by-byte Description of file: near.dat far*.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  4  F4.2  ---     z         Redshift
   5-  9  F5.2  mag     mu        ?=99.9 Distance modulus
--------------------------------------------------------------------------------
================================================================================
(End)
"""


def sample():
    table = Table({"name": EXPECTED["name"].tolist(), "z": EXPECTED["z"].tolist()})
    table["mu"] = MaskedColumn([38.3, 1, 42.3], mask=[0, 1, 0], unit="mag")
    table["count"] = np.int16([3, 4, -5])
    table["nights"] = MaskedColumn([1, 2, 7], mask=[1, 0, 0])
    return table


def written(table, form, **options):
    stream = io.StringIO() if form.startswith("ascii") else io.BytesIO()
    table.write(stream, format=form, **options)
    return stream.getvalue().encode() if form.startswith("ascii") else stream.getvalue()


def extensions(**parts):
    hdus = [
        (fits.BinTableHDU if isinstance(part, Table) else fits.ImageHDU)(part, name=name)
        for name, part in parts.items()
    ]
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(stream)
    return stream.getvalue()


def assert_is_sample(table):
    pd.testing.assert_frame_equal(pd.DataFrame(table), EXPECTED, check_exact=True)


@pytest.mark.parametrize("form", ["fits", *TEXT])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_format_gives_native_columns_with_nan_where_masked(form, pack, write):
    table = read_table(write(pack(written(sample(), form))))
    assert_is_sample(table)
    assert jnp.asarray(table["Z"]).sum() == 0.375


@pytest.mark.parametrize("form", TEXT)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\r\n", "\r", "\n\n", " \n"])
def test_the_encoding_and_the_line_ends_do_not_matter(form, encoding, ending, write):
    text = written(sample(), form).decode().replace("\n", ending)
    assert_is_sample(read_table(write(text.encode(encoding))))


def test_a_code_page_is_taken_from_the_file_or_the_option(write):
    table = Table({"name": ["Ré"], "z": [0.5]})
    text = written(table, "votable").decode().replace("utf-8", "ISO-8859-1")
    assert read_table(write(text.encode("latin-1")))["name"][0] == "Ré"
    for form in "ascii.rdb", "ascii.csv":
        path = write(written(table, form).decode().encode("cp1252"))
        assert read_table(path, encoding="cp1252")["name"][0] == "Ré"
        with pytest.raises(ValueError, match="encoding="):
            read_table(path)


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.mrt", "ascii.ipac"])
def test_given_names_replace_the_files_and_keep_the_units(form, write):
    path = write(written(sample(), form))
    assert read_table(path).attrs["units"] == {"mu": "mag"}
    assert read_table(path, names=list("abcde")).attrs["units"] == {"c": "mag"}
    with pytest.raises(ValueError, match="`names` must give each"):
        read_table(path, names=list("abc"))


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv"])
def test_a_vector_column_is_an_array_with_a_row_for_each_row(form, write):
    flux = np.arange(6.0).reshape(2, 3)
    ragged = np.array([np.array([1.0]), np.array([2.0, 3.0])], object)
    source = Table({"z": [0.1, 0.2], "Flux": np.ma.masked_equal(flux, 4), "lines": ragged})
    table = read_table(write(written(source, form)))
    np.testing.assert_array_equal(jnp.asarray(table["flux"]), np.where(flux == 4, np.nan, flux))
    np.testing.assert_array_equal(table["lines"], [[1, np.nan], [2, 3]])
    assert list(table[["z", "flux"]]) == ["z", "Flux[0]", "Flux[1]", "Flux[2]"]


def test_masks_of_ecsv_lose_no_row_and_hide_their_values(write):
    table = Table({"x": MaskedColumn([1.5, 2.5, 3.5], mask=[0, 1, 0])})
    for options in {}, {"serialize_method": "data_mask"}:
        read = read_table(write(written(table, "ascii.ecsv", **options)))
        np.testing.assert_array_equal(read, [[1.5], [np.nan], [3.5]])


def test_large_identifiers_flags_times_and_positions_survive_fits(write):
    source = Table({"id": MaskedColumn([2**60 + 1, 0], mask=[0, 1]), "good": [True, False]})
    source["single"] = np.float32([0.5, 0.25])
    source["pixels"] = np.uint16([65535, 1])
    source["sky"] = SkyCoord([10.0, 20.0], [-5.0, 5.0], unit="deg")
    table = read_table(write(written(source, "fits")))
    assert table.to_dict("list") == {
        "id": [str(2**60 + 1), ""],
        "good": [True, False],
        "single": [0.5, 0.25],
        "pixels": [65535, 1],
        "sky.ra": [10, 20],
        "sky.dec": [-5, 5],
    }
    source = Table({"time": Time([59000.5, 59001.25], format="mjd"), "v": np.ones((2, 2))})
    assert read_table(write(written(source, "ascii.ecsv")))["time"].tolist() == [59000.5, 59001.25]


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv"])
def test_positions_keep_their_motions_epochs_and_sites(form, write):
    motions = {"pm_ra_cosdec": [1, 2] * u.mas / u.yr, "pm_dec": [3, 4] * u.mas / u.yr}
    epochs = Time([59000.5, 59001.25], format="mjd")
    site = EarthLocation([1e6, 2e6], [3e6, 4e6], [5e6, 4e6], unit="m")
    sky = SkyCoord([10, 20], [-5, 5], unit="deg", obstime=epochs, location=site, **motions)
    table = read_table(write(written(Table({"sky": sky, "v": np.ones((2, 2))}), form)))
    parts = ["sky.ra", "sky.dec", "sky.pm_ra_cosdec", "sky.pm_dec", "sky.obstime", "sky.location.x"]
    np.testing.assert_allclose(table[parts].iloc[1], [20, 5, 2, 4, 59001.25, 2e6], 1e-14)
    assert table.attrs["units"]["sky.pm_dec"] == "mas / yr"


def with_cards(hdu, **cards):
    """A file that stores these very numbers, whatever the cards say of them."""
    for index in range(len(cards)):
        hdu.header[f"SPARE{index}"] = 0
    hdu.writeto(stream := io.BytesIO())
    content = stream.getvalue()
    for index, card in enumerate(cards.items()):
        spare = str(fits.Card(f"SPARE{index}", 0)).encode()
        content = content.replace(spare, str(fits.Card(*card)).encode())
    return content


STORED = {"B": "u1", "I": "i2", "J": "i4", "K": "i8"}


@pytest.mark.parametrize("form", STORED)
@pytest.mark.parametrize("scale", [None, 1, 0.1])
@pytest.mark.parametrize("zero", [None, 2, 1000.5, "the other sign"])
def test_a_null_of_fits_is_a_stored_value_however_that_is_scaled(form, scale, zero, write):
    limits = np.iinfo(STORED[form])
    least, null = (limits.min, limits.max) if zero == "the other sign" else (0, 4)
    zero = (-limits.min or -128) if zero == "the other sign" else zero
    if zero == 2**63 and scale == 0.1:
        least = 0
    stored = np.array([least + 2, null, least + 6], STORED[form])
    expected = [int(x) * (scale or 1) + (zero or 0) for x in stored]
    expected[1] = np.nan

    def cards(*names):
        return {k: x for k, x in zip(names, (null, scale, zero), strict=True) if x is not None}

    table = fits.BinTableHDU.from_columns([fits.Column("x", form, array=stored)])
    path = write(with_cards(table, **cards("TNULL1", "TSCAL1", "TZERO1")))
    np.testing.assert_allclose(read_table(path)["x"], expected, 1e-14)
    image = with_cards(fits.PrimaryHDU(stored), **cards("BLANK", "BSCALE", "BZERO"))
    np.testing.assert_allclose(read_fits_matrix(image, None)[0], expected, 1e-14)


def test_nulls_of_fits_are_found_in_vectors_and_flags_and_as_astropy_writes_them(write):
    columns = [
        fits.Column("pair", "2I", null=4, array=[[2, 4], [6, 8]]),
        fits.Column("ragged", "PI()", null=4, array=[np.array([2, 4, 6]), np.array([8])]),
        fits.Column("flag", "L", array=[True, False]),
    ]
    content = with_cards(fits.BinTableHDU.from_columns(columns), TZERO1=2, TSCAL2=3)
    table = read_table(write(b"\0".join(content.rsplit(b"F", 1))))
    np.testing.assert_array_equal(table["pair"].to_numpy(), [[4, np.nan], [8, 10]])
    np.testing.assert_array_equal(table["ragged"], [[6, np.nan, 18], [24, np.nan, np.nan]])
    np.testing.assert_array_equal(table["flag"], [1, np.nan])
    unsigned = {k: MaskedColumn([1, 2], mask=[0, 1], dtype=k) for k in ("u2", "u4", "u8")}
    for method in "null_value", "data_mask":
        found = read_table(write(written(Table(unsigned), "fits", serialize_method=method)))
        np.testing.assert_array_equal(found, [[1] * 3, [np.nan] * 3])
    unsigned["u2"].fill_value = 99
    with pytest.warns(UserWarning, match="'u2' holds 99, which is also its TNULL"):
        read_table(write(written(Table(unsigned), "fits")))


def test_blank_and_null_cells_of_an_ascii_fits_table_are_nan(write):
    columns = [
        fits.Column("x", "F6.2", array=[1.25, 2.5, 3.5], null="*"),
        fits.Column("n", "I4", array=[77, 88, 99], null="-9"),
    ]
    fits.TableHDU.from_columns(columns).writeto(stream := io.BytesIO())
    content = stream.getvalue().replace(b"  2.50  88  3.50  99", b"        -9*         ")
    np.testing.assert_array_equal(read_table(write(content)), [[1.25, 77], *[[np.nan] * 2] * 2])


def test_a_bad_number_in_a_votable_does_not_vanish_in_silence(write):
    with pytest.warns(Warning, match="38,3"):
        read_table(write(written(sample(), "votable").replace(b"38.3", b"38,3")))


def test_a_numeric_null_of_ipac_is_nan_with_given_names_too(write):
    header = "|     z|    mu|\n|double|double|\n|      |   mag|\n|  null|  -999|\n"
    path = write(header + "    0.1 -999.0\n")
    for names in None, ["z", "mu"]:
        np.testing.assert_array_equal(read_table(path, names=names), [[0.1, np.nan]])


def test_a_cell_of_ipac_that_reaches_under_a_bar_is_not_clipped(write):
    with pytest.raises(ValueError, match="line 4 has a cell outside"):
        read_table(write("|   z|  mu|\n|real|real|\n  0.1 38.3\n -0.25-39.95\n"))


def several_votables():
    document = votable.from_table(Table({"x": [1.0]}), "first")
    document.resources[0].tables.append(votable.from_table(sample(), "second").get_first_table())
    document.to_xml(stream := io.BytesIO(), tabledata_format="binary2")
    return stream.getvalue()


@pytest.mark.parametrize(
    ("make", "number"),
    [(lambda: extensions(first=Table({"x": [1.0]}), second=sample()), 2), (several_votables, 1)],
)
def test_one_of_several_tables_is_chosen_by_name_or_number(make, number, write):
    path = write(make())
    for choice in None, "third", 7:
        with pytest.raises(ValueError, match=r"(?i)'first'.*'second'.*table="):
            read_table(path, table=choice)
    for choice in "Second", number, str(number):
        assert_is_sample(read_table(path, table=choice))


@pytest.mark.filterwarnings("ignore:File may have been truncated")
@pytest.mark.parametrize("form", ["fits", "votable"])
def test_a_cut_file_is_refused(form, write):
    content = written(sample(), form)
    last = len(content) - (2880 - 50 if form == "fits" else 5)
    for end in range(20, last, last // 23):
        with pytest.raises(ValueError):
            read_table(write(content[:end]))


def test_a_cut_in_a_later_extension_or_in_the_last_row_is_refused(write):
    with pytest.raises(ValueError, match="truncated"):
        read_table(write(extensions(first=sample(), second=sample())[: 3 * 2880 + 400]))
    content = written(Table({"z": [0.125, 0.375, 0.625], "n": [100, 200, 300]}), "ascii.mrt")
    assert read_table(write(content.rstrip()))["n"][2] == 300
    with pytest.raises(ValueError, match="truncated"):
        read_table(write(content.rstrip()[:-1]))


def test_a_votable_that_does_not_hold_all_its_rows_says_so(write):
    text = written(sample(), "votable").decode()
    overflow = '</TABLE><INFO name="QUERY_STATUS" value="OVERFLOW"/>'
    with pytest.warns(UserWarning, match="limit on rows"):
        read_table(write(text.replace("</TABLE>", overflow)))
    start, end = text.index("<TABLEDATA>"), text.index("</DATA>")
    with pytest.raises(ValueError, match="links are not followed"):
        read_table(write(text[:start] + '<FITS><STREAM href="rows.fits"/></FITS>' + text[end:]))


@pytest.mark.parametrize("separator", "\t;|")
def test_viziers_separated_values_need_no_names_and_no_astropy(separator, saved_as, write, without):
    without("astropy")
    text = VIZIER.format("sne", 39.9).replace("\t", separator)
    table = read_table(write(saved_as(text)))
    assert list(table) == ["Name", "3.6", "mu"] and table["name"].tolist() == ["SN 1a", "b"]
    np.testing.assert_array_equal(table[["3.6", "mu"]], [[0.1, 38.3], [np.nan, 39.9]])
    assert table.attrs["units"] == {"3.6": "mJy", "mu": "mag"}


def test_several_tables_from_vizier_need_a_choice(write):
    path = write(VIZIER.format("near", 1.5) + VIZIER.format("far", 2.5))
    with pytest.raises(ValueError, match=r"'J/X/1/near'.*'J/X/1/far'.*table="):
        read_table(path)
    assert read_table(path, table="J/X/1/far")["mu"].tolist() == [38.3, 2.5]


def test_the_awkward_file_from_vizier_has_its_names(shared_data):
    table = read_table(shared_data / "awkward_files" / "vizier.tsv")
    expected = {"Name": ["a", "b", "c"], "z": [0.1, 0.2, 0.5], "mu": [38.3, 39.9, 42.3]}
    assert table.to_dict("list") == expected


def test_a_readme_of_the_cds_describes_the_files_beside_it(write, tmp_path):
    path = write(README)
    (tmp_path / "far1.dat.gz").write_bytes(gzip.compress(b"0.5042.30\n0.7599.90\n"))
    np.testing.assert_array_equal(read_table(path, table="far1.dat"), [[0.5, 42.3], [0.75, np.nan]])
    with pytest.raises(ValueError, match=r"'near.dat'.*'far1.dat'.*table="):
        read_table(path)
    with pytest.raises(ValueError, match="not beside it"):
        read_table(path, table="near.dat")


@pytest.mark.parametrize("form", ["fits", *TEXT[:-1]])
def test_a_missing_astropy_is_named_with_its_command(form, write, without):
    path = write(written(sample(), form))
    without("astropy")
    with pytest.raises(ImportError, match=r'pip install "\.\[astropy\]"'):
        read_table(path)


def test_what_plain_text_can_say_needs_no_astropy(write, without):
    source = Table(columns := {"name": ["a", "b"], "z": [0.1, 0.2], "mu": [38.3, 39.9]})
    files = {form: written(source, f"ascii.{form}") for form in ("ecsv", "ipac", "rdb")}
    matrix = written(Table(MATRIX), "ascii.ecsv")
    without("astropy")
    for form, content in files.items():
        table = read_table(write(content), names=None if form == "ecsv" else list(columns))
        assert table.to_dict("list") == columns
    assert np.array_equal(read_covariance(write(matrix)), MATRIX)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("|x| |y|\n1 2\n", ["|x|", "|y|"]),
        ("| z | mu |\n\nx y\n1 2\n", ["x", "y"]),
        ("Counts by side\nN\tS\n1\t2\n", ["N", "S"]),
        ("| z | mu |\n| 1 | 2 |\n", ["z", "mu"]),
        ("# Column 1: z\nResults\n-------\nz mu\n1 2\n", ["z", "mu"]),
        ('"z","mu"\n"---","---"\n"1","2"\n', ["z", "mu"]),
        ("Two runs of ours\nz   mu\n--- ---\n1   2\n", ["z", "mu"]),
    ],
)
def test_plain_text_that_resembles_another_format_stays_plain(text, names, write, without):
    without("astropy")
    assert read_table(write(text)).to_dict("list") == {names[0]: [1], names[1]: [2]}


def listed(**values):
    i, j = np.triu_indices(4)
    return Table({"i": i + 1, "j": j + 1} | {name: m[i, j] for name, m in values.items()})


COVARIANCES = {
    "image": lambda: extensions(any=MATRIX),
    "flat image": lambda: extensions(any=MATRIX.ravel()),
    "beside the data": lambda: extensions(data=sample(), covmat=MATRIX),
    "vector column": lambda: extensions(any=Table({"ell": [1, 2, 3, 4], "row": MATRIX})),
    "one cell": lambda: extensions(any=Table({"matrix": MATRIX[None]})),
    "one column": lambda: extensions(any=Table({"value": MATRIX.ravel()})),
    "a column each": lambda: extensions(any=Table(MATRIX)),
    "list": lambda: extensions(any=listed(value=MATRIX)),
    "VOTable": lambda: written(Table(MATRIX), "votable"),
    "ECSV of vectors": lambda: written(Table({"row": MATRIX}), "ascii.ecsv"),
    "MRT list": lambda: written(listed(value=MATRIX), "ascii.mrt"),
    "IPAC": lambda: written(Table(MATRIX), "ascii.ipac"),
}


@pytest.mark.parametrize("form", COVARIANCES)
def test_a_covariance_in_an_image_or_a_table_is_native_float64(form, write):
    read = read_covariance(write(gzip.compress(COVARIANCES[form]())))
    assert np.array_equal(read, MATRIX) and read.dtype == np.float64 and read.flags.writeable


@pytest.mark.parametrize(
    ("make", "message", "options"),
    [
        (lambda: extensions(cov=2 * MATRIX, total=MATRIX), "'COV'.*array=", {"array": "total"}),
        (lambda: extensions(data=sample(), m=MATRIX), "'DATA'.*'M'.*array=", {"array": 2}),
        (lambda: extensions(c=MATRIX[np.tril_indices(4)]), "packed=", {"packed": "lower"}),
        (lambda: extensions(c=np.triu(MATRIX)), 'Cholesky.*packed="upper"', {"packed": "upper"}),
        (lambda: extensions(invcov=np.linalg.inv(MATRIX)), "inverse=True", {"inverse": True}),
        (lambda: extensions(c=Table({"ICOV": MATRIX})), "inverse=False", {"inverse": False}),
        (
            lambda: extensions(c=Table({"stat": np.eye(4), "sys": MATRIX - np.eye(4)})),
            "'stat'.*'sys'.*columns=",
            {"columns": ["STAT", "sys"]},
        ),
        (
            lambda: extensions(c=listed(stat=np.eye(4), total=MATRIX)),
            "'stat'.*'total'.*columns=",
            {"columns": "total"},
        ),
    ],
)
def test_a_doubtful_fits_covariance_is_refused_with_the_option_that_settles_it(
    make, message, options, write
):
    path = write(make())
    with pytest.raises(ValueError, match=message):
        read_covariance(path)
    np.testing.assert_allclose(read_covariance(path, **options), MATRIX, atol=1e-14)
