"""Triangles, lists of entries, Fortran records and inverses."""

import gzip
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import FortranFile

from moped_jax.readers import read_covariance, read_table

SIDES = {"lower": np.tril_indices, "upper": np.triu_indices}


def covariance(size):
    random = np.random.default_rng(size)
    root = random.normal(size=(size, size + 2)) * 10.0 ** random.integers(-4, 4, (size, 1))
    return root @ root.T


def text(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def ragged(matrix, side):
    return [row[: i + 1] if side == "lower" else row[i:] for i, row in enumerate(matrix)]


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("separator", " \t,;")
def test_ragged_rows_show_their_own_triangle(side, separator, saved_as, write):
    for size in 3, 4, 8:
        matrix = covariance(size)
        for head in "", f"{size}\n":
            path = write(saved_as(head + text(ragged(matrix, side), separator)))
            assert np.array_equal(read_covariance(path), matrix)


@pytest.mark.parametrize("first", [1, 3, 4, 50_000])
def test_a_whole_first_variance_is_not_taken_for_the_size(first, write):
    matrix = np.full((5, 5), 0.25) + np.diag([first - 0.25, 1, 2, 3, 4])
    assert np.array_equal(read_covariance(write(text(ragged(matrix, "lower")))), matrix)
    column = text(matrix[np.triu_indices(5)][:, None])
    assert np.array_equal(read_covariance(write(column), packed="upper"), matrix)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("labels", [None, list("abcd")])
def test_a_triangle_with_labels_and_blank_cells_is_mirrored(side, labels, write):
    matrix, half = covariance(4), np.full((4, 4), np.nan)
    half[SIDES[side](4)] = matrix[SIDES[side](4)]
    path = write(pd.DataFrame(half, labels, labels).to_csv())
    assert np.array_equal(read_covariance(path), matrix)


PACKED = {
    "size, then a column": lambda size, values: text([[size], *values[:, None]]),
    "a column": lambda size, values: text(values[:, None]),
    "a row": lambda size, values: text([values], ","),
    "all on one line": lambda size, values: text([[size, *values]]),
    "five a line": lambda size, values: text(np.split(values, range(5, len(values), 5))),
    "npy": lambda size, values: npy(values),
    "Fortran": lambda size, values: fortran([values]),
}


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("form", PACKED)
def test_a_packed_triangle_is_read_once_its_side_is_given(form, side, write):
    for size in 3, 4, 8, 14:  # 36 values would also fill a square
        matrix = covariance(size)
        path = write(PACKED[form](size, matrix[SIDES[side](size)]))
        with pytest.raises(ValueError, match='packed="upper" or packed="lower"'):
            read_covariance(path)
        assert np.array_equal(read_covariance(path, packed=side), matrix)


def cosmolike(gaussian, other, keep):
    pairs = [(i, j) for i, j in np.ndindex(gaussian.shape) if keep(i, j)]
    return text([i, j, 2.5 * i, 2.5 * j, 0, 1, 0, 1, gaussian[i, j], other[i, j]] for i, j in pairs)


@pytest.mark.parametrize("keep", [lambda i, j: i <= j, lambda i, j: i // 2 <= j // 2])
def test_the_two_parts_of_cosmolikes_list_are_added(keep, saved_as, write):
    gaussian, other = np.diag([1.0, 2, 3, 4]), covariance(4)
    path = write(saved_as(cosmolike(gaussian, other, keep)))
    assert np.array_equal(read_covariance(path), gaussian + other)
    assert np.array_equal(read_covariance(path, columns=8), gaussian)


def test_any_other_list_with_several_values_needs_its_columns(write):
    path = write("i j stat sys\n1 1 2.0 0.5\n1 2 0.0 0.25\n2 2 3.0 0.5\n")
    with pytest.raises(ValueError, match=r"2 \('stat'\), 3 \('sys'\).*columns="):
        read_covariance(path)
    for columns in [2, 3], ["stat", "SYS"]:
        assert read_covariance(path, columns=columns).tolist() == [[2.5, 0.25], [0.25, 3.5]]


def test_the_awkward_files_hold_one_matrix(shared_data):
    folder = shared_data / "awkward_files"
    expected = np.full((6, 6), 0.002)
    np.fill_diagonal(expected, [0.075441, 0.013449, 0.062516, 0.020225, 0.076529, 0.045264])
    for name, packed in ("cosmolike", None), ("lower", None), ("packed", "upper"):
        np.testing.assert_allclose(read_covariance(folder / f"{name}.cov", packed=packed), expected)
    with pytest.raises(ValueError, match="correlation beyond one"):
        read_covariance(folder / "packed.cov", packed="lower")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("4 1 0\n3 1\n2\n", {"packed": "lower"}, 'Pass packed="upper"'),
        ("4 0 0\n1 3 0\n1 1 2\n", {"packed": "upper"}, 'Pass packed="lower"'),
        ("4.5 0 0\n1.5 3 0\n1 1 2\n", {}, 'Cholesky factor, pass packed="lower"'),
        ("4.5 1\n3\n", {}, "packed="),
        ("4.5 1 0 0\n3 1 0\n2 1\n", {}, "truncated"),
        ("3\n4.5\n1\n3\n", {"packed": "lower"}, "triangle of the stated size 3"),
        ("6\n4.5\n1\n3\n1\n2\n", {"packed": "lower"}, "triangle of the stated size 6"),
        (npy(np.ones((3, 2))), {"packed": "lower"}, "do not make a triangle"),
        ("4.5\n1 nan\n1 1 2\n", {}, "NaN"),
        ("4 1\n1 3\n", {"packed": "U"}, "`packed` must be"),
        ("4 1\n1 3\n", {"columns": 2}, "`columns` is for rows"),
        ("0 0 1 2\n", {"columns": [2, 2]}, "different columns"),
        ("0 0 1 2\n", {"columns": 4}, "4 matches none"),
        ("4 1\n1 3\n", {"array": "cov"}, "Leave out `array`"),
        ("1 2\n2 1\n", {"inverse": True}, "not positive definite"),
        ("0.5 -0.5\n-0.5 0.5\n", {"inverse": True}, "offset .* has been marginalised"),
    ],
    ids=lambda value: "npy" if isinstance(value, bytes) else None,
)
def test_options_that_the_file_contradicts_are_refused(content, options, message, write):
    with pytest.raises(ValueError, match=message):
        read_covariance(write(content), **options)


def fortran(records, order="<", marker="u4"):
    with tempfile.TemporaryDirectory() as folder:
        with FortranFile(path := Path(folder, "records"), "w", order + marker) as file:
            for record in records:
                parts = record if isinstance(record, tuple) else (record,)
                file.write_record(*(np.asarray(p, p.dtype.newbyteorder(order)) for p in parts))
        return path.read_bytes()


RECORDS = {
    "one record": lambda m: [m],
    "lower half": lambda m: [np.tril(m)],
    "upper half": lambda m: [np.triu(m)],
    "size, then the matrix": lambda m: [np.int32(len(m)), m],
    "shape, then the matrix": lambda m: [np.int32(m.shape), m],
    "size in the record": lambda m: [(np.int32(len(m)), m)],
    "a record a row": list,
    "ragged rows": lambda m: [np.int64(len(m)), *ragged(m, "lower")],
}


@pytest.mark.parametrize("form", RECORDS)
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_fortran_records_are_read_in_any_order_and_precision(form, order, precision, write):
    for size, marker in (3, "u4"), (6, "u4"), (5, "u8"):
        for matrix in covariance(size).astype(precision), np.eye(size, dtype=precision):
            content = fortran(RECORDS[form](matrix), order, marker)
            read = read_covariance(write(gzip.compress(content)))
            assert np.array_equal(read, matrix) and read.dtype == np.float64


def test_several_records_need_a_choice_and_a_cut_one_is_refused(write):
    content = fortran([np.eye(3), covariance(3)])
    with pytest.raises(ValueError, match=r"several records: 0, 1.*array="):
        read_covariance(write(content))
    assert np.array_equal(read_covariance(write(content), array=1), covariance(3))
    with pytest.raises(ValueError, match=r"Fortran records.*read_covariance"):
        read_table(write(content))
    for end in range(5, 80):
        with pytest.raises(ValueError):
            read_covariance(write(content[:end]))


def test_plancks_record_is_its_lower_triangle_mirrored(shared_data):
    path = shared_data / "planck_plik_lite" / "c_matrix_plik_v22.dat"
    lower = np.fromfile(path, "<f8", 613**2, offset=4).reshape(613, 613)
    assert np.array_equal(read_covariance(path), lower + np.tril(lower, -1).T)


@pytest.mark.parametrize(
    ("name", "comment"),
    [("a.txt", "# Inverse covariance"), ("a.txt", "# C^-1"), ("bao_invcov.txt", ""), ("icov", "")],
)
def test_words_that_suggest_an_inverse_get_a_warning_until_it_is_settled(name, comment, tmp_path):
    (path := tmp_path / name).write_text(comment + "\n2 1\n1 1\n")
    with pytest.warns(UserWarning, match="inverse=True"):
        assert read_covariance(path).tolist() == [[2, 1], [1, 1]]
    with warnings.catch_warnings(action="error"):
        assert read_covariance(path, inverse=False).tolist() == [[2, 1], [1, 1]]
        np.testing.assert_allclose(read_covariance(path, inverse=True), [[1, -1], [-1, 2]])


@pytest.mark.parametrize("comment", ["double precision", "precision = 8", "invariant mass"])
def test_other_words_get_no_warning(comment, write):
    with warnings.catch_warnings(action="error"):
        assert read_covariance(write(f"# {comment}\n2 1\n1 1\n")).shape == (2, 2)
