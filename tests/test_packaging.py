import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import moped_jax as mj

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
def test_the_demo_runs_when_installed_from_a_git_url(tmp_path):
    """pip builds a wheel from what is committed, so a file left out of either would show."""
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("this is not a git checkout")
    site = tmp_path / "site"
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run([*pip, "--target", site, f"git+{ROOT.as_uri()}"], check=True)
    assert (site / "moped_jax" / "py.typed").exists()
    command = [sys.executable, site / "bin" / "moped-jax", "demo", "--realisations", "500"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, encoding="utf-8")
    assert "ln B, curved over flat" in output
    assert len(list((tmp_path / "moped-jax-demo").iterdir())) == 5


@pytest.mark.parametrize("name", ["lowest", "newest"])
def test_the_slices_for_other_versions_name_tests_that_exist(name):
    listed = re.findall(r"(?m)^(tests[^:\n]*)(?:::(\w+))?", (ROOT / f".ci/{name}.txt").read_text())
    missing = [
        (path, test)
        for path, test in listed
        if not (ROOT / path).exists() or (test and f"def {test}(" not in (ROOT / path).read_text())
    ]
    assert listed and not missing


def test_the_citation_names_this_version():
    assert f"\nversion: {mj.__version__}\n" in (ROOT / "CITATION.cff").read_text()
