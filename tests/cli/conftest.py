import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from moped_jax import cli

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder with the example, and give its status and all that it printed."""
    shutil.copytree(DOCS / "example", tmp_path / "docs" / "example")
    monkeypatch.chdir(tmp_path)
    # These two would outlast the test.
    monkeypatch.setattr(cli, "keep_compilations", lambda: None)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(command):
        try:
            status = cli.main(shlex.split(command.removeprefix("moped-jax ")))
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def manual():
    """The manual's shell commands, in their order."""
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / "command-line.md").read_text(), re.DOTALL)
    commands = "".join(blocks).replace("\\\n", "").splitlines()
    names = ["compare", "several", "compress", "again", "demo", "pantheon"]
    return dict(zip(names, commands, strict=True))
