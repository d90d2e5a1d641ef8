"""Sums and scalings in as few steps as keep their rounding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.sums import Sum
from ncmodel.expressions.atom import Atom, Linear, Tangents, Values
from ncmodel.expressions.expression import Expression

MOST_MERGED = 16  # terms; merging longer sums one by one would take quadratic time


class WeightedSum(Linear):
    """A combination in which every argument with a variable has the full shape."""

    def __init__(
        self, args: Sequence[Expression], coefficients: Sequence[float], shape: tuple[int, ...]
    ) -> None:
        self.coefficients = list(coefficients)
        self.later = list(enumerate(coefficients))[1:]
        super().__init__(args, shape)

    def forward(self, *args: Array) -> tuple[Array, Any]:
        first = self.coefficients[0]
        total = args[0] if first == 1 else first * args[0]
        for k, factor in self.later:
            total = (
                total + args[k]
                if factor == 1
                else total - args[k]
                if factor == -1
                else total + factor * args[k]
            )
        return total, None

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        factor = self.coefficients[k]
        return bar if factor == 1 else factor * bar

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        pairs = zip(tangents, self.coefficients, strict=True)
        parts = [t if factor == 1 else factor * t for t, factor in pairs if t is not None]
        return sum(parts[1:], parts[0])


class Total(Linear):
    """The sum of all entries."""

    def __init__(self, x: Expression) -> None:
        super().__init__([x], ())

    def forward(self, *args: Array) -> tuple[Array, Any]:
        return np.add.reduce(args[0], None), None

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        spread = np.empty(self.args[0].shape)
        spread.fill(bar)
        return spread


def sum_kernel(
    node: Atom, new: Mapping[Expression, Expression], uses: Mapping[Expression, int]
) -> list[Expression]:
    """The faster node, if there is one."""
    if isinstance(node, Sum) and not node.shape:
        return [Total(new[node.args[0]])]
    if not isinstance(node, Combination) or any(arg.degree and arg.shape != node.shape for arg in node.args):
        return []
    terms: list[tuple[Expression, float]] = []
    for arg, factor in zip(node.args, node.coefficients, strict=True):
        inner = new[arg]
        is_open = isinstance(inner, WeightedSum) and uses[arg] == 1 and len(inner.args) < MOST_MERGED
        if (
            isinstance(inner, WeightedSum)
            and is_open
            and (len(inner.args) == 1 or (not terms and abs(factor) == 1))
        ):
            terms += zip(inner.args, (factor * c for c in inner.coefficients), strict=True)
        else:
            terms.append((inner, factor))
    return [WeightedSum([arg for arg, _ in terms], [factor for _, factor in terms], node.shape)]
