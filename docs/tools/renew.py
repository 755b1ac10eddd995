"""Run the Python of the named pages, and write back its output and the figures that it saves."""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]
CODE = re.compile(r"(```python\n(.*?)```)(\n\n```text\n.*?```)?", re.DOTALL)


def renew(page):
    namespace, text = {"__name__": "page"}, page.read_text(encoding="utf-8")

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.name, "exec"), namespace)
        return f"{block[1]}\n\n```text\n{printed.getvalue()}```" if block[3] else block[1]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(CODE.sub(run, text), encoding="utf-8")
        for figure in Path().glob("*.png"):
            if f"{figure.name})" in text:
                shutil.copy(figure, DOCS)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pages", nargs="+", type=Path)
for path in parser.parse_args().pages:
    renew(path.resolve())
