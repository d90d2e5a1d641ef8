"""Imports flow one way, and the heavy libraries load only when used."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"version", "errors", "arrays", "extras"},
    {"linalg"},
    {"proximal"},
    {"solvers"},
    {"expressions"},
    {"atoms"},
    {"compiler"},
    {"result"},
    {"solving"},
    {"problem"},
    {"language", "display"},
    {"files", "cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported(statements):
    for statement in statements:
        if isinstance(statement, ast.ImportFrom) and statement.module.split(".")[0] == "ncmodel":
            yield from statement.module.split(".")[1:2] or [alias.name for alias in statement.names]


def test_no_module_imports_a_higher_layer():
    upward = []
    for path in (ROOT / "ncmodel").rglob("*.py"):
        own, tree = Path(path.relative_to(ROOT / "ncmodel").parts[0]).stem, ast.parse(path.read_bytes())
        # A method that shows or saves its object may call upward; the methods' layers never do.
        statements = ast.walk(tree) if HEIGHT[own] <= HEIGHT["solvers"] else tree.body
        upward += [(path.name, name) for name in imported(statements) if HEIGHT[name] > HEIGHT[own]]
    assert upward == []


def test_every_package_is_shipped():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "ncmodel").rglob("*.py")}
    assert set(listed) == found | {"ncmodel.grammar"}


def test_a_solve_loads_no_heavy_library():
    program = """
import sys, ncmodel as nc
x = nc.Variable(3)
nc.Problem(nc.minimize(nc.sum(nc.log1p((x - 1) ** 2)) + nc.norm1(x)), [x[0] == 2 * x[1]]).solve()
print(*{"sympy", "lark", "rich", "matplotlib", "pandas", "dask"} & set(sys.modules))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == ""
