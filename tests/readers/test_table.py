import numpy as np
import pandas as pd
import pytest

from moped_jax.readers import read_table


def snana(frame):
    rows = frame.to_csv(sep=" ", index=False).splitlines(keepends=True)
    return f"NVAR: {frame.shape[1]}\nVARNAMES: " + "SN: ".join(rows) + "END:\n"


FORMATS = {
    "whitespace": lambda frame: frame.to_csv(sep=" ", index=False),
    "CSV": lambda frame: frame.to_csv(index=False),
    "CSV, all quoted": lambda frame: frame.to_csv(index=False, quoting=1),
    "TSV": lambda frame: frame.to_csv(sep="\t", index=False),
    "behind #": lambda frame: "# " + frame.to_csv(sep=" ", index=False),
    "CSV behind #": lambda frame: "#" + frame.to_csv(index=False),
    "semicolons": lambda frame: frame.to_csv(sep=";", decimal=",", index=False),
    "spaces, decimal commas": lambda frame: frame.to_csv(sep=" ", decimal=",", index=False),
    "SNANA": snana,
}


def random_frame(seed):
    random = np.random.default_rng(seed)
    rows = random.integers(1, 9)
    columns = {
        "name": [f"SN {row}x" for row in range(rows)],
        "count": random.integers(-99, 99, rows),
        "zHD": random.random(rows),
        "flux": random.normal(size=rows) * 10.0 ** random.integers(-30, 30, rows),
    }
    return pd.DataFrame(columns)[random.permutation(list(columns))[: random.integers(2, 5)]]


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_round_trips_exactly_however_it_is_saved(form, saved_as, write):
    for seed in range(8):
        frame = random_frame(seed)
        table = read_table(write(saved_as(FORMATS[form](frame))))
        pd.testing.assert_frame_equal(pd.DataFrame(table), frame, check_exact=True)


@pytest.mark.parametrize(
    "text",
    [
        "z, mu\n1, 2.5\n3, 4.5\n",
        "z,mu,\n1,2.5,\n,,\n3,4.5,\n",
        "Title,\nz,mu\n1,2.5\n3,4.5\n",
        "sep=;\nz;mu\n1;2,5\n3;4,5\n",
        "z|mu\n1|2.5\n3|4.5\n",
        "z\tmu\n1\t\t2.5\n3\t4.5\n",
        "z mu\n1\t2.5\n3\t4.5\n",
        "Two words\n\nz mu\n1 2.5\n3 4.5\n",
        "# two words\n# z mu\n1 2.5\n# 9 9\n3 4.5  # checked\n",
        "# z mu\n# in the usual units\n1 2.5\n3 4.5\n",
        "# Columns: z mu\n1 2.5\n3 4.5\n",
        "# z, mu\n1 2.5\n3 4.5\n",
        "# z mu\n1,2.5\n3,4.5\n",
        "# [z] [mu]\n1 2.5\n3 4.5\n",
    ],
)
def test_untidy_layouts_give_the_clean_table(text, write):
    assert read_table(write(text)).to_dict("list") == {"z": [1, 3], "mu": [2.5, 4.5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("z,mu\n", "no rows of numbers"),
        ("1 2\n3 4\n", r"no header .* line 1.*names="),
        ("a b c\n1 2\n3 4 5\n6 7 8\n", "line 2 has 2 cell"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 has 2 cell"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cell"),
        ("# z mu (mag) error\n1 2 3\n", "line 1 has 4 name"),
        ("z mu\n- mag\n1 2\n", "lines 1 and 2 could each be the header"),
        ("z mu\n1 2\nz mu\n3 4\n", "line 3 has text"),
        ("z,mu\n-,-\n1,2\n", "line 2 has text"),
        ("name,x\na,1\nb,2\nTotal,3\n", "line 4, 'Total'"),
        ("z z\n1 2\n", "repeats 'z'"),
        ("z mu\n1 2.5\n2 3.O\n3 4.5\n", "'3.O' on line 3"),
        ("z,mu\n0.5,1\n#DIV/0!,2\n", "'#DIV/0!' on line 3"),
        ("a;b\n1;1,234\n", "'1,234' on line 2 may mark decimals or thousands"),
        ("a;b\n0,5;1.234\n", "decimal comma, but '1.234' on line 2"),
        ("x\n1,5\n2,5\n", 'decimal=","'),
        ('a,b\n1,2\n3,"four\n5,6\n', "line 3 leaves a quote open"),
        ("VARNAMES: CID z\nSN: a 1\nb 2\n", "line 3 follows VARNAMES"),
        ("x\n1.0e-03\n2.0e-03\n3.0e-03\n4.0e-0", "line 5 .* truncated"),
        ("name z\nRé 1\n".encode("cp1252"), "line 2 .* UTF-8"),
        (b"PK\x03\x04\x14\0\0", "binary"),
    ],
)
def test_a_damaged_or_ambiguous_table_is_refused_with_its_line(text, message, write):
    path = write(text)
    with pytest.raises(ValueError, match=message) as error:
        read_table(path)
    assert str(error.value).startswith(str(path))


