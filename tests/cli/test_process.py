"""What only a process of its own can show."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import moped_jax as mj

COMMAND = "compress docs/example/models.py docs/example/data.csv --column magnitude"
COMMAND += " --error-column error --no-check --output small.npz"


def in_a_process(command, cache):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(Path(cache).resolve())
    arguments = [sys.executable, "-m", "moped_jax", *command.split()]
    return subprocess.run(arguments, env=environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux follows XDG_CACHE_HOME")
def test_a_run_is_in_float64_and_keeps_its_programs_unless_told_not_to(run):
    assert in_a_process(f"{COMMAND} --no-cache", "cache").returncode == 0
    assert not Path("cache/moped-jax").exists()
    assert in_a_process(COMMAND, "cache").returncode == 0
    assert list(Path("cache/moped-jax/jax").iterdir())
    assert mj.load("small.npz").loading.dtype == "float64"


@pytest.mark.slow
def test_a_cache_folder_that_cannot_be_written_is_no_failure(run):
    Path("file").touch()
    finished = in_a_process(COMMAND, "file")
    assert finished.returncode == 0 and "cache" not in finished.stderr


def test_every_command_has_help_and_the_program_a_version(run):
    assert run("--version") == (0, f"moped-jax {mj.__version__}\n")
    for command in ("demo", "compare", "compress"):
        status, output = run(f"{command} --help")
        assert status == 0 and "--seed" in output
