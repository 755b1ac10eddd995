import json
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.cli.saving import file_stems

MODELS, DATA, COVARIANCE = (
    f"docs/example/{n}" for n in ("models.py", "data.csv", "covariance.txt")
)
NOISE = f"--column magnitude --covariance {COVARIANCE}"


def record(path="result.json"):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def edit(old, new):
    text = Path(MODELS).read_text()
    assert old in text
    Path(MODELS).write_text(text.replace(old, new))


def exact_log_evidence(covariance):
    """Of the example's bending model."""
    table = pd.read_csv(DATA)
    good = (table["quality"] == "good").to_numpy()
    day, is_red = table["day"], table["band"] == "red"
    spread = np.column_stack([day**0, 0.1 * day, is_red, 0.002 * day**2])
    total = (covariance + spread @ spread.T)[np.ix_(good, good)]
    return stats.multivariate_normal(np.full(good.sum(), 15), total).logpdf(
        table["magnitude"][good]
    )


@pytest.mark.slow
def test_the_manuals_comparison_cuts_table_and_covariance_and_saves_all_it_promises(run, manual):
    status, output = run(manual["compare"])
    assert status == 0 and "22 of the 24 rows" in output and "favour bending over steady" in output
    saved = record()
    assert (saved["version"], saved["reliable"], saved["checked"]) == (1, True, True)
    bending = saved["models"]["bending"]
    assert bending["log_evidence"] == pytest.approx(exact_log_evidence(np.loadtxt(COVARIANCE)))
    chain = mj.read_table("chains/bending.csv")
    assert chain["weight"] @ chain["bend"] == pytest.approx(bending["parameters"]["bend"]["mean"])
    stems = {path.stem for path in Path("figures").glob("*.png")}
    assert stems == {"compression-check", "weights", "posterior-steady", "posterior-bending"}


def test_a_prior_may_be_scipys_and_the_json_records_it(run):
    edit("import moped_jax as mj", "from scipy import stats\nimport moped_jax as mj")
    edit("dist.Normal(0, 0.002)", "stats.norm(0, 0.002)")
    assert run(f"compare {MODELS} {DATA} {NOISE} --json result.json")[0] == 0
    bending = record()["models"]["bending"]
    assert bending["priors"]["bend"] == "Normal(loc=0.0, scale=0.002)"
    assert bending["log_evidence"] == pytest.approx(exact_log_evidence(np.loadtxt(COVARIANCE)))


def test_a_saved_compression_and_the_models_alone_give_the_same_evidence(run, manual):
    expected = exact_log_evidence(np.loadtxt(COVARIANCE))
    assert run(manual["compress"])[0] == 0
    assert set(mj.load("small.npz").metadata) == {"day", "band"}
    Path(DATA).unlink()
    status, output = run(manual["again"])
    assert status == 0 and "not checked" in output and "keep(table) is not applied" in output
    saved = record("again.json")
    assert saved["models"]["bending"]["log_evidence"] == pytest.approx(expected)
    assert saved["reliable"] and not saved["checked"]

    assert "--column would be ignored" in run(f"{manual['again']} --column day")[1]
    edit('"bending":', '"new":')
    assert "WARNING: The compression was not made for 'new'" in run(manual["again"])[1]
    assert not record("again.json")["reliable"]


def test_a_failed_check_travels_with_the_saved_compression(run, manual, monkeypatch):
    failed = mj.CompressionCheck(4, *({"bending": value} for value in (9.0, 0.01, 0.1, 12.0)))
    monkeypatch.setattr(mj, "check_compression", lambda *_, key: failed)
    for command in ("compress", "again"):
        assert "WARNING: This compression failed its check" in run(manual[command])[1]
    assert not record("again.json")["reliable"]
    saved = mj.load("small.npz")
    models = runpy.run_path(MODELS)["models"](saved.metadata)
    with pytest.warns(mj.ReliabilityWarning, match="failed its check"):
        assert not mj.compare(models, compression=saved, key=jax.random.key(0)).reliable


def test_an_error_column_is_read_as_standard_deviations_in_any_case(run):
    run(f"compare {MODELS} {DATA} --column MAGNITUDE --error-column Error --json result.json")
    expected = exact_log_evidence(np.diag(pd.read_csv(DATA)["error"] ** 2))
    assert record()["models"]["bending"]["log_evidence"] == pytest.approx(expected)


