"""Variances and covariances."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncmodel.atoms.layout import reshape, vstack
from ncmodel.atoms.means import pnorm
from ncmodel.atoms.reductions import sum_squares
from ncmodel.atoms.sums import mean
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.calls import as_operand, atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.registry import numpy_function
from ncmodel.expressions.shapes import as_axes, described
from ncmodel.expressions.text import text


def deviations(x: Expression, axis: Any, ddof: float) -> tuple[Expression, float]:
    """From the mean along the axis, with their degrees of freedom."""
    if not isinstance(ddof, (int, float, np.number)):
        raise DomainError(f"ddof is a number, not {text(ddof)}.", x)
    count = math.prod(x.shape[i] for i in as_axes(axis, x)) - ddof
    if not count > 0:
        raise DomainError(f"{described([x])} has too few entries for a variance with ddof={ddof}.", x)
    return x - (mean(x) if axis is None else mean(x, axis, True)), float(count)


@atom("var")
def var(x: Expression, axis: Any = None, keepdims: bool = False, ddof: float = 0) -> Expression:
    """The sum of the squared deviations from the mean, over the number of entries less ddof."""
    centred, count = deviations(x, axis, ddof)
    return sum_squares(centred, axis, keepdims) / count


@atom("std")
def std(x: Expression, axis: Any = None, keepdims: bool = False, ddof: float = 0) -> Expression:
    """The square root of var: a norm of the deviations."""
    centred, count = deviations(x, axis, ddof)
    return pnorm(centred, 2, axis, keepdims) / math.sqrt(count)


@atom()
def cov(X: Expression, rowvar: bool = False, ddof: float = 1) -> Expression:
    """The covariance matrix of the columns, as in pandas; with rowvar, of the rows, as in NumPy."""
    if X.ndim == 1:
        return var(X, ddof=ddof)
    if X.ndim != 2:
        raise ShapeError(f"cov needs a vector or a matrix, not {described([X])}.", X)
    centred, count = deviations(X.T if rowvar else X, 0, ddof)
    covariance: Expression = centred.T @ centred / count
    return covariance


@numpy_function("cov")
def numpy_cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Expression:
    parts = [as_operand(part) for part in (m, y) if part is not None]
    rows = vstack([part if rowvar else part.T for part in parts])
    matrix = cov(rows, True, int(not bias) if ddof is None else ddof)
    return matrix if matrix.size > 1 else reshape(matrix, ())
