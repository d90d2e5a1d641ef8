"""Linear reductions: sums, means, traces, running sums and differences."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.cautions import check_sum
from ncmodel.atoms.layout import diag, reshaped
from ncmodel.errors import ShapeError
from ncmodel.expressions.atom import Known, Linear, Values
from ncmodel.expressions.calls import atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    Interval,
)
from ncmodel.expressions.registry import ATOMS
from ncmodel.expressions.shapes import as_axes, described, reduced_shape, require_matrix


class Sum(Linear):
    def __init__(self, x: Expression, axes: Shape, keepdims: bool = False) -> None:
        self.axes = tuple(sorted(axes))
        self.kept_shape = reduced_shape(x.shape, axes, True)
        super().__init__([x], reduced_shape(x.shape, axes, keepdims))

    def settings(self) -> Hashable:
        return self.axes

    def evaluate(self, *args: Array) -> Array:
        total: Array = np.add.reduce(args[0], self.axes)
        return total.reshape(self.shape) if self.shape else total

    def evaluate_data(self, *args: Any) -> Any:
        if sp.issparse(args[0]) and self.axes:
            return np.asarray(args[0].sum(self.axes[0] if len(self.axes) == 1 else None)).reshape(self.shape)
        return super().evaluate_data(*args)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        spread = np.empty(self.args[0].shape)
        spread[...] = bar.reshape(self.kept_shape) if self.shape else bar
        return spread

    def simplified(self) -> Expression:
        x = self.args[0]
        if x.size == self.size:
            return reshaped(x, self.shape)
        if not self.shape and getattr(x, "exponent", None) == 2:
            squares: Expression = ATOMS["sum_squares"](x.args[0])
            return squares
        return self

    def span(self, known: Known) -> Interval:
        return (
            known[0]
            .total(self.args[0].shape, self.axes)
            .moved(self.kept_shape, lambda end: end.reshape(self.shape))
        )

    def gain(self, k: int, known: Known) -> float:
        return math.sqrt(self.args[0].size / max(self.size, 1))


class Cumsum(Linear):
    def __init__(self, x: Expression, axis: int) -> None:
        self.axis = axis
        super().__init__([x], x.shape)

    def settings(self) -> Hashable:
        return self.axis

    def evaluate(self, *args: Array) -> Array:
        return np.cumsum(args[0], self.axis)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return np.flip(np.cumsum(np.flip(bar, self.axis), self.axis), self.axis)


@atom("sum", check=check_sum)
def sum(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the entries."""
    return Sum(x, as_axes(axis, x), keepdims)


@atom("mean")
def mean(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The mean of the entries."""
    count = math.prod(x.shape[i] for i in as_axes(axis, x))
    if not count:
        raise ShapeError(f"{described([x])} has no entries.", x)
    total = sum(x, axis, keepdims) if axis is not None or keepdims else sum(x)
    return Combination([total], [1 / count], total.shape)


@atom("trace")
def trace(x: Expression) -> Expression:
    """The sum of the diagonal of a square matrix."""
    require_matrix("trace", x, square=True)
    return Sum(diag(x), (0,))


@atom("cumsum")
def cumsum(x: Expression, axis: int | None = None) -> Expression:
    """Running sums along an axis; with none, of the flattened entries."""
    return Cumsum(reshaped(x, (x.size,)), 0) if axis is None else Cumsum(x, *as_axes(axis, x))


@atom("diff")
def diff(x: Expression, n: int = 1, axis: int = -1, *, k: int | None = None) -> Expression:
    """The n-th differences along an axis. `k` is CVXPY's name for `n`."""
    (along,), order = as_axes(axis, x), n if k is None else k
    if not isinstance(order, (int, np.integer)) or not 0 <= order < x.shape[along]:
        raise ShapeError(f"diff of order {order} does not fit {described([x])}.", x)
    before = (slice(None),) * along
    for _ in range(order):
        x = x[(*before, slice(1, None))] - x[(*before, slice(None, -1))]
    return x
