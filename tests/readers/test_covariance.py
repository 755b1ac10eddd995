import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

from moped_jax.readers import files, raw_matrix, read_covariance


def square(matrix, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in matrix.tolist())


def triples(matrix, base, keep):
    entries = np.ndenumerate(matrix)
    return "".join(f"{i + base} {j + base} {value}\n" for (i, j), value in entries if keep(i, j))


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


def labelled(matrix):
    names = [f"bin{index}" for index in range(len(matrix))]
    return pd.DataFrame(matrix, names, names).to_csv()


TEXT = {
    "square": square,
    "CSV": lambda m: square(m, ", "),
    "TSV": lambda m: square(m, "\t"),
    "semicolons": lambda m: square(m, ";").replace(".", ","),
    "from pandas": lambda m: pd.DataFrame(m).to_csv(),
    "labelled": labelled,
    "size, then rows": lambda m: f"{len(m)}\n" + square(m),
    "size, then a column": lambda m: f"{len(m)}\n" + square(m, "\n"),
    "all on one line": lambda m: f"{len(m)} " + square(m.reshape(1, -1)),
    "triples from 0": lambda m: triples(m, 0, lambda i, j: True),
    "upper triples from 1": lambda m: "i j value\n" + triples(m, 1, lambda i, j: i <= j),
    "size, then lower triples": lambda m: f"{len(m)}\n" + triples(m, 0, lambda i, j: i >= j),
}
BINARY = {
    "npy": lambda m: saved(np.save, m),
    "npy, Fortran order, big end": lambda m: saved(np.save, m.astype(">f8", order="F")),
    "npy, gzip": lambda m: gzip.compress(saved(np.save, m)),
    "npz": lambda m: saved(np.savez, m),
    "npz, compressed": lambda m: saved(np.savez_compressed, covariance=m),
}


def random_covariance(size):
    random = np.random.default_rng(size)
    root = random.normal(size=(size, size)) * 10.0 ** random.integers(-12, 12, (size, 1))
    return root @ root.T


@pytest.mark.parametrize("form", TEXT)
def test_every_text_format_round_trips_exactly_however_it_is_saved(form, saved_as, write):
    for size in range(2, 7):
        matrix = random_covariance(size)
        assert np.array_equal(read_covariance(write(saved_as(TEXT[form](matrix)))), matrix)


@pytest.mark.parametrize("form", BINARY)
def test_every_binary_format_round_trips_to_writable_float64(form, write):
    for size in range(1, 6):
        matrix = random_covariance(size)
        read = read_covariance(write(BINARY[form](matrix)))
        assert np.array_equal(read, matrix) and read.dtype == np.float64 and read.flags.writeable


@pytest.mark.parametrize("form", BINARY)
def test_a_binary_file_cut_anywhere_is_refused(form, write):
    content = BINARY[form](random_covariance(3))
    for end in range(len(content)):
        with pytest.raises(ValueError):
            read_covariance(write(content[:end]))


