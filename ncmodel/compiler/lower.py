"""Expressions as the oracles that the methods call."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.layout import Layout
from ncmodel.compiler.model import InnerMaximum
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text
from ncmodel.solvers.oracles import Saddle

NO_MAPS = np.empty(0)


class Oracle:
    """f and the flat vector g, on one tape so that they share their subexpressions."""

    def __init__(self, smooth: Expression, maps: Expression | None, layout: Layout) -> None:
        self.layout = layout
        self.tape = Tape([smooth] if maps is None else [smooth, maps], layout.variables)

    def __call__(self, x: Array) -> Evaluation:
        return Evaluation(self, x)


class Evaluation:
    __slots__ = ("layout", "maps", "trace", "value")

    def __init__(self, oracle: Oracle, x: Array) -> None:
        self.layout = oracle.layout
        self.trace = oracle.tape(self.layout.unpack(x))
        outputs = self.trace.outputs
        self.value = float(outputs[0])
        self.maps = outputs[1] if len(outputs) > 1 else NO_MAPS

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        seeds = [np.float64(weight) if weight else None, multipliers][: len(self.trace.outputs)]
        return self.layout.pack(self.trace.pullback(seeds))  # type: ignore[arg-type]

    def pushforward(self, direction: Array) -> Array:
        if self.maps is NO_MAPS:
            return NO_MAPS
        return self.trace.pushforward(self.layout.unpack(direction))[1]


def saddle(inner: InnerMaximum, layout: Layout) -> Saddle:
    y = inner.node.y
    own = Layout([y])
    joint = Tape([inner.phi], [*layout.variables, y])
    # With x fixed, what does not depend on y is computed once.
    fixed = free_of(inner.phi, y)
    outer, in_y = Tape(fixed, layout.variables), Tape([inner.phi], [y, *fixed])

    def at(x: Array) -> Callable[[Array], tuple[float, Array]]:
        held = outer(layout.unpack(x)).outputs

        def evaluate(point: Array) -> tuple[float, Array]:
            trace = in_y([point.reshape(y.shape), *held])
            return float(trace.outputs[0]), own.pack(trace.pullback([np.ones(())])[:1])

        return evaluate

    def gradient(x: Array, point: Array) -> tuple[float, Array]:
        trace = joint([*layout.unpack(x), point.reshape(y.shape)])
        return float(trace.outputs[0]), layout.pack(trace.pullback([np.ones(())])[:-1])

    start = own.pack([None if y.start is None else dense(y.start)])
    return Saddle(text(inner.node), at, gradient, inner.choices, inner.choices.project(start))


def free_of(root: Expression, variable: Expression) -> list[Expression]:
    """The largest subexpressions that hold other variables, but not this one."""
    holds = {variable}
    for node in (order := walk([root], lambda node: not node.degree)):
        if any(arg in holds for arg in node.args):
            holds.add(node)
    found = (arg for node in order if node in holds for arg in node.args if arg.degree and arg not in holds)
    return list(dict.fromkeys(found))
