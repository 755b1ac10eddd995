"""``moped-jax compare`` on YAML files."""

import json
from pathlib import Path

import pytest

from tests.cobaya_inputs import BAO, as_input, install


@pytest.fixture
def inputs(run, tmp_path):
    from cobaya.yaml import yaml_dump

    install(tmp_path)
    for name, info in {
        "lcdm": as_input(tmp_path),
        "wcdm": as_input(tmp_path, w={"prior": {"min": -2, "max": 0}, "latex": "w_0"}),
        "less": as_input(tmp_path, [BAO]),
    }.items():
        Path(f"{name}.yaml").write_text(yaml_dump(info))
    Path("broken.yaml").write_text("params: [\n")


@pytest.mark.slow
@pytest.mark.calibration
def test_two_inputs_leave_chains_that_getdist_opens_with_labels_and_bounds(run, inputs):
    from getdist import loadMCSamples

    status, printed = run(
        "compare lcdm.yaml wcdm.yaml --chains out --json r.json --call-cache calls"
    )
    record = json.loads(Path("r.json").read_text())
    assert status == 0 and "ln B vs" in printed and record["reliable"], printed
    assert record["inputs"]["points"] == 17 and len(list(Path("calls").iterdir())) == 1
    samples = loadMCSamples("./out/wcdm", no_cache=True)
    for name, label in {"w": "w_0", "rdrag": "r_d"}.items():
        own = samples.paramNames.parWithName(name)
        assert own.label == label and own.isDerived == (name == "rdrag")
        assert samples.mean(name) == pytest.approx(
            record["models"]["wcdm"]["parameters"][name]["mean"]
        )
    assert (samples.getLower("w"), samples.getUpper("w"), samples.getLower("H0")) == (-2, 0, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lcdm.yaml less.yaml", "have different data"),
        ("lcdm.yaml lcdm.yaml", "given twice"),
        ("lcdm.yaml data.csv", "data.csv is no YAML file"),
        ("absent.yaml lcdm.yaml", "absent.yaml: No such file"),
        ("broken.yaml lcdm.yaml", "broken.yaml: Cobaya cannot read the input"),
        ("lcdm.yaml wcdm.yaml --column y", "--column would be ignored"),
        ("lcdm.yaml wcdm.yaml --json wcdm.yaml", "is one of the inputs"),
        ("models.py data.csv --workers 2", "--workers would be ignored"),
    ],
)
def test_a_mistake_gets_one_line(run, inputs, arguments, message):
    status, printed = run(f"compare {arguments}")
    assert status == 1 and message in printed and printed.count("\n") == 1, printed
