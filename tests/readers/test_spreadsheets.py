import gzip
import io

import numpy as np
import openpyxl
import pytest

from moped_jax.readers import read_covariance, read_table

ROWS = [["name", "z", "n"], ['SN "1", a', 0.125, 3], ["b", None, 4], ["c", 1.234, -5]]


def workbook(**sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize(
    "rows", [ROWS, [["Our distances"], [], *ROWS, []], [[], *([None, *row] for row in ROWS)]]
)
def test_a_sheet_gives_its_table_wherever_it_starts(rows, decimal, write):
    table = read_table(write(gzip.compress(workbook(data=rows))), decimal=decimal)
    assert list(table) == ROWS[0] and table["name"].tolist() == ['SN "1", a', "b", "c"]
    np.testing.assert_array_equal(table[["z", "n"]], [[0.125, 3], [np.nan, 4], [1.234, -5]])


def test_several_sheets_need_a_choice(write):
    path = write(workbook(data=ROWS, noise=[[None, "a", "b"], ["a", 4, 0.5], ["b", 0.5, 2]]))
    with pytest.raises(ValueError, match=r"'data'.*'noise'.*table="):
        read_table(path)
    with pytest.raises(ValueError, match=r"'data'.*'noise'.*array="):
        read_covariance(path)
    assert len(read_table(path, table="Data")) == 3
    assert read_covariance(path, array="noise").tolist() == [[4, 0.5], [0.5, 2]]


def test_a_sheet_of_notes_needs_no_choice(write):
    assert len(read_table(write(workbook(notes=[["Read me first"]], data=ROWS)))) == 3


def test_a_triangle_with_blank_cells_is_mirrored(write):
    path = write(workbook(noise=[[4, 1, 0.5], [None, 3, 0.25], [None, None, 2]]))
    assert read_covariance(path).tolist() == [[4, 1, 0.5], [1, 3, 0.25], [0.5, 0.25, 2]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["d", "=B2*2", 1], "cell B5 holds a formula"),
        (["d", "#DIV/0!", 1], "'#DIV/0!' on line 5"),
        (["Total", 1.359, 2], "line 5, 'Total'"),
    ],
)
def test_a_cell_that_is_no_datum_is_refused_with_its_place(row, message, write):
    with pytest.raises(ValueError, match=message):
        read_table(write(workbook(data=[*ROWS, row])))


def test_a_cut_workbook_is_refused(write):
    content = workbook(data=ROWS)
    for end in range(10, len(content), 300):
        with pytest.raises(ValueError, match="truncated"):
            read_table(write(content[:end]))


def test_a_missing_openpyxl_is_named_with_its_command(write, without):
    path = write(workbook(data=ROWS))
    without("openpyxl")
    with pytest.raises(ImportError, match=r'pip install "\.\[xlsx\]"'):
        read_table(path)
