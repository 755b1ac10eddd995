import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports():
    """For each module of the package, those of the package that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "moped_jax").rglob("*.py")
    }
    return {
        name: {
            whole if (whole := f"{node.module}.{alias.name}") in paths else node.module
            for statement in ast.parse(path.read_text()).body
            if not isinstance(statement, ast.If)  # of TYPE_CHECKING
            for node in ast.walk(statement)
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        & paths.keys() - {"moped_jax"}
        for name, path in paths.items()
    }


def test_imports_point_down_the_documented_layers():
    rows = re.findall(r"^\|.*?\|(.*`.*?)\|", (ROOT / "docs/architecture.md").read_text(), re.M)
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row)}
    upward = [
        (module, used)
        for module, uses in imports().items()
        for used in uses
        if module not in ("moped_jax", "moped_jax.__main__")
        and depth[used.split(".")[1]] < depth[module.split(".")[1]]
    ]
    assert len(rows) > 5 and not upward


def test_imports_form_no_cycle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