def test_a_comma_before_three_digits_is_settled_by_the_file_or_the_option(write):
    assert read_table(write("a;b\n0,5;1,234\n"))["b"][0] == 1.234
    assert read_table(write("a;b\n1;1,234\n"), decimal=",")["b"][0] == 1.234
    assert read_table(write("a;b\n1;1,234\n"), decimal=".")["b"][0] == 1234
    assert read_table(write("a;b\n0,5;1.234\n"), decimal=",")["b"][0] == 1234


def test_missing_cells_are_nan_and_keep_their_rows(write):
    table = read_table(write("a,b,c\nNA,,\n#N/A,2,3\n4,,6\n7,8,\n"))
    expected = [[np.nan] * 3, [np.nan, 2, 3], [4, np.nan, 6], [7, 8, np.nan]]
    np.testing.assert_array_equal(table.to_numpy(), expected)


def test_the_case_of_a_missing_mark_matters_only_where_it_could_be_a_word(write):
    table = read_table(write("n line flux\n1 Na 0.5\n2 Na NONE\n3 Na 1.5\n4 Na Null\n"))
    assert table["line"].tolist() == ["Na"] * 4
    np.testing.assert_array_equal(table["flux"], [0.5, np.nan, 1.5, np.nan])


def test_look_up_finds_an_accent_however_it_is_stored(write):
    assert read_table(write("z dure\u0301e\n1 2\n"))["dur\xe9e"][0] == 2


def test_identifiers_keep_their_spelling(write):
    table = read_table(write(f"a b c z\n007 2011fe {2**64} 1\n12 1234 5 2\n13 5678 6 3\n"))
    assert table.iloc[0].tolist() == ["007", "2011fe", str(2**64), 1]


@pytest.mark.parametrize("header", ["", "a b\n", "# one two three\n"])
def test_given_names_supply_or_replace_the_header(header, write):
    table = read_table(write(header + "1 2\n3 4\n"), names=["z", "mu"])
    assert table.to_dict("list") == {"z": [1, 3], "mu": [2, 4]}


def test_look_up_ignores_case_only_where_one_column_matches(write):
    table = read_table(write("zHD mB MB\n1 2 3\n4 5 6\n"))
    assert table[table["ZHD"] > 2][["zhd", "MB"]].to_dict("list") == {"zHD": [4], "MB": [6]}
    with pytest.raises(KeyError, match=r"any of the columns \['mB', 'MB'\]"):
        table["mb"]
    with pytest.raises(KeyError, match=r"no column 'mu'.*\['zHD', 'mB', 'MB'\]"):
        table["mu"]


def test_union3_drops_the_last_name_that_has_no_column(shared_data):
    table = read_table(shared_data / "union3" / "lcparam_full.txt")
    assert table.shape == (22, 18)
    assert table[["name", "zcmb", "mb"]].iloc[0].tolist() == ["bin00", 0.05, 36.630361]


def test_desi_names_come_from_their_brackets(shared_data):
    table = read_table(next(shared_data.glob("desi_dr2_bao/*mean.txt")))
    assert len(table) == 13
    assert table.iloc[0].to_dict() == {
        "z": 0.295,
        "value at z": 7.94167639,
        "quantity": "DV_over_rs",
    }


def test_plain_reference_tables_agree_with_pandas(shared_data):
    for path in [*shared_data.glob("cases/*.csv"), *shared_data.glob("pantheon_plus/*.dat")]:
        separator = "," if path.suffix == ".csv" else " "
        expected = pd.read_csv(path, sep=separator, float_precision="round_trip")
        pd.testing.assert_frame_equal(pd.DataFrame(read_table(path)), expected, check_exact=True)
