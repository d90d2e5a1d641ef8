"""Weighted sums of sorted entries or eigenvalues, in terms of `sum_largest`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.maxima import max, sum_largest
from ncmodel.atoms.spectral import eigenvalues
from ncmodel.atoms.sums import sum
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.calls import atom, require_constant
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.shapes import described, require_matrix
from ncmodel.expressions.text import text


class DotSort(Atom):
    """Of x and weights. It lasts only until the weights are numbers."""

    nonsmooth = True

    def ascending(self, weights: Array) -> Array:
        return np.sort(np.pad(weights.ravel(), (0, self.args[0].size - weights.size)))

    def evaluate(self, *args: Array) -> Array:
        value: Array = np.sort(args[0], axis=None) @ self.ascending(args[1])
        return value

    def simplified(self) -> Expression:
        """Summed by parts: each rise of the sorted weights multiplies the entries from there up."""
        x, weights = self.args
        if not (isinstance(weights, Constant) and x.degree):
            return self
        rises = np.diff(self.ascending(dense(weights.data)), prepend=0.0)
        places = np.flatnonzero(rises).tolist() or [0]
        tops = [
            sum(x) if not j else max(x) if j == x.size - 1 else sum_largest(x, x.size - j) for j in places
        ]
        return Combination(tops, rises[places].tolist(), ())


def require_count(name: str, k: Any) -> None:
    if not isinstance(k, (int, float, np.number)) or not k > 0:
        raise DomainError(f"{name} needs a number k > 0, not {text(k)}.")


@atom()
def sum_smallest(x: Expression, k: float, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the k smallest entries."""
    require_count("sum_smallest", k)
    negated = sum_largest(-x, k, axis, keepdims)
    return Combination([negated], [-1.0], negated.shape)


@atom()
def lambda_sum_largest(X: Expression, k: float) -> Expression:
    """The sum of the k largest eigenvalues of a symmetric matrix."""
    require_matrix("lambda_sum_largest", X, square=True)
    require_count("lambda_sum_largest", k)
    return sum_largest(eigenvalues(X), k)


@atom()
def lambda_sum_smallest(X: Expression, k: float) -> Expression:
    """The sum of the k smallest eigenvalues of a symmetric matrix."""
    require_matrix("lambda_sum_smallest", X, square=True)
    require_count("lambda_sum_smallest", k)
    return sum_smallest(eigenvalues(X), k)


@atom()
def dotsort(x: Expression, W: Expression) -> Expression:
    """sort(x) @ sort(W), of all the entries, for constant weights W that are padded with zeros."""
    require_constant("dotsort", weights=W)
    if not 0 < W.size <= x.size:
        raise ShapeError(f"dotsort needs at most one weight for each entry, not {described([x, W])}.", W)
    return DotSort([x, W], ()).simplified()


@atom()
def cvar(x: Expression, beta: float) -> Expression:
    """The conditional value at risk: the mean of the largest share 1 - beta of the entries."""
    if not isinstance(beta, (int, float, np.number)) or not 0 <= beta < 1:
        raise DomainError(f"cvar needs a number beta with 0 <= beta < 1, not {text(beta)}.", x)
    count = float((1 - beta) * x.size)
    return Combination([sum_largest(x, count)], [1 / count], ())
