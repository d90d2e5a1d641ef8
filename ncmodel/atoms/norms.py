"""Absolute values, positive parts, norms and total variation."""

from __future__ import annotations

import builtins
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.counts import count_nonzero
from ncmodel.atoms.kink import Kink, Penalty
from ncmodel.atoms.layout import as_rows, reshaped, stack
from ncmodel.atoms.maxima import max
from ncmodel.atoms.spectral import normNuc, sigma_max
from ncmodel.atoms.sums import diff, sum
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.atom import Elementwise, Known, RowReduction, Values
from ncmodel.expressions.calls import atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import NONNEGATIVE, ZERO, Interval, scaled
from ncmodel.expressions.shapes import as_axes, described
from ncmodel.proximal import GroupNorm, NormBall, Separable, SupportFunction


def kink_at_zero(t: Interval) -> Interval:
    return ZERO.unless((t.lo <= 0) & (t.hi >= 0), NONNEGATIVE)


class Abs(Kink, Elementwise):
    is_magnitude = True

    def evaluate(self, *args: Array) -> Array:
        value: Array = np.abs(args[0])
        return value

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        slope: Array = np.sign(args[0])
        return slope

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        return None

    def penalty(self, weights: Array) -> Penalty:
        return Penalty(Separable(self.size, left=-weights, right=weights), self.args[0])

    def pieces(self, bound: Expression) -> list[Expression]:
        return [self.args[0] - bound, -self.args[0] - bound]

    def span(self, known: Known) -> Interval:
        return builtins.abs(known[0])

    def slopes(self, k: int, known: Known) -> Interval:
        return known[0].signum()

    def bends(self, known: Known) -> Interval:
        return kink_at_zero(known[0])


class Pos(Kink, Elementwise):
    is_magnitude = True

    def evaluate(self, *args: Array) -> Array:
        value: Array = np.maximum(args[0], 0.0)
        return value

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        return (args[0] > 0).astype(float)

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        return None

    def penalty(self, weights: Array) -> Penalty:
        return Penalty(Separable(self.size, right=weights), self.args[0])

    def pieces(self, bound: Expression) -> list[Expression]:
        return [self.args[0] - bound, -bound]

    def span(self, known: Known) -> Interval:
        return known[0].positive()

    def slopes(self, k: int, known: Known) -> Interval:
        return known[0].signum().positive()

    def bends(self, known: Known) -> Interval:
        return kink_at_zero(known[0])


class Norm(Kink, RowReduction):
    """The p-norm of each row, for 1 < p < inf."""

    is_magnitude = True

    def __init__(self, rows: Expression, shape: Shape, p: float = 2.0) -> None:
        self.p = p
        super().__init__(rows, shape)

    def settings(self) -> Hashable:
        return self.p

    def reduce(self, rows: Array) -> Array:
        if self.p == 2:
            value: Array = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        else:
            top = np.abs(rows).max(axis=1)
            value = top * np.linalg.norm(rows / np.where(top > 0, top, 1.0)[:, None], self.p, axis=1)
        return value

    def gradients(self, rows: Array, values: Array) -> Array:
        unit: Array = rows / np.where(values > 0, values, 1.0)
        return unit if self.p == 2 else np.sign(unit) * np.abs(unit) ** (self.p - 1)

    def row_hessians(self, rows: Array, values: Array, gradients: Array) -> tuple[Array, Array] | None:
        """0 at a zero row, where the norm has none; likewise at a zero entry for p < 2."""
        scale = np.where(values > 0, (self.p - 1) / np.where(values > 0, values, 1.0), 0.0)
        if self.p == 2:
            return scale, -scale
        shares = np.abs(rows) / np.where(values > 0, values, 1.0)
        return scale * np.where(shares > 0, shares, float(self.p < 2) and math.inf) ** (self.p - 2), -scale

    def penalty(self, weights: Array) -> Penalty:
        rows, columns = self.args[0].shape
        return Penalty(GroupNorm(rows, columns, weights, self.p), self.args[0])

    def simplified(self) -> Expression:
        rows = self.args[0]
        return Abs(reshaped(rows, self.shape)) if rows.shape[1] == 1 else self

    def span(self, known: Known) -> Interval:
        lengths = self.row_sums(builtins.abs(known[0]) ** self.p) ** (1 / self.p)
        reach = scaled(self.gain(0, known), known.radius(0))
        return (lengths * Interval(1 - 1e-13, 1 + 1e-13)) & Interval(0.0, reach)

    def slopes(self, k: int, known: Known) -> Interval:
        return known[0].signum() | ZERO

    def gain(self, k: int, known: Known) -> float:
        return float(self.args[0].shape[1] ** builtins.max(1 / self.p - 0.5, 0.0))

    def bends(self, known: Known) -> Interval:
        return Interval(0.0, ((self.p - 1) * self.span(known) ** -1).hi) if self.p >= 2 else NONNEGATIVE


