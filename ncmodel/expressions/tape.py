"""A graph laid out as straight-line steps, for values and derivatives in both modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.expressions.atom import Atom, Values
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk


class Accumulating(Atom):
    """An atom of one array, whose gradient is zero but for some entries, and is best added in place."""

    def accumulate(self, total: Array, bar: Array) -> None:
        raise NotImplementedError

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        total = np.zeros(self.args[0].shape)
        self.accumulate(total, bar)
        return total


class Tape:
    """`outputs` as functions of `inputs`, which may be any nodes. Every other leaf is held at its value."""

    def __init__(self, outputs: Sequence[Expression], inputs: Sequence[Expression]) -> None:
        slots = {node: slot for slot, node in enumerate(inputs)}
        self.inputs, self.outputs = inputs, outputs
        self.fixed: list[Any] = [None] * len(inputs)
        self.steps: list[tuple[int, Atom, list[int], list[tuple[int, int]]]] = []
        for node in walk(outputs, slots.__contains__):
            if node in slots:
                continue
            sources = [slots[arg] for arg in node.args]
            moving = [(k, source) for k, source in enumerate(sources) if self.fixed[source] is None]
            if moving:
                assert isinstance(node, Atom)
                if not node.takes_operators:
                    sources = [self.dense_slot(source) for source in sources]
                self.steps.append((len(self.fixed), node, sources, moving))
            slots[node] = len(self.fixed)
            self.fixed.append(None if moving else node.evaluate_data(*(self.fixed[s] for s in sources)))
        self.results = [self.dense_slot(slots[node]) for node in outputs]
        self.needed: dict[int, set[int]] = {}

    def needed_for(self, output: int) -> set[int]:
        """The slots on which one output depends."""
        if output not in self.needed:
            needed = {self.results[output]}
            for slot, _, sources, _ in reversed(self.steps):
                if slot in needed:
                    needed.update(sources)
            self.needed[output] = needed
        return self.needed[output]

    def dense_slot(self, slot: int) -> int:
        data = self.fixed[slot]
        if data is None or isinstance(data, (np.ndarray, np.generic)):
            return slot
        self.fixed.append(dense(data))
        return len(self.fixed) - 1

    def __call__(self, inputs: Sequence[Array]) -> Trace:
        values = self.fixed.copy()
        values[: len(inputs)] = inputs
        records = []
        for slot, node, sources, _ in self.steps:
            args = [values[sources[0]]] if len(sources) == 1 else [values[source] for source in sources]
            values[slot], saved = node.forward(*args)
            records.append((args, saved))
        return Trace(self, [values[slot] for slot in self.results], records)


class Trace:
    """One evaluation of a tape. The arrays that it returns may be shared: do not change them."""

    __slots__ = ("outputs", "records", "tape")

    def __init__(self, tape: Tape, outputs: list[Array], records: list[tuple[list[Array], Any]]) -> None:
        self.tape, self.outputs, self.records = tape, outputs, records

    def pullback(self, seeds: Sequence[Array | None]) -> list[Array | None]:
        """The gradient of the sum of <seed, output> in each input; None where it is zero by structure."""
        tape = self.tape
        bars: list[Any] = [None] * len(tape.fixed)
        for slot, seed in zip(tape.results, seeds, strict=True):
            if seed is not None:
                bars[slot] = seed if bars[slot] is None else bars[slot] + seed
        owned: set[int] = set()  # slots whose array was made here, so that it may be added to
        for (slot, node, _, moving), (args, saved) in zip(tape.steps[::-1], self.records[::-1], strict=True):
            bar = bars[slot]
            if bar is None:
                continue
            bars[slot] = None
            for k, source in moving:
                total = bars[source]
                if total is None:
                    bars[source] = node.pullback(k, bar, args, saved)
                    if isinstance(node, Accumulating):
                        owned.add(source)
                elif source not in owned:
                    bars[source] = total + node.pullback(k, bar, args, saved)
                    owned.add(source)
                elif isinstance(node, Accumulating):
                    node.accumulate(total, bar)
                else:
                    bars[source] += node.pullback(k, bar, args, saved)
        return bars[: len(tape.inputs)]

    def pushforward(self, directions: Sequence[Array | None], only: int | None = None) -> list[Array]:
        """The derivative of each output along the inputs' directions, or of the output `only`."""
        tape = self.tape
        tangents: list[Any] = [*directions, *[None] * (len(tape.fixed) - len(directions))]
        needed = None if only is None else tape.needed_for(only)
        for (slot, node, sources, _), (args, saved) in zip(tape.steps, self.records, strict=True):
            if needed is None or slot in needed:
                given = [tangents[source] for source in sources]
                for tangent in given:
                    if tangent is not None:
                        tangents[slot] = node.pushforward(given, args, saved)
                        break
        pairs = list(zip(tape.results, tape.outputs, strict=True))
        wanted = pairs if only is None else [pairs[only]]
        return [np.zeros(node.shape) if tangents[slot] is None else tangents[slot] for slot, node in wanted]
