"""Whether an objective is a least-squares fit, and of which residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Multiply
from ncmodel.atoms.norms import Norm
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import SumSquares
from ncmodel.compiler.model.terms import linear_split
from ncmodel.expressions.expression import Expression


class Squares(NamedTuple):
    weights: Array  # in the shape of the residuals
    residuals: Expression


class Fit(NamedTuple):
    squares: list[Squares]
    others: list[Expression]  # the terms with variables that are no squares, or have a negative weight


def as_fit(objective: Expression) -> Fit:
    """The minimised objective, taken apart. The root of a sum of squares counts as that sum."""
    terms = _terms(objective)
    if len(terms) == 1 and terms[0][1].size == 1 and terms[0][0] > 0:
        node = terms[0][1]
        if isinstance(node, FixedPower) and node.exponent > 0 and node.exponent != 2:
            terms = _terms(node.args[0])
    fit = Fit([], [])
    for weights, node in terms:
        inner = node.args[0] if len(terms) == 1 and _is_length(node) else _squared(node)
        if inner is not None and (weights >= 0).all():
            inner = inner.args[0] if _is_length(inner) else inner
            spread = weights.reshape(()) if weights.size == 1 else weights
            fit.squares.append(Squares(np.broadcast_to(spread, inner.shape), inner))
        else:
            fit.others.append(node)
    return fit


def _squared(node: Expression) -> Expression | None:
    """r, for sum_squares(r), r**2, r * r and r @ r."""
    is_product = isinstance(node, Multiply) or (isinstance(node, MatMul) and not node.shape)
    is_square = isinstance(node, SumSquares) or (isinstance(node, FixedPower) and node.exponent == 2)
    return node.args[0] if is_square or (is_product and node.args[0] is node.args[1]) else None


def _terms(root: Expression) -> list[tuple[Array, Expression]]:
    return [
        (weights, node) for weights, node in linear_split(root, 1.0, lambda n: n.degree > 1) if node.degree
    ]


def _is_length(node: Expression) -> bool:
    return isinstance(node, Norm) and node.p == 2 and node.size == 1
