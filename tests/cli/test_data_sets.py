import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import moped_jax as mj

MODELS, NORTH, SOUTH, COVARIANCE = (
    f"docs/example/{n}" for n in ("two_telescopes.py", "data.csv", "south.csv", "covariance.txt")
)
TABLES = f"north={NORTH} south={SOUTH}"
NOISE = f"--column magnitude --covariance north={COVARIANCE} --error-column south=error"


def exact_log_evidence():
    """Of the model with an offset."""
    north, south = pd.read_csv(NORTH), pd.read_csv(SOUTH)
    good = (north["quality"] == "good").to_numpy()
    both = pd.concat([north[good], south])
    day, band = both["day"], both["band"]
    spread = np.column_stack([day**0, 0.1 * day, 0.002 * day**2, band == "red", 0.1 * band.isna()])
    noise = linalg.block_diag(np.loadtxt(COVARIANCE)[good][:, good], np.diag(south["error"] ** 2))
    return stats.multivariate_normal(15 * day**0, noise + spread @ spread.T).logpdf(
        both["magnitude"]
    )


def record():
    return json.loads(Path("result.json").read_text())


@pytest.mark.slow
def test_the_manuals_two_data_sets_give_the_closed_form_and_a_result_that_loads(run, manual):
    status, output = run(manual["several"])
    assert status == 0 and "22 of the 24 rows" in output and "9 of the 9 rows" in output
    inputs = record()["inputs"]
    assert (inputs["points"], inputs["data"]) == (31, None)
    own = {"data": SOUTH, "covariance": None, "column": "magnitude", "error_column": "error"}
    assert inputs["data_sets"]["south"] == own | {"points": 9}
    assert record()["models"]["offset"]["log_evidence"] == pytest.approx(exact_log_evidence())
    assert mj.load("result.npz").log_evidence["offset"] == pytest.approx(exact_log_evidence())
    assert "is a saved result" in run(f"compare {MODELS} result.npz")[1]


def test_files_name_their_data_sets_in_any_order_and_a_named_flag_beats_a_bare_one(run):
    pd.read_csv(NORTH).rename(columns={"magnitude": "m=AB"}).to_csv("north.csv", index=False)
    flags = f"--column south=magnitude {NOISE.replace('magnitude', 'm=AB')} --json result.json"
    assert run(f"compare {MODELS} {SOUTH} north.csv {flags}")[0] == 0
    assert record()["models"]["offset"]["log_evidence"] == pytest.approx(exact_log_evidence())


def test_a_file_with_an_equals_sign_in_its_name_is_one_plain_table(run):
    shutil.copy(NORTH, "z=1.csv")
    flags = "--column magnitude --error-column error --json result.json"
    assert run(f"compare docs/example/models.py z=1.csv {flags}")[0] == 0
    assert (record()["inputs"]["data"], record()["inputs"]["data_sets"]) == ("z=1.csv", None)


def test_several_data_sets_compress_into_one_file_with_the_columns_of_each(run):
    assert run(f"compress {MODELS} {TABLES} {NOISE} --output small.npz")[0] == 0
    assert set(mj.load("small.npz").metadata) == {"north/day", "north/band", "south/day"}
    assert run(f"compare {MODELS} small.npz --json result.json")[0] == 0
    assert record()["models"]["offset"]["log_evidence"] == pytest.approx(exact_log_evidence())
    assert "stands for all the data" in run(f"compare {MODELS} small.npz {SOUTH}")[1]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (f"{SOUTH} south={NORTH} {NOISE}", 2, "two data sets are called 'south'"),
        (f"{TABLES} {NOISE} --error-column error", 2, "both apply to 'north'"),
        (f"{TABLES} {NOISE} --column north=day --column south=day", 2, "would be ignored"),
        (f"{TABLES} --column magnitude --error-column north=error", 1, "'south': Give the noise"),
        (f"{TABLES} --column north=day --error-column error", 1, "'south': Say which column"),
        (f"{TABLES} --column magnitude --covariance {COVARIANCE}", 1, "has 9 rows"),
        (f"{TABLES} {NOISE} --packed upper", 1, "--packed"),
        (f"{TABLES} {NOISE} --json {SOUTH}", 1, "one of the inputs"),
        (f"n={NORTH} s={SOUTH} --column day --error-column error", 1, "line 9"),
    ],
)
def test_a_mistake_among_several_data_sets_gets_its_cause(run, arguments, status, cause):
    found, output = run(f"compare {MODELS} {arguments}")
    assert found == status and cause in output and "Traceback" not in output


@pytest.mark.parametrize(
    ("cut", "cause"),
    [
        ('tables["north"]["day"] > 0', "a dict of cuts"),
        ('{"nort": tables["north"]["day"] > 0}', "a dict of cuts"),
        ('{"south": tables["north"]["day"] > 0}', "['south'] must return True or False"),
    ],
)
def test_cuts_that_do_not_match_the_tables_are_refused(run, cut, cause):
    Path(MODELS).write_text(f"{Path(MODELS).read_text()}\nkeep = lambda tables: {cut}\n")
    status, output = run(f"compare {MODELS} {TABLES} {NOISE}")
    assert status == 1 and cause in output
