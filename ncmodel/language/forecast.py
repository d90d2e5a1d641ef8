"""How many steps a piece of a model will take at least, found without taking them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ncmodel.errors import NcmodelError
from ncmodel.language import limits
from ncmodel.language.syntax import Node


class Visit(NamedTuple):
    node: Node
    times: float
    local: frozenset[str]  # the loop variables and arguments in scope


def visits(
    root: Node, local: frozenset[str], length: Callable[[Node, frozenset[str]], int] = lambda *_: 0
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


class Definition(NamedTuple):
    parameters: list[str]
    body: Node
    steps: float


class Forecast:
    """It sees the evaluator's names and defs as they grow."""

    def __init__(
        self, evaluate: Callable[[Node], Any], names: dict[str, Any], definitions: dict[str, Definition]
    ) -> None:
        self.evaluate, self.names, self.definitions = evaluate, names, definitions

    def first_excess(self, statements: list[Node], offset: int) -> Node | None:
        """The expression with which the statements, from the one at this offset on, pass the limit."""
        first = max((k for k, statement in enumerate(statements) if statement.start <= offset), default=0)
        total = 0.0
        for statement in statements[first:]:
            if statement.kind in ("let", "objective", "constraints"):
                expression: Node = statement.parts[-1]
                total += self.least_steps(expression, frozenset())
                if total > limits.STEPS:
                    return expression
        return None

    def least_steps(self, root: Node, local: frozenset[str]) -> float:
        total = 0.0
        for node, times, _ in visits(root, local, self._known_length):
            called = self.definitions.get(node.parts[0].text) if node.kind == "call" else None
            total += times * (1 + (called.steps if called and called.body.end <= node.start else 0))
        return total

    def _known_length(self, iterable: Node, local: frozenset[str]) -> int:
        """Of a range whose ends are simple, and are known already."""
        if iterable.kind != "call" or iterable.parts[0].text != "range" or "range" in self.definitions:
            return 0
        nodes = [visit.node for visit in itertools.islice(visits(iterable, local), 20)]
        for node in nodes[1:]:
            is_known = node.kind == "name" and node.text in self.names and node.text not in local
            is_size = node.kind == "call" and node.parts[0].text in {"len", "rows", "cols"} - set(
                self.definitions
            )
            if len(nodes) == 20 or not (is_known or is_size or node.kind in ("number", "chain", "bracketed")):
                return 0
        try:
            return len(self.evaluate(iterable))
        except NcmodelError:  # it is reported when its turn comes
            return 0
