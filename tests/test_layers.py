"""Imports flow one way, and the heavy libraries load only when used."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# A module may import from its own layer and from those before it.
LAYERS = [
    "version errors arrays extras spellings statuses",
    "linalg",
    "proximal",
    "solvers",
    "expressions",
    "atoms",
    "statement",
    "compiler.model",
    "compiler.derivatives",
    "compiler.curvature",
    "compiler.resolve",
    "compiler.realify",
    "compiler.classify",
    "compiler.absorb",
    "compiler.lower",
    "compiler.verify",
    "compiler.branch",
    "compiler.plan",
    "compiler",
    "result",
    "running",
    "problem",
    "language display cvxpy",
    "cvxpy_problems model_files evaluators cli",
    "__init__ __main__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
# The methods that may call upward: those by which an object shows or saves itself.
SHOW_OR_SAVE = {"_repr_html_", "plot", "save", "_progress_display"}
TREES = {
    ".".join(path.relative_to(ROOT / "ncmodel").with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in (ROOT / "ncmodel").rglob("*.py")
}


def height(module):
    parts = module.split(".")
    is_step = parts[0] == "compiler" and (ROOT / "ncmodel" / "/".join(parts[:2])).is_dir()
    return HEIGHT[".".join(parts[: 1 + is_step])]


def imports(node, function=None):
    """Each module of ours that is imported, anywhere in the tree, with the function that imports it."""
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        names = [f"{node.module}.{alias.name}" for alias in node.names]
        names = [name if name.removeprefix("ncmodel.") in TREES else node.module for name in names]
    else:
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
    for name in names:
        if name.split(".")[0] == "ncmodel":
            yield name.removeprefix("ncmodel").removeprefix(".") or "__init__", function
    for child in ast.iter_child_nodes(node):
        yield from imports(child, node.name if isinstance(node, ast.FunctionDef) else function)


def test_no_module_imports_a_later_layer():
    upward = [
        (module, target)
        for module, tree in TREES.items()
        for target, function in imports(tree)
        if height(target) > height(module) and function not in SHOW_OR_SAVE
    ]
    assert upward == []


def test_there_is_no_circle_of_imports():
    graph = {module: {target for target, _ in imports(tree)} for module, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_module_patches_what_it_imports():
    patched = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        taken = {a.asname or a.name for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names}
        stores = (n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store))
        patched += [(module, n.attr) for n in stores if getattr(n.value, "id", None) in taken]
    assert patched == []


def test_the_compiler_is_a_folder_for_each_step():
    assert len(list((ROOT / "ncmodel/compiler").glob("*.py"))) <= 6


def test_every_folder_is_a_package():
    """Or the build would not find it."""
    folders = {path.parent for path in (ROOT / "ncmodel").rglob("*.py")}
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []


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
