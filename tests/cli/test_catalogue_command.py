import numpy as np
import pandas as pd
import pytest

import moped_jax as mj
from moped_jax.cli import main
from tests.catalogues import curves, of_line

MODELS = """
import numpyro.distributions as dist
import moped_jax as mj

def keep(table):
    return table["t"] < 2

prior = {"a": dist.Normal(0, 2), "b": dist.Normal(0, 2)}
models = {"line": mj.Model(lambda p, x: p["a"] + p["b"] * x["t"], prior)}
"""
CURVES = curves([3, 5, 2])


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models.py").write_text(MODELS)
    table = pd.DataFrame(dict(zip("tye", map(np.concatenate, CURVES), strict=True)))
    table["Name"] = np.repeat(["=1+1", "b", "c"], [3, 5, 2])
    table.loc[9, "e"], table.loc[10] = 0.0, [9.0, np.nan, 1.0, "b"]
    table.to_csv("long.csv", index=False)
    fixed = "compare models.py long.csv --column y --error-column e --no-cache"
    return lambda flags: main(f"{fixed} {flags}".split())


@pytest.mark.slow
def test_a_long_table_gives_a_line_for_each_object(command, capsys):
    assert command("--by name --output out.csv --save out.npz --checkpoint kept") == 0
    assert "no figure for object 'c'" in capsys.readouterr().out
    lines = pd.read_csv("out.csv", index_col="Name")
    assert list(lines.index) == ["'=1+1", "b", "c"] and list(lines["reliable"]) == [
        True,
        True,
        False,
    ]
    np.testing.assert_allclose(lines["line_log_evidence"], [*of_line(*CURVES)[:2], np.nan])
    assert mj.load("out.npz").posterior("line", "b").names == ("a", "b")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--by name", "with --output FILE"),
        ("--by name --output long.csv", "one of the inputs"),
        ("--by nam --output out.csv", "has no column 'nam'"),
        ("--by name --output out.csv --json out.json", "--json would be ignored with --by"),
        ("--output out.csv", "--output would be ignored without --by"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(command, capsys, flags, words):
    assert command(flags) == 1
    assert words in capsys.readouterr().err
