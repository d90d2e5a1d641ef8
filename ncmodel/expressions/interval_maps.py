"""Intervals through linear and multilinear maps whose own coefficients are nonnegative."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import EPS, Shape
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.interval import WHOLE, ZERO, Interval, interval, widened
from ncmodel.expressions.shapes import filled

DENSE_UP_TO = 40_000  # entries of a sparse matrix or an operator


class SparseRange(Interval):
    """A sparse matrix. As an interval it is the hull of its entries; products use the matrix itself."""

    __slots__ = ("matrix",)

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.data.min(initial=0.0), matrix.data.max(initial=0.0))
        self.matrix = matrix


def range_of_data(data: Any) -> Interval:
    if isinstance(data, (np.ndarray, np.generic)) or math.prod(data.shape) <= DENSE_UP_TO:
        return interval(dense(data))
    return WHOLE if is_operator(data) else SparseRange(sp.csr_array(data))


def sizes(bounds: Interval, shape: Shape) -> Any:
    """The largest absolute value of each entry, as an operand."""
    return abs(bounds.matrix) if isinstance(bounds, SparseRange) else filled(bounds.magnitude, shape)


def signed_parts(bounds: Interval, shape: Shape) -> list[tuple[int, Any, Any]]:
    """(sign, least, most) of the positive and the negative part, unless that is zero."""
    parts = []
    for sign in (1, -1):
        if not (bounds.hi > 0 if sign > 0 else bounds.lo < 0).any():
            continue
        if isinstance(bounds, SparseRange):
            least = most = (sign * bounds.matrix).maximum(0.0)
        else:
            near, far = (bounds.lo, bounds.hi)[::sign]
            most = filled(np.maximum(sign * far, 0.0), shape)
            least = most if near is far else filled(np.maximum(sign * near, 0.0), shape)
        parts.append((sign, least, most))
    return parts


def apply_to_sizes(operation: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """The map at nonnegative operands, in which 0 * inf is 0."""
    infinite = {k: np.isinf(a) for k, a in enumerate(operands) if not sp.issparse(a) and np.isinf(a).any()}
    finite = [np.where(infinite[k], 1.0, a) if k in infinite else a for k, a in enumerate(operands)]
    result = operation(*finite)
    for k, where in infinite.items():
        result = np.where(operation(*finite[:k], where.astype(float), *finite[k + 1 :]) > 0, math.inf, result)
    return result


def schur_norm(row_sums: Any, column_sums: Any) -> float:
    """Schur's bound on the norm of a matrix, from the sums of its entries' absolute values."""
    bound = math.sqrt(np.max(row_sums, initial=0.0) * np.max(column_sums, initial=0.0)) * (1 + 1e-12)
    return math.inf if math.isnan(bound) else bound


def image(operation: Callable[..., Any], operands: Sequence[Interval], shapes: Sequence[Shape]) -> Interval:
    """Bounds on a map that is linear in each operand."""
    if any(bounds.equals(0) for bounds in operands):
        return ZERO
    if any(bounds.is_whole for bounds in operands):
        return WHOLE
    error = EPS * (max(map(math.prod, shapes)) + len(shapes))
    total = ZERO
    for choice in itertools.product(*map(signed_parts, operands, shapes)):
        signs, least, most = zip(*choice, strict=True)
        hi = apply_to_sizes(operation, most)
        lo = hi if all(a is b for a, b in zip(least, most, strict=True)) else apply_to_sizes(operation, least)
        total += widened(lo, hi, error) * float(math.prod(signs))
    if sum(not bounds.sign() for bounds in operands) > 1:  # the parts of one entry exclude each other
        most_of_all = apply_to_sizes(operation, list(map(sizes, operands, shapes)))
        total &= widened(-most_of_all, most_of_all, error)
    return total