def test_the_readers_options_have_flags(run):
    pd.read_csv(DATA).to_csv("bare.txt", sep=";", decimal=",", header=False, index=False)
    np.savez("two.npz", total=(covariance := np.loadtxt(COVARIANCE)), other=np.eye(24))
    command = f"compare {MODELS} bare.txt --column y --covariance two.npz --json result.json"
    assert "--names" in run(command)[1]
    command += " --names day,band,y,error,quality --decimal ,"
    assert "--array" in run(command)[1]
    assert run(f"{command} --array total")[0] == 0
    expected = exact_log_evidence(covariance)
    assert record()["models"]["bending"]["log_evidence"] == pytest.approx(expected)


@pytest.mark.parametrize("case", ["triangle", "inverse", "list", "workbook", "encoding"])
def test_a_file_that_needs_an_option_names_the_flag_that_settles_it(run, case):
    table, covariance = pd.read_csv(DATA), np.loadtxt(COVARIANCE)
    data, noise = DATA, COVARIANCE
    if case == "triangle":
        np.savetxt(noise := "half.txt", covariance[np.triu_indices(24)])
        flag = "--packed upper"
    elif case == "inverse":
        np.savetxt(noise := "inverse.txt", np.linalg.inv(covariance))
        flag = "--inverse yes"
    elif case == "list":
        i, j = np.triu_indices(24)
        rows = np.column_stack([i, j, 0.25 * covariance[i, j], 0.75 * covariance[i, j]])
        np.savetxt(noise := "list.txt", rows, ["%d", "%d", "%.8e", "%.8e"])
        flag = "--covariance-columns 2,3"
    elif case == "workbook":
        pytest.importorskip("openpyxl")
        with pd.ExcelWriter(data := "book.xlsx") as book:
            table[:5].to_excel(book, sheet_name="draft", index=False)
            table.to_excel(book, sheet_name="final", index=False)
        flag = "--table final"
    else:
        table.assign(durée=1).to_csv(data := "old.csv", index=False, encoding="cp1252")
        flag = "--encoding cp1252"
    command = f"compare {MODELS} {data} --column magnitude --covariance {noise} --json result.json"
    assert flag.split()[0] in run(command)[1]
    assert run(f"{command} {flag}")[0] == 0
    expected = exact_log_evidence(covariance)
    assert record()["models"]["bending"]["log_evidence"] == pytest.approx(expected)


def test_a_poor_fit_is_plain_in_the_output_and_the_json(run):
    np.savetxt(COVARIANCE, np.loadtxt(COVARIANCE) / 100)
    status, output = run(f"compare {MODELS} {DATA} {NOISE} --json result.json")
    assert status == 0 and "WARNING: No model fits" in output
    assert not record()["reliable"] and "No model fits" in record()["warnings"][0]


