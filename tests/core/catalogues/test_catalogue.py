import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable, Table

import moped_jax as mj
from moped_jax.core.catalogues.objects import Treatment, arrays_of
from tests.catalogues import LINE, catalogue_of, curves

TABLE = {
    "name": np.array(["b", "a", "b", "c", "a", "b"]),
    "t": np.arange(6.0),
    "band": np.array([0, 1, 0, 1, 1, 0]),
    "note": np.array(list("uvwxyz")),
    "y": np.arange(10.0, 16),
    "e": np.full(6, 0.5),
}
FORMS = {
    "dict": lambda table: table,
    "frame": pd.DataFrame,
    "nullable frame": lambda table: pd.DataFrame(table).convert_dtypes(),
    "shuffled index": lambda table: pd.DataFrame(table, index=[5, 3, 1, 0, 2, 4]),
    "astropy": Table,
    "masked astropy": lambda table: Table(table, masked=True),
    "records": lambda table: pd.DataFrame(table).to_records(index=False),
    "fits": lambda table: Table(
        {
            k: x.astype("S1" if x.dtype.kind == "U" else x.dtype.newbyteorder(">"))
            for k, x in table.items()
        }
    ),
}


def arrays(catalogue, width=3):
    (contents, *_) = catalogue._readings()
    return arrays_of(contents, np.arange(len(catalogue)), Treatment(width, True))


@pytest.mark.parametrize("form", FORMS)
def test_a_long_table_gives_its_objects_in_their_first_order(form):
    catalogue = mj.Catalogue.from_table(FORMS[form](TABLE), by="name", data="y", sigma="e")
    assert list(catalogue.index) == ["b", "a", "c"] and catalogue.index.name == "name"
    assert (
        repr(catalogue)
        == "Catalogue of 3 objects of 1 to 3 points, with the covariates ['t', 'band']"
    )
    own = arrays(catalogue)
    assert own["data"][own["mask"]].tolist() == [10, 12, 15, 11, 14, 13]
    assert own["covariates"][0][own["mask"]].tolist() == [0, 2, 5, 1, 4, 3]


def test_several_columns_may_name_an_object():
    catalogue = mj.Catalogue.from_table(TABLE, by=["name", "band"], data=2 * TABLE["y"])
    assert list(catalogue.index) == [("b", 0), ("a", 1), ("c", 1)]


@pytest.mark.parametrize("column", ["y", "e"])
def test_a_masked_line_is_left_out(column):
    for table in Table(TABLE, masked=True), pd.DataFrame(TABLE).convert_dtypes():
        if isinstance(table, Table):
            table[column].mask[2] = True
        else:
            table.loc[2, column] = pd.NA
        own = arrays(mj.Catalogue.from_table(table, by="name", data="y", sigma="e"))
        assert own["data"][own["mask"]].tolist() == [10, 15, 11, 14, 13]


def test_the_errors_must_be_in_the_unit_of_the_data():
    table = QTable(TABLE | {"y": TABLE["y"] * u.km, "e": TABLE["e"] * u.m})
    with pytest.raises(ValueError, match="`data` is in 'km', but the noise's `sigma` is in 'm'"):
        mj.Catalogue.from_table(table, by="name", data="y", sigma="e")


def changed(column, value):
    values = TABLE[column].astype(object if value is None else float)
    values[3] = value
    return mj.Catalogue.from_table(TABLE | {column: values}, by="name", data="y", sigma="e")


ONES = np.ones((4, 3))
REFUSED = {
    "NaN or infinite values in object 'c'.*mask them": lambda: changed("y", np.nan),
    "`sigma` is infinite in object 'c'.*mask them": lambda: changed("e", np.inf),
    "names no object in 1 line": lambda: changed("name", None),
    "`by` is 'id', but the table's columns": lambda: mj.Catalogue.from_table(
        TABLE, by="id", data="y"
    ),
    "must hold real numbers": lambda: mj.Catalogue.from_table(TABLE, by="name", data="note"),
    "use `read_table`": lambda: mj.Catalogue.from_table("a.csv", by="name", data="y"),
    "needs axes for the objects": lambda: mj.Catalogue(np.ones(3)),
    "not a dict": lambda: mj.Catalogue({"a": ONES}),
    "a label for each of the 4": lambda: mj.Catalogue(ONES, index="ab"),
    r"`sigma` has shape \(4, 2\)": lambda: mj.Catalogue(ONES, mj.DiagonalNoise(sigma=ONES[:, :2])),
    "describes 2 points": lambda: mj.Catalogue(ONES, mj.DenseNoise(np.eye(2))),
    "an entry for each of the 4": lambda: mj.Catalogue(ONES, [mj.DenseNoise(np.eye(3))] * 3),
    "`sigma` must have as many points": lambda: catalogue_of(
        *curves([2, 3])[:2], curves([3, 2])[2]
    ),
    r"`covariates\['t'\]` must have as many": lambda: catalogue_of(
        curves([3, 2])[0], *curves([2, 3])[1:]
    ),
    "no covariate 't'. It has .'z'.": lambda: compare(mj.Catalogue(ONES, NOISE, {"z": ONES})),
    "only if the data are a Catalogue that has some": lambda: compare(ONES[0], NOISE),
    "needs a `noise`": lambda: compare(mj.Catalogue(ONES, None, {"t": ONES})),
    "holds its own noise": lambda: compare(mj.Catalogue(ONES, NOISE), NOISE),
    "must be 'auto' or 'none'": lambda: compare(mj.Catalogue(ONES, NOISE), compression="moped"),
    "need a Catalogue": lambda: compare(ONES, NOISE, checkpoint="folder"),
    "No object of the catalogue": lambda: compare(mj.Catalogue(np.ma.masked_all((2, 3)), NOISE)),
}
NOISE = mj.DiagonalNoise(sigma=ONES[0])


def compare(*arguments, **settings):
    return mj.compare(LINE, *arguments, key=jax.random.key(0), **settings)


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_gets_an_error_that_names_its_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


def test_noise_that_only_a_catalogue_could_use_is_refused_for_one_data_set():
    sigma, image = ONES.copy(), mj.Model(lambda p: ONES, {})
    sigma[1, 1] = 0
    with pytest.raises(ValueError, match="`sigma` must be positive, but is 0 at index 4"):
        mj.compare(image, ONES, mj.DiagonalNoise(sigma=sigma), key=jax.random.key(0))
    with pytest.raises(ValueError, match="a matrix for each row"):
        mj.moped(image, mj.DenseNoise([np.eye(12)] * 2))


def test_a_mapped_file_is_not_copied(tmp_path):
    np.save(tmp_path / "ones.npy", np.ones((50, 20, 3)))
    mapped = np.load(tmp_path / "ones.npy", mmap_mode="r")
    (own, *_) = mj.Catalogue(mapped, mj.DiagonalNoise(sigma=mapped), {"t": mapped})._readings()
    for column in own.data, own.sigma, own.covariates["t"]:
        assert np.shares_memory(column.values, mapped)
