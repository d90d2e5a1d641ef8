"""How many steps a piece of a model will take at least, found without taking them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ncmodel.language.syntax import Node


class Visit(NamedTuple):
    node: Node
    times: float
    local: frozenset[str]  # the loop variables and arguments in scope


def visits(
    root: Node, local: frozenset[str], length: Callable[[Node, frozenset[str]], int]
) -> Iterator[Visit]:
    """Every node, with how often it is evaluated. `length` gives a loop's passes, or 0 if unknown."""
    pending = [Visit(root, 1.0, local)]
    while pending:
        node, times, local = visit = pending.pop()
        yield visit
        if node.kind in ("comprehension", "generator"):
            for clause in node.parts[1].parts:
                pending.append(Visit(clause.parts[-1], times, local))
                times = min(times * length(clause.parts[1], local), 1e30) if clause.kind == "loop" else 0.0
                if clause.kind == "loop":
                    local = local | {name.text for name in clause.parts[0].parts}
            pending.append(Visit(node.parts[0], times, local))
        else:
            parts = node.parts[::2] if node.kind in ("chain", "comparison") else node.parts
            if node.kind == "call" and parts[0].kind == "name":
                parts = parts[1:]
            pending += [Visit(part, times, local) for part in parts if part and part.kind != "field"]
