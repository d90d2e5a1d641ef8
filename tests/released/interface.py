"""A description of the public interface, as plain data.

At a release, `python -m tests.released.interface > tests/released/COMMIT.json` records it.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

import ncmodel as nc
from ncmodel.cli import main

MODULES = ("ncmodel", "ncmodel.solvers", "ncmodel.proximal")
MODEL = "var x[2]\nminimize sum_squares(x - 1) + norm1(x)\nsubject to\n  link: x[0] == 2 * x[1]\n"
CLASH = "var x\nminimize x\nsubject to\n  x >= 1\n  x <= 0\n"
NOT_INTERFACE = {*dir(object), *dir(Exception), "__dict__", "__module__", "__weakref__", "__annotations__"}


def parameters(function):
    """[name, kind, default] for each; the default is None where there is none."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default))]
        for p in found
    ]


def is_public(name):
    is_operator = re.fullmatch(r"__[a-z]+__", name) or name.startswith("_repr_")
    return not name.startswith("_") or (is_operator and name not in NOT_INTERFACE)


def described(item, instance=None):
    if not inspect.isclass(item):
        return {"parameters": parameters(item)} if callable(item) else {}
    fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
    members = {name: None for name in (*fields, *getattr(instance, "__dict__", ())) if is_public(name)}
    for name in filter(is_public, dir(item)):
        member = getattr(item, name)
        if inspect.isfunction(member) or not name.startswith("_"):
            members[name] = parameters(member) if inspect.isfunction(member) else None
    bases = [base.__name__ for base in item.__mro__[1:] if is_exported(base) or base.__module__ == "builtins"]
    built_by_users = item not in (nc.Plan,)
    return {"parameters": parameters(item) if built_by_users else None, "members": members, "bases": bases}


def is_exported(kind):
    return any(getattr(importlib.import_module(module), kind.__name__, None) is kind for module in MODULES)


def instances():
    """Objects whose attributes are set when they are built."""
    problem = nc.parse(MODEL)
    problem.solve()
    found = [problem, problem.compile(), problem.result, problem.objective, *problem.constraints]
    found += [*problem.variables(), nc.Parameter(value=1.0), nc.Constant(1.0), nc.maximize(1.0)]
    return {type(item): item for item in found}


def names():
    built, found = instances(), {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{module.__name__}.{name}"] = described(item, built.get(item) if callable(item) else None)
    return found


def command(*arguments):
    """The exit status and the output."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
    return status, output.getvalue()


def key_paths(item, path=""):
    """The type of each leaf, by its path. Lists are described by their first entry."""
    if isinstance(item, dict):
        return {at: kind for key in item for at, kind in key_paths(item[key], f"{path}/{key}").items()}
    if isinstance(item, list):
        return key_paths(item[0], f"{path}[]") if item else {path: "list"}
    return {path: type(item).__name__}


def command_line(folder):
    model, clash, broken = (folder / name for name in ("model.ncm", "clash.ncm", "broken.ncm"))
    for path, content in ((model, MODEL), (clash, CLASH), (broken, "minimize (")):
        path.write_text(content)
    flags, outputs = {}, {}
    for name in ("solve", "plan", "check"):
        usage = command(name, "--help")[1].split("\n\n")[0]
        flags |= {f"{name} {flag}": bool(value) for flag, value in re.findall(r"\[(--[\w-]+)(\s+\w)?", usage)}
        outputs |= key_paths(json.loads(command(name, model, "--json")[1]), name)
    for kind in ("json", "npz", "csv"):
        command("solve", model, "--out", folder / f"out.{kind}")
    outputs |= key_paths(json.loads((folder / "out.json").read_text()), "out.json")
    with np.load(folder / "out.npz") as archive:
        outputs |= {f"out.npz/{name}": archive[name].dtype.kind for name in archive}
    rows = [line.split(",") for line in (folder / "out.csv").read_text().splitlines()]
    outputs |= {f"out.csv/{','.join(row[:3])}": "row" for row in rows}
    statuses = {
        "version": command("--version")[0],
        "converged": command("solve", model)[0],
        "valid": command("check", model)[0],
        "limit reached": command("solve", model, "--max-iters", 1, "--variant", "static")[0],
        "infeasible": command("solve", clash)[0],
        "syntax error": command("solve", broken)[0],
        "missing file": command("plan", folder / "none.ncm")[0],
        "unknown flag": command("solve", model, "--no-such-flag")[0],
    }
    return {"flags": flags, "outputs": outputs, "statuses": statuses}


def interface():
    with tempfile.TemporaryDirectory() as folder:
        return {"names": names()} | command_line(Path(folder))


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())
        + "\n}"
        for title, section in interface().items()
    )
    sys.stdout.write("{" + ",\n".join(sections) + "}\n")