@pytest.mark.slow
def test_overstated_errors_are_remarked_on_in_the_output_and_the_json(run):
    edit('table["quality"] == "good"', 'table["day"] > -1')
    table = pd.read_csv(DATA)
    table["magnitude"] = 15 + 0.3 * table["error"] * (-1.0) ** (np.arange(24) // 2)
    table.to_csv(DATA, index=False)
    output = run(f"compare {MODELS} {DATA} --column magnitude --error-column error --json out")[1]
    saved = record("out")
    assert "far too low" in output and "far too low" in saved["remarks"][0]
    assert saved["fit"]["too_low"] and saved["reliable"] and not saved["warnings"]


def test_an_evidence_that_is_not_finite_is_null_in_the_json_and_has_no_chain(run):
    Path("odd.py").write_text(
        "import moped_jax as mj\n"
        "models = {'nan': mj.LikelihoodModel(lambda p, x: x.sum() * float('nan'), {}),\n"
        "          'fine': mj.LikelihoodModel(lambda p, x: -x.mean(), {})}\n"
    )
    flags = "--column magnitude --compression none --json result.json --chains out --figures out"
    status, output = run(f"compare odd.py {DATA} {flags}")
    assert status == 0 and "WARNING" in output and not list(Path("out").iterdir())
    broken = record()["models"]["nan"]
    assert broken["log_evidence"] is None and "NOT_FINITE" in broken["status"]
    assert broken["invalid_share"] == 1 and "zero or NaN in 100.0%" in record()["remarks"][0]
    assert "prior with L = 0" in output


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("def steady(p):", "def steady(p)", 15, "SyntaxError"),
        ("import numpyro.", "import numpyr.", 3, "ModuleNotFoundError"),
        ('table["day"]', 'table["days"]', 13, "Did you mean 'day'?"),
        ('table["quality"]', 'tabel["quality"]', 9, "NameError"),
        ('p["bend"] *', 'p["bent"] *', 19, "looks up 'bent'"),
        ('p["bend"] *', 'float(p["bend"]) *', 19, "jax.numpy"),
        ("(steady, prior)", "(steady, prior, {})", 23, "`fiducial` names"),
    ],
)
def test_a_mistake_in_the_models_file_is_reported_with_its_line(run, old, new, line, cause):
    edit(old, new)
    status, output = run(f"compare {MODELS} {DATA} {NOISE}")
    assert status == 1 and f"{MODELS}, line {line}:" in output and cause in output
    assert "Traceback" not in output


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("def models(", "def make(", "must define a function models(table)"),
        ("def models(table)", "def models()", "a function of one argument"),
        ("    return {", "    _ = {", "It gave NoneType"),
        ('table["quality"] == "good"', "[0, 1, 2]", "True or False for each of the 24 rows"),
        ('== "good"', '== "god"', "keeps no rows"),
    ],
)
def test_a_models_file_that_breaks_the_convention_is_told_how(run, old, new, cause):
    edit(old, new)
    status, output = run(f"compare {MODELS} {DATA} {NOISE}")
    assert status == 1 and MODELS in output and cause in output


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"compare none.py {DATA} {NOISE}", "none.py: No such file"),
        (f"compare {MODELS} none.csv {NOISE}", "none.csv: No such file"),
        (f"compare {DATA} {MODELS} {NOISE}", "The models file comes first"),
        (f"compare {MODELS} {DATA}", "--column: one of ['day'"),
        (f"compare {MODELS} {DATA} --column band", "holds text"),
        (f"compare {MODELS} {DATA} --column magnitude", "--covariance FILE or --error-column"),
        (f"compare {MODELS} {DATA} --column day --covariance small.txt", "of 2 points, but"),
        (f"compare {MODELS} {DATA} --column day --error-column day --array a", "be ignored"),
        (f"compare {MODELS} holed.csv {NOISE}", "the first in row 8"),
        (f"compare {MODELS} {DATA} {NOISE} --error-column error", "not allowed with"),
        (f"compare {MODELS} {DATA} {NOISE} --tolerance 0", "--tolerance must be a positive"),
        (f"compare {MODELS} {DATA} {NOISE} --max-seconds 0", "--max-seconds must be a positive"),
        (f"compare {MODELS} {DATA} {NOISE} --seed -1", "whole number"),
        (f"compare {MODELS} {DATA} {NOISE} --json {DATA}", "one of the inputs"),
        (f"compare {MODELS} {DATA} {NOISE} --save {COVARIANCE}", "one of the inputs"),
        (f"compare {MODELS} {DATA} {NOISE} --save out --json ./out", "its own file"),
        (f"compare {MODELS} {DATA} {NOISE} --decimal x", "invalid choice"),
        (f"compress {MODELS} {DATA} {NOISE} --output docs", "is a folder"),
        ("demo --data-dir docs", "pass --download"),
    ],
)
def test_a_mistake_in_the_command_gets_its_cause_and_no_traceback(run, command, cause):
    np.savetxt("small.txt", np.eye(2))
    table = pd.read_csv(DATA)
    table.loc[[5, 7], "magnitude"] = np.nan  # the first of these is cut
    table.to_csv("holed.csv", index=False)
    status, output = run(command)
    assert status != 0 and cause in output and "Traceback" not in output


def test_models_get_safe_and_distinct_file_names():
    stems = file_stems(["../a b", "A/B", r"$\Lambda$"])
    assert list(stems.values()) == ["1-a_b", "2-A_B", "3-Lambda"]


def test_the_examples_data_are_what_its_script_makes(run):
    runpy.run_path("docs/example/make_data.py")
    pd.testing.assert_frame_equal(pd.read_csv("data.csv"), pd.read_csv(DATA))
    pd.testing.assert_frame_equal(pd.read_csv("south.csv"), pd.read_csv("docs/example/south.csv"))
    np.testing.assert_allclose(np.loadtxt("covariance.txt"), np.loadtxt(COVARIANCE))


def test_all_that_the_first_release_wrote_in_its_json_is_still_there(run, manual):
    def assert_within(old, new):
        if isinstance(old, dict | list):
            for key in old if isinstance(old, dict) else range(len(old)):
                assert_within(old[key], new[key])
        else:
            assert new == pytest.approx(old, abs=1e-6)

    assert run(manual["compare"].split(" --chains")[0].split(" --figures")[0])[0] == 0
    released = json.loads((Path(__file__).parent / "released.json").read_text())
    del released["moped_jax"]
    assert_within(released, record())
