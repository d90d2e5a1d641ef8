"""How many steps a piece of a model will take at least, found without taking them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

from ncmodel.errors import NcmodelError
from ncmodel.language import limits
from ncmodel.language.syntax import Node

Local: TypeAlias = dict[str, int | None]  # the loop variables and arguments in scope, with a value if known

_SAMPLES = (16, 4)  # passes tried of a loop on which inner ranges depend, and of one within it; then one
_SIMPLE_NODES = 20


class Visit(NamedTuple):
    node: Node
    times: float
    local: Local


def visits(root: Node, local: Local, passes: Callable[[Node, Local], range] | None = None) -> Iterator[Visit]:
    """Every node, with how often it is evaluated. `passes` gives a loop's range, empty if unknown.

    A loop whose variable bounds inner loops, as in a triangle, is followed at a few evenly spaced values.
    """
    pending: list[tuple[Visit, int]] = [(Visit(root, 1.0, local), 0)]
    while pending:
        visit, entered = pending.pop()
        node, times, local = visit
        if not entered:
            yield visit
        if node.kind not in ("comprehension", "generator"):
            pending += [(Visit(part, times, local), 0) for part in _operands(node)]
            continue
        clauses = node.parts[1].parts
        if entered == len(clauses):
            pending.append((Visit(node.parts[0], times, local), 0))
            continue
        clause = clauses[entered]
        pending.append((Visit(clause.parts[-1], times, local), 0))
        names = [name.text for name in clause.parts[0].parts] if clause.kind == "loop" else []
        counted = passes(clause.parts[1], local) if passes and names and times else range(0)
        times = min(times * (1 if clause.text == "let" else len(counted)), 1e30)
        yield Visit(clause, times * (clause.kind == "loop"), local)
        tried: list[int | None] = [None]
        if counted and names[0] in _bounding_names(node):
            depth = sum(value is not None for value in local.values())
            count = min(_SAMPLES[depth] if depth < len(_SAMPLES) else 1, len(counted))
            tried = [counted[(2 * k + 1) * len(counted) // (2 * count)] for k in range(count)]
        for value in tried:
            pending.append(
                (Visit(node, times / len(tried), local | dict.fromkeys(names, value)), entered + 1)
            )


def _operands(node: Node) -> list[Node]:
    parts = node.parts[::2] if node.kind in ("chain", "comparison") else node.parts
    if node.kind == "call" and parts[0].kind == "name":
        parts = parts[1:]
    return [part for part in parts if isinstance(part, Node) and part.kind != "field"]


def _bounding_names(loop: Node) -> set[str]:
    """The names in the ranges within a loop."""
    found, pending = set(), [(loop, False)]
    while pending:
        node, is_inside = pending.pop()
        if is_inside and node.kind == "name":
            found.add(node.text)
        is_inside = is_inside or (node.kind == "call" and node.parts[0].text == "range")
        pending += [(part, is_inside) for part in _operands(node)]
    return found


class Definition(NamedTuple):
    parameters: list[str]
    body: Node
    steps: float


class Forecast:
    """It sees the evaluator's names and defs as they grow."""

    def __init__(
        self,
        evaluate: Callable[[Node, Local], Any],
        names: dict[str, Any],
        definitions: dict[str, Definition],
    ) -> None:
        self.evaluate, self.names, self.definitions = evaluate, names, definitions

    def first_excess(self, statements: list[Node], offset: int) -> Node | None:
        """The expression with which the statements, from the one at this offset on, pass the limit."""
        first = max((k for k, statement in enumerate(statements) if statement.start <= offset), default=0)
        total = 0.0
        for statement in statements[first:]:
            if statement.kind in ("let", "objective", "constraints", "report"):
                expression: Node = statement.parts[-1]
                total += self.least_steps(expression, {})
                if total > limits.STEPS:
                    return expression
        return None

    def least_steps(self, root: Node, local: Local) -> float:
        total = 0.0
        for node, times, _ in visits(root, local, self._known_range):
            called = self.definitions.get(node.parts[0].text) if node.kind == "call" else None
            total += times * (1 + (called.steps if called and called.body.end <= node.start else 0))
        return total

    def _known_range(self, iterable: Node, local: Local) -> range:
        """A range whose ends are simple, and are known already."""
        if iterable.kind != "call" or iterable.parts[0].text != "range" or "range" in self.definitions:
            return range(0)
        nodes = [visit.node for visit in itertools.islice(visits(iterable, local), _SIMPLE_NODES)]
        sizes = {"len", "rows", "cols"} - set(self.definitions)
        for node in nodes[1:]:
            is_known = node.kind == "name" and local.get(node.text, self.names.get(node.text)) is not None
            is_size = node.kind == "call" and node.parts[0].text in sizes
            is_simple = is_known or is_size or node.kind in ("number", "chain", "bracketed", "signed")
            if len(nodes) == _SIMPLE_NODES or not is_simple:
                return range(0)
        try:
            counted: range = self.evaluate(iterable, local)
        except NcmodelError:  # it is reported when its turn comes
            return range(0)
        return counted