class NormInf(Kink, RowReduction):
    def reduce(self, rows: Array) -> Array:
        value: Array = np.abs(rows).max(axis=1)
        return value

    def gradients(self, rows: Array, values: Array) -> Array:
        signs = np.sign(rows) * (np.abs(rows) == values)
        shares: Array = signs / np.maximum(np.abs(signs).sum(axis=1, keepdims=True), 1)
        return shares

    def row_hessians(self, rows: Array, values: Array, gradients: Array) -> tuple[Array, Array] | None:
        return None

    def penalty(self, weights: Array) -> Penalty:
        rows, columns = self.args[0].shape
        return Penalty(SupportFunction(NormBall(rows, columns, weights, 1.0)), self.args[0])

    def pieces(self, bound: Expression) -> list[Expression]:
        column = reshaped(bound, (self.size, 1))
        return [self.args[0] - column, -self.args[0] - column]

    def span(self, known: Known) -> Interval:
        return builtins.abs(known[0]).moved(self.args[0].shape, self.evaluate)

    def slopes(self, k: int, known: Known) -> Interval:
        return known[0].signum() | ZERO

    def gain(self, k: int, known: Known) -> float:
        return 1.0


@atom("absolute", "fabs")
def abs(x: Expression) -> Expression:
    """The absolute value of each entry."""
    return Abs(x)


@atom()
def pos(x: Expression) -> Expression:
    """maximum(x, 0)."""
    return Pos(x)


@atom()
def neg(x: Expression) -> Expression:
    """maximum(-x, 0)."""
    return Pos(-x)


@atom()
def norm1(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the absolute values of the entries."""
    return sum(abs(x), axis, keepdims)


@atom()
def norm2(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """norm(x, 2): the Euclidean norm of a vector, or the largest singular value of a matrix."""
    return norm(x, 2, axis, keepdims)


@atom()
def norm_inf(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The largest absolute value of an entry."""
    return NormInf(*as_rows(x, axis, keepdims))


@atom()
def norm(x: Expression, p: Any = None, axis: Any = None, keepdims: bool = False) -> Expression:
    """The p-norm of a vector, or along an axis. For a matrix, p is 1, 2, inf, "fro" or "nuc"."""
    order = p.lower() if isinstance(p, str) else p
    order = math.inf if isinstance(order, str) and order == "inf" else order
    if len(as_axes(axis, x)) > 1 and not (isinstance(order, str) and order == "fro"):
        value = matrix_norm(x, order)
        return reshaped(value, (1, 1)) if keepdims else value
    if order is None or (isinstance(order, str) and order == "fro"):
        order = 2
    if not isinstance(order, (int, float, np.number)) or not order >= 0:
        raise DomainError(f"The p of a vector norm is a number >= 0 or inf, not {p!r}.", x)
    if order == 0:
        return count_nonzero(x, axis, keepdims)
    if order < 1:
        root: Expression = sum(abs(x) ** float(order), axis, keepdims) ** (1 / float(order))
        return root
    if order in (1, math.inf):
        return (norm1 if order == 1 else norm_inf)(x, axis, keepdims)
    return Norm(*as_rows(x, axis, keepdims), float(order))


def matrix_norm(x: Expression, p: Any) -> Expression:
    if x.ndim == 2 and p is None and 1 in x.shape:
        return Norm(*as_rows(x, None))  # every convention agrees on a row or a column
    if x.ndim != 2 or not isinstance(p, (str, int, float, np.number)) or p not in (1, 2, math.inf, "nuc"):
        raise ShapeError(
            f'Say which norm of {described([x])} you mean: 2 (the largest singular value), "fro" or "nuc"; '
            "or give an axis.",
            x,
        )
    if p in (2, "nuc"):
        return Norm(*as_rows(x, None)) if 1 in x.shape else (sigma_max if p == 2 else normNuc)(x)
    return max(norm1(x, axis=0 if p == 1 else 1))


@atom()
def tv(x: Expression, *channels: Expression) -> Expression:
    """Total variation: norm1(diff(x)) of a vector; of a matrix, the sum of its gradient's Euclidean norms."""
    if x.ndim == 1 and not channels:
        return norm1(diff(x))
    images = (x, *channels)
    if x.ndim != 2 or builtins.min(x.shape) < 2 or any(image.shape != x.shape for image in images):
        raise ShapeError(
            f"tv needs a vector, or matrices of one shape, 2 by 2 at least, not {described(images)}.", x
        )
    steps = [step for X in images for step in (X[:-1, 1:] - X[:-1, :-1], X[1:, :-1] - X[:-1, :-1])]
    return sum(norm(stack(steps, axis=2), 2, axis=2))