@pytest.mark.parametrize("digits", [8, 13, 25])
def test_plain_decimals_of_any_length_are_rounded_correctly(digits, write):
    values = np.random.default_rng(0).random((12, 12)) * 10.0 ** min(0, 13 - digits)
    cells = [f"{value:.{digits}f}" for value in (values + values.T).ravel()]
    read = read_covariance(write("\n".join(["12", *cells])))
    assert read.ravel().tolist() == [float(cell) for cell in cells]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5\n", [[0.5]]),
        ("1 0 0\n0 1 0\n0 0 1\n", np.eye(3)),
        ("0 0 4\n1 1 5\n2 2 6\n", np.diag([4, 5, 6])),
        ("1, 1, 1.5\n1, 2, 0.5\n2, 2, 2.5\n", [[1.5, 0.5], [0.5, 2.5]]),
        ("2\n1 1 2\n1 2 2\n2 2 5\n", [[2, 2], [2, 5]]),
        ("3\n1 1 2\n1 2 2\n2 2 5\n", [[1, 1, 2], [1, 2, 2], [2, 2, 5]]),
        (",A,B\na,4,1\nb,1,5\n", [[4, 1], [1, 5]]),
        ("2.0e+00\n4 1 1\n5\n", [[4, 1], [1, 5]]),
        (saved(np.save, [[1, 1, 2], [1, 2, 2], [2, 2, 5]]), [[1, 1, 2], [1, 2, 2], [2, 2, 5]]),
    ],
    ids=lambda value: "npy" if isinstance(value, bytes) else None,
)
def test_lookalike_layouts_are_told_apart(text, expected, write):
    assert np.array_equal(read_covariance(write(text)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no rows of numbers"),
        ("1 1 2\n1 2 2\n2 2 5\n", "triples of size 2 or a matrix of size 3"),
        ("2\n", "no values follow"),
        ("2\n1.5\n0\n0\n", "packed=.*truncated"),
        ("3\n1.5\n0\n0\n", "needs 9 values, but lines 2 to 4 hold 3.*truncated"),
        ("2\n1,5\n0,0\n0,0\n2,5\n", 'decimal=","'),
        ("2\n1.0e-03\n0.0e+00\n0.0e+00\n1.0e-0", "line 5 .* truncated"),
        ("1.5\n0\n0\n1.5\n", "not square"),
        ("1.5 0\n\n0\n", "line 3 has 1 value"),
        ("1.5 0.5\n0 1.5\n", "not symmetric"),
        ("-1 0\n0 1\n", "negative"),
        ("1 0\n# note\n0 nan\n", "line 3 has a missing"),
        (",0.5,0.2\n0.5,1,0\n0.2,0,1\n", "line 1 has a missing"),
        ("1 0\n0 l\n", "'l' on line 2"),
        ("1,234;0\n0;1,234\n", "decimals or thousands"),
        (",a,b\na,1,0\nc,0,1\n", "labels"),
        ("0 0 1\n0 1 0.5\n", "no variance for index 1"),
        ("0 0 1\n1 1 1\n0 1 0.5\n0 1 0.6\n", "lines 3 and 4 give different"),
        ("0 0 1\n1 1 1\n0 1 0.5\n1 0 0.6\n", "not symmetric"),
        ("0 0 1\n1 1 1\n2 2 1\n0 1 0.5\n1 0 0.5\n0 2 0.1\n", "line 6 has no mirror"),
        ("2\n0 0 1\n1 1 1\n2 2 1\n", "line 4 has an index past"),
        (saved(np.save, np.ones(4)), r"shape \(4,\)"),
        (saved(np.save, np.eye(2, dtype=complex)), "real numbers"),
        (saved(np.save, np.eye(2, dtype=object)), "real numbers"),
        (saved(np.save, np.full((2, 2), np.nan)), "NaN"),
    ],
    ids=lambda value: "npy" if isinstance(value, bytes) else None,
)
def test_a_damaged_or_ambiguous_covariance_is_refused_with_its_cause(text, message, write):
    with pytest.raises(ValueError, match=message):
        read_covariance(write(text))


def test_an_archive_of_several_arrays_needs_a_choice(write):
    path = write(saved(np.savez, z=np.ones(2), covariance=np.eye(2)))
    with pytest.raises(ValueError, match=r"\['z', 'covariance'\].*array="):
        read_covariance(path)
    assert np.array_equal(read_covariance(path, array="covariance"), np.eye(2))


def header_alone(size):
    header = {"descr": "<f8", "fortran_order": False, "shape": (size, size)}
    return saved(np.lib.format.write_array_header_1_0, header)


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("covariance.npy", content)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "1000000\n1\n", "limits"),
        (lambda: "15000\n1\n", "truncated"),
        (lambda: "0 0 1\n1e12 1e12 1\n", "limits"),
        (lambda: "0 0 1\n15000 15000 1\n", "no variance"),
        (lambda: header_alone(10**6), "limits"),
        (lambda: header_alone(15_000), "truncated"),
        (lambda: zipped(header_alone(15_000)), "truncated"),
        (lambda: zipped(bytes(2**24)), "limit"),
        (lambda: gzip.compress(bytes(2**24)), "limit"),
        (lambda: bytes(2**24), "limit"),
    ],
)
def test_a_size_that_cannot_be_met_is_refused_before_allocation(make, message, write, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 2**23)
    path = write(make())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_covariance(path)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("pattern", "size", "skip"),
    [("pantheon_plus/*.cov", 1701, 1), ("union3/mag_covmat.txt", 22, 1), ("desi*/*cov.txt", 13, 0)],
)
def test_published_covariances_agree_with_numpy(pattern, size, skip, shared_data):
    path = next(shared_data.glob(pattern))
    assert np.array_equal(read_covariance(path), np.loadtxt(path, skiprows=skip).reshape(size, -1))


@pytest.mark.parametrize("piece", [1, 20, 2**19])
def test_a_matrix_is_the_same_in_whatever_pieces_it_is_parsed(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(raw_matrix, "_PIECE", piece)
    path, matrix = tmp_path / "c.txt", np.eye(4) + 0.25
    matrix[3, 3] = 4 / 3  # too many digits for the quicker parser
    cells = [repr(x) for x in matrix.ravel().tolist()]
    path.write_text("# values\n4\n" + "\n\n".join(cells) + "\n" * 40)
    with monkeypatch.context() as patch:
        patch.delattr(raw_matrix, "to_floats")  # or a fault could hide behind the slow path
        np.testing.assert_array_equal(read_covariance(path), matrix)
    path.write_text("4\n" + "\n".join([*cells[:14], "0.2.5", cells[15]]) + "\n")
    with pytest.raises(ValueError, match="line 16"):
        read_covariance(path)
