"""Power means and entrywise p-norms. Below p = 1 they are concave, on nonnegative entries."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.elementwise import exp, log
from ncmodel.atoms.layout import as_rows, reshaped
from ncmodel.atoms.norms import Norm, norm1, norm_inf
from ncmodel.atoms.numpy_layout import fixed
from ncmodel.atoms.sums import Sum, sum
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.atom import Known, RowReduction
from ncmodel.expressions.calls import atom
from ncmodel.expressions.data import read_real_array
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import NONNEGATIVE, Interval, widened
from ncmodel.expressions.shapes import as_axes, described, require_matrix
from ncmodel.expressions.text import text


class ConcaveMean(RowReduction):
    """Concave, nondecreasing and homogeneous in the entries of each row, which must be nonnegative."""

    def domain(self) -> Sequence[tuple[int, float, float]]:
        return [(0, 0.0, math.inf)]

    def convexity(self) -> int:
        return -1

    def span(self, known: Known) -> Interval:
        entries = known[0] & NONNEGATIVE
        with np.errstate(all="ignore"):
            lo, hi = (
                self.evaluate(np.broadcast_to(end, self.args[0].shape)) for end in (entries.lo, entries.hi)
            )
        return widened(lo, hi, 1e-12) & NONNEGATIVE

    def slopes(self, k: int, known: Known) -> Interval:
        return NONNEGATIVE


class GeoMean(ConcaveMean):
    """prod(row**weights), for positive weights that add up to 1."""

    def __init__(self, rows: Expression, shape: Shape, weights: Array) -> None:
        self.weights = weights
        super().__init__(rows, shape)

    def settings(self) -> Hashable:
        return self.weights.tobytes()

    def reduce(self, rows: Array) -> Array:
        value: Array = np.exp((np.log(rows) * self.weights).sum(axis=1))
        return value

    def gradients(self, rows: Array, values: Array) -> Array:
        gradients: Array = self.weights * (values / rows)
        return gradients

    def row_hessians(self, rows: Array, values: Array, gradients: Array) -> tuple[Array, Array] | None:
        return -gradients / rows, 1 / values

    def definition(self) -> Expression:
        (rows,) = self.args
        return reshaped(exp(Sum(log(rows) * self.weights, (1,))), self.shape)


class PowerSum(ConcaveMean):
    """sum(row**p)**(1 / p), for p < 1 other than 0."""

    def __init__(self, rows: Expression, shape: Shape, p: float) -> None:
        self.p = p
        super().__init__(rows, shape)

    def settings(self) -> Hashable:
        return self.p

    def reduce(self, rows: Array) -> Array:
        scale = rows.max(axis=1) if self.p > 0 else rows.min(axis=1)  # so that no power overflows
        is_plain = (scale > 0) & (scale < math.inf)
        shares = np.abs(rows) / np.where(is_plain, scale, 1.0)[:, None]
        value = np.where(is_plain, scale * (shares**self.p).sum(axis=1) ** (1 / self.p), scale)
        return np.where(rows.min(axis=1) < 0, np.nan, value)

    def gradients(self, rows: Array, values: Array) -> Array:
        gradients: Array = (rows / values) ** (self.p - 1)
        return gradients

    def row_hessians(self, rows: Array, values: Array, gradients: Array) -> tuple[Array, Array] | None:
        return (self.p - 1) * gradients / rows, (1 - self.p) / values

    def definition(self) -> Expression:
        return reshaped(exp(log(Sum(exp(self.p * log(self.args[0])), (1,))) / self.p), self.shape)


def as_order(name: str, p: Any) -> float:
    if isinstance(p, str) and p.lower() == "inf":
        return math.inf
    if not isinstance(p, Real) or p == 0 or not -math.inf < float(p):
        advice = " To count the nonzero entries, use count_nonzero(x)." * (isinstance(p, Real) and p == 0)
        raise DomainError(f"The order of {name} is a number other than 0, or inf, not {text(p)}.{advice}")
    return float(p)


@atom()
def pnorm(x: Expression, p: Any = 2, axis: Any = None, keepdims: bool = False) -> Expression:
    """sum(abs(x)**p)**(1/p) of the entries, of a matrix too. For p < 1 it is concave, on x >= 0."""
    order = as_order("pnorm", p)
    if order in (1, math.inf):
        return (norm1 if order == 1 else norm_inf)(x, axis, keepdims)
    return (Norm if order > 1 else PowerSum)(*as_rows(x, axis, keepdims), order)


@atom()
def mixed_norm(X: Expression, p: Any = 2, q: Any = 1) -> Expression:
    """The q-norm of the vector of the rows' p-norms."""
    require_matrix("mixed_norm", X)
    return pnorm(pnorm(X, as_order("mixed_norm", p), axis=1), as_order("mixed_norm", q))


@atom()
def geo_mean(x: Expression, p: Any = None, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """prod(x**p)**(1/sum(p)), on x >= 0. The weights p are all 1 unless given."""
    rows, shape = as_rows(x, axis, keepdims)
    count = rows.shape[1]
    weights = np.ones(count) if p is None else read_real_array(fixed(p, "The p of geo_mean"), "p")
    lengths = [x.shape[i] for i in sorted(as_axes(axis, x)) if x.shape[i] > 1]
    if p is not None and [n for n in weights.shape if n != 1] != lengths:
        raise ShapeError(f"geo_mean has weights of shape {weights.shape} for {described([x])}.", x)
    if weights.min() < 0 or not 0 < weights.sum() < math.inf:
        raise DomainError(f"The weights of geo_mean are finite, >= 0 and not all 0, unlike {text(p)}.", x)
    used = np.flatnonzero(weights)
    return GeoMean(rows if used.size == count else rows[:, used], shape, weights.take(used) / weights.sum())


@atom()
def harmonic_mean(x: Expression) -> Expression:
    """The number of entries over sum(1/x), on x >= 0."""
    return x.size * pnorm(x, -1)


@atom()
def inv_prod(x: Expression) -> Expression:
    """1/prod(x), on x > 0."""
    reciprocal: Expression = exp(-sum(log(x)))
    return reciprocal
