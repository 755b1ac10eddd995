"""Print a pin for the lowest version that pyproject.toml allows of each requirement."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
pins = set()
for requirement in project["dependencies"] + extras:
    if bound := re.match(r"([\w.-]+)>=([\w.]+)", requirement):
        pins.add(f"{bound[1]}=={bound[2]}")
    elif requirement in project["dependencies"]:
        sys.exit(f"{requirement} has no lower bound. Give it one, as in name>=1.2.")
print(*sorted(pins), sep="\n")
