"""A name for each pass of the loops behind one statement, such as "Seattle, Chicago"."""

from __future__ import annotations

from typing import Any

from ncmodel.expressions.axes import AxisLabels
from ncmodel.language.data import Cells
from ncmodel.language.names import AxisNames, is_word, texts_in
from ncmodel.language.syntax import Node


class Passes:
    def __init__(self, axes: AxisNames, statement: Node | None = None) -> None:
        is_loop = statement is not None and statement.kind == "comprehension"
        self.body: Node | None = statement.parts[0] if statement and is_loop else None
        self._axes = axes
        self._present: dict[Node, str] = {}  # by loop
        self._titles: dict[Node, str] = {}  # of the loops over names
        self._names: list[str] = []

    def enter(self, loop: Node, sequence: Any, item: Any, count: int) -> None:
        if is_word(item):
            self._present[loop] = "".join(texts_in(item) or ())
            self._titles[loop] = sequence.title if isinstance(sequence, Cells) else ""
            return
        counted = self._axes.ranges.get(id(sequence))
        if labels := counted and counted[1].labels():
            self._present[loop], self._titles[loop] = labels.names[item], labels.title
        else:
            self._present[loop] = f"{item:.15g}" if isinstance(item, (int, float)) else str(count)

    def note(self, made: Any) -> None:
        """A chain makes several constraints in one pass."""
        name = ", ".join(self._present.values())
        self._names += [f"{name}, {k}" for k in range(len(made))] if isinstance(made, list) else [name]

    def labels(self) -> AxisLabels | None:
        return (
            AxisLabels(self._names, ", ".join(filter(None, self._titles.values()))) if self._titles else None
        )
