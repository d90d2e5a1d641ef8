"""Smooth functions of whole vectors and matrices."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.atoms.layout import Reshape, Transpose, as_rows, reshaped
from ncmodel.atoms.powers import inv_pos, square
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.sums import Sum
from ncmodel.errors import ShapeError
from ncmodel.expressions.atom import Atom, Known, RowReduction, Tangents, Values
from ncmodel.expressions.calls import atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    NONNEGATIVE,
    UNIT,
    WHOLE,
    Interval,
    interval,
    scaled,
)
from ncmodel.expressions.interval_maps import image
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.shapes import as_axes, described
from ncmodel.linalg.definite import is_semidefinite
from ncmodel.linalg.lowrank import LowRank


class SumSquares(Atom):
    def __init__(self, x: Expression) -> None:
        super().__init__([x], ())

    def polynomial_degree(self) -> float:
        return 2 * self.args[0].degree

    def evaluate(self, *args: Array) -> Array:
        flat = args[0].ravel("K")
        total: Array = flat.dot(flat)
        return total

    def evaluate_data(self, *args: Any) -> Any:
        return self.evaluate(args[0].s) if isinstance(args[0], LowRank) else super().evaluate_data(*args)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        factor = 2 * float(bar)
        return args[0] if factor == 1 else factor * args[0]

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return [None if t is None else (2 * float(bar)) * t for t in tangents]

    def simplified(self) -> Expression:
        x = self.args[0]
        while isinstance(x, (Reshape, Transpose)):
            x = x.args[0]
        return self if x is self.args[0] else SumSquares(x)

    def convexity(self) -> int:
        return 1

    def span(self, known: Known) -> Interval:
        return (known[0] ** 2).unbroadcast(self.args[0].shape, ()) & Interval(0.0, known.radius(0)) ** 2

    def slopes(self, k: int, known: Known) -> Interval:
        return 2 * known[0]

    def gain(self, k: int, known: Known) -> float:
        return 2 * known.radius(0)

    def bends(self, known: Known) -> Interval:
        return interval(2.0)


class QuadForm(Atom):
    """x @ P @ x, for a vector x and a constant P."""

    takes_operators = True

    def __init__(self, x: Expression, matrix: Expression, symmetric: bool = False) -> None:
        self.symmetric = symmetric
        self.verdicts: dict[Expression, int] = {}  # by the matrix, which a resolved copy replaces
        super().__init__([x, matrix], ())

    def settings(self) -> Hashable:
        return self.symmetric

    def polynomial_degree(self) -> float:
        return 2 * self.args[0].degree

    def forward(self, *args: Array) -> tuple[Array, Any]:
        x, matrix = args
        product = matrix @ x
        return x @ product, product

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def evaluate_data(self, *args: Any) -> Any:
        return self.evaluate(*args)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        x, matrix = args
        gradient: Array = (2 * bar) * saved if self.symmetric else bar * (saved + matrix.T @ x)
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        tangent, matrix = tangents[0], args[1]
        return [None if tangent is None else self.pullback(0, bar, [tangent, matrix], matrix @ tangent), None]

    def simplified(self) -> Expression:
        x, matrix = self.args
        if self.symmetric or not isinstance(matrix, Constant):
            return self
        probe = np.random.default_rng(0).standard_normal(x.size)  # two products are cheaper than comparing
        product = matrix.data @ probe
        if length(product - matrix.transposed @ probe) > 1e-14 * length(product):
            matrix = Constant((matrix.data + matrix.transposed) * 0.5)
        return QuadForm(x, matrix, symmetric=True)

    def convexity(self) -> int:
        matrix = self.args[1]
        if not (self.symmetric and isinstance(matrix, Constant)):
            return 0
        if matrix not in self.verdicts:
            self.verdicts[matrix] = next((sign for sign in (1, -1) if is_semidefinite(matrix.data, sign)), 0)
        return self.verdicts[matrix]

    def product_range(self, known: Known) -> Interval:
        x, matrix = self.args
        return (
            image(lambda a, b: a @ b, [known[1], known[0]], [matrix.shape, x.shape])
            if self.symmetric
            else WHOLE
        )

    def span(self, known: Known) -> Interval:
        by_entries = (known[0] * self.product_range(known)).unbroadcast(self.args[0].shape, ())
        if math.isinf(known.radius(0)):
            return by_entries & super().bends(known)
        return by_entries & 0.5 * self.bends(known) * Interval(0.0, known.radius(0)) ** 2

    def slopes(self, k: int, known: Known) -> Interval:
        return 2 * self.product_range(known)

    def gain(self, k: int, known: Known) -> float:
        return scaled(2 * known.norm(1), known.radius(0))

    def bends(self, known: Known) -> Interval:
        return 2 * known.eigenvalues(1) & super().bends(known)


class QuadOverLin(Atom):
    def domain(self) -> Sequence[tuple[int, float, float]]:
        return [(1, 0.0, math.inf)]

    def evaluate(self, *args: Array) -> Array:
        x, y = args
        return np.where(y < 0, np.nan, np.vdot(x, x) / y)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        x, y = args
        gradient: Array = -bar * saved / y if k else (2 * bar / y) * x
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        (x, y), (dx, dy) = args, tangents
        # The Hessian is (2 / y) B^T B, with B (dx, dy) = dx - x dy / y.
        image = (2 * bar / y) * ((0.0 if dx is None else dx) - x * ((0.0 if dy is None else dy) / y))
        return [image, -np.vdot(x, image) / y]

    def definition(self) -> Expression:
        return SumSquares(self.args[0]) * inv_pos(self.args[1])

    def convexity(self) -> int:
        return 1

    def span(self, known: Known) -> Interval:
        return NONNEGATIVE

    def slopes(self, k: int, known: Known) -> Interval:
        return -NONNEGATIVE if k else known[0] * NONNEGATIVE


class LogSumExp(RowReduction):
    def reduce(self, rows: Array) -> Array:
        top = rows.max(axis=1)
        value: Array = top + np.log(np.exp(rows - top[:, None]).sum(axis=1))
        return value

    def gradients(self, rows: Array, values: Array) -> Array:
        weights: Array = np.exp(rows - values)
        return weights

    def row_hessians(self, rows: Array, values: Array, gradients: Array) -> tuple[Array, Array] | None:
        return gradients, np.full(values.shape, -1.0)

    def convexity(self) -> int:
        return 1

    def span(self, known: Known) -> Interval:
        tops = known[0].moved(self.args[0].shape, lambda end: end.max(axis=1).reshape(self.shape))
        return tops + Interval(0.0, self.args[0].shape[1]).log().positive()

    def slopes(self, k: int, known: Known) -> Interval:
        return UNIT

    def gain(self, k: int, known: Known) -> float:
        return 1.0

    def bends(self, known: Known) -> Interval:
        return Interval(0.0, 0.5)


class Prod(RowReduction):
    def polynomial_degree(self) -> float:
        return self.args[0].shape[1] * self.args[0].degree

    def reduce(self, rows: Array) -> Array:
        value: Array = rows.prod(axis=1)
        return value

    def gradients(self, rows: Array, values: Array) -> Array:
        return products_without(rows)

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        """The product rule on the running products, again with no division."""
        rows, tangent = args[0], tangents[0]
        if tangent is None:
            return [None]
        (before, before_rate), (after, after_rate) = (
            running_products(rows[:, ::step], tangent[:, ::step]) for step in (1, -1)
        )
        return [bar.reshape(-1, 1) * (before_rate * after[:, ::-1] + before * after_rate[:, ::-1])]

    def slopes(self, k: int, known: Known) -> Interval:
        return NONNEGATIVE if known[0].sign() == 1 else WHOLE

    def definition(self) -> Expression:
        """By halves, so that the graph has logarithmic depth."""
        rows, spare = self.args[0], []
        while (count := rows.shape[1]) > 1:
            spare += [rows[:, -1:]] * (count % 2)
            rows = rows[:, : count // 2] * rows[:, count // 2 : count // 2 * 2]
        return reshaped(math.prod(spare, start=rows), self.shape)


def products_without(values: Array) -> Array:
    """For each entry, the product of the others along the last axis, with no division."""
    before, after = np.ones(values.shape), np.ones(values.shape)
    before[..., 1:] = values[..., :-1].cumprod(-1)
    after[..., :-1] = values[..., :0:-1].cumprod(-1)[..., ::-1]
    return before * after


def running_products(rows: Array, tangent: Array) -> tuple[Array, Array]:
    """The product of the entries before each one, and its derivative along the tangent."""
    products, rates = np.ones(rows.shape), np.zeros(rows.shape)
    products[:, 1:], rates[:, 1:], reach = rows[:, :-1], tangent[:, :-1], 1
    while reach < rows.shape[1]:  # a scan by doubling
        rates[:, reach:] = rates[:, reach:] * products[:, :-reach] + products[:, reach:] * rates[:, :-reach]
        products[:, reach:] = products[:, reach:] * products[:, :-reach]
        reach *= 2
    return products, rates


@atom()
def sum_squares(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the squares of the entries."""
    return SumSquares(x) if axis is None and not keepdims else Sum(square(x), as_axes(axis, x), keepdims)


@atom()
def quad_form(x: Expression, P: Expression) -> Expression:
    """x @ P @ x. P need not be symmetric or definite."""
    if x.size != max(x.shape, default=1) or (P.shape != (x.size, x.size) and P.size * x.size != 1):
        raise ShapeError(
            f"quad_form needs a vector and a square matrix to match, not {described([x, P])}.", x, P
        )
    vector, matrix = reshaped(x, (x.size,)), reshaped(P, (x.size, x.size))
    return MatMul(vector, matrix @ vector) if P.degree else QuadForm(vector, matrix)


@atom()
def quad_over_lin(x: Expression, y: Expression) -> Expression:
    """sum_squares(x) / y, for a scalar y > 0."""
    if y.size != 1:
        raise ShapeError(f"quad_over_lin divides by a scalar, not by {described([y])}.", y)
    return QuadOverLin([x, reshaped(y, ())], ())


@atom()
def log_sum_exp(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """log(sum(exp(x))), without overflow."""
    return LogSumExp(*as_rows(x, axis, keepdims))


@atom("prod")
def prod(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The product of the entries."""
    return Prod(*as_rows(x, axis, keepdims))
