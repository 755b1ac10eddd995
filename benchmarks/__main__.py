"""Measure every target of speed: ``python -m benchmarks [--beside FOLDER]...``.

The tables are printed, and kept in ``benchmarks/results``.
"""

import subprocess
import sys

for module, *arguments in (
    ["releases", *sys.argv[1:]],
    ["releases", "--float32"],
    ["speed", "single", "scaling"],
    ["periods", "planets"],
):
    subprocess.run([sys.executable, "-m", f"benchmarks.{module}", *arguments], check=True)
