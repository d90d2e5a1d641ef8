"""Nodes that only the compiler builds."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination
from ncmodel.expressions.atom import Atom, Known, Multilinear, Tangents, Values
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    ONE,
    Interval,
)

Side = Literal["concave", "both"]


class Magnitude(Atom):
    """An abs, pos, norm or sigma that is differentiated as it stands, with slope 0 at 0.

    With `flat`, it feeds only elementwise chains whose own slope at 0 is 0, so their gradient is continuous.
    Without, the gradient may jump where the magnitude is 0, and no curvature bound holds there.
    Any kink may stand so if it has a `side`: the model pushes it up ("concave"), or "both" ways.
    """

    def __init__(self, kink: Expression, flat: bool, side: Side | None = None) -> None:
        self.flat, self.side = flat, side
        super().__init__([kink], kink.shape)
        self.written = kink.written

    def attach(self, args: tuple[Expression, ...]) -> None:
        super().attach(args)
        self.is_smooth = all(arg.is_smooth for arg in args[0].args)

    def settings(self) -> Hashable:
        return self.flat, self.side

    def evaluate(self, *args: Array) -> Array:
        return args[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return bar

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        assert tangents[0] is not None
        return tangents[0]

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return [None] * len(self.args)

    def span(self, known: Known) -> Interval:
        return known[0]

    def radius(self, known: Known) -> float:
        return known.radius(0)

    def slopes(self, k: int, known: Known) -> Interval:
        return ONE

    def gain(self, k: int, known: Known) -> float:
        return 1.0


class Adjoint(Multilinear):
    """The gradient of <bar, node> in argument k of a linear or multilinear node.

    Its arguments are bar and, for a multilinear node, that node's other arguments.
    """

    takes_operators = True

    def __init__(self, node: Atom, k: int, bar: Expression, others: Sequence[Expression]) -> None:
        self.node, self.k = node, k
        negative = isinstance(node, Combination) and node.coefficients[k] < 0
        self.coefficient_sign = -1 if negative else getattr(node, "coefficient_sign", 1)
        super().__init__([bar, *others], node.args[k].shape)

    def settings(self) -> Hashable:
        return id(self.node), self.k

    def filled(self, args: Values, slot: Any) -> list[Any]:
        """The node's arguments, with `slot` at place k."""
        others: list[Any] = list(args[1:]) or [None] * (len(self.node.args) - 1)
        return [*others[: self.k], slot, *others[self.k :]]

    def evaluate(self, *args: Array) -> Array:
        return self.node.pullback(self.k, args[0], self.filled(args, None), None)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        values = self.filled(args, bar)
        if k == 0:
            tangents = [bar if j == self.k else None for j in range(len(values))]
            return self.node.pushforward(tangents, values, None)
        return self.node.pullback(k - 1 + (k > self.k), args[0], values, None)
