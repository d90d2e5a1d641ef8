"""docs/atoms.md lists every registered atom, with its own arguments and description."""

import inspect
from pathlib import Path

from ncmodel.atoms import ATOMS


def row(name):
    parameters = []
    for p in inspect.signature(ATOMS[name]).parameters.values():
        default = repr(p.default).replace("'", '"') if isinstance(p.default, str) else str(p.default)
        parameters.append(
            "*" * (p.kind is p.VAR_POSITIONAL) + p.name + f"={default}" * (p.default is not p.empty)
        )
    meaning = ATOMS[name].__doc__.replace("**", "^").replace("|", r"\|")
    return f"| `{name}({', '.join(parameters)})` | {meaning} |"


def test_the_reference_matches_the_registry():
    page = (Path(__file__).parents[2] / "docs" / "atoms.md").read_text(encoding="utf-8")
    assert sorted(line for line in page.splitlines() if line.startswith("| `")) == sorted(map(row, ATOMS))
