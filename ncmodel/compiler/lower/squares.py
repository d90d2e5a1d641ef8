"""The weighted squares among the terms of f, for the methods that treat them apart."""

from __future__ import annotations

import functools

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.layout import joined
from ncmodel.atoms.reductions import SumSquares
from ncmodel.compiler.derivatives.affine import MOST_ENTRIES, MOST_PRODUCTS, affine_matrix
from ncmodel.compiler.lower.oracles import Oracle
from ncmodel.compiler.lower.row_jacobian import RowJacobian
from ncmodel.compiler.model.identities import is_square
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import linear_split, weighted_sum
from ncmodel.expressions.expression import Expression
from ncmodel.solvers.oracles import FewSquares, LeastSquares

Term = tuple[Array, Expression]  # weights, and the node whose entries they multiply
FEW_ROWS = 2000  # beyond this, their multipliers cost more than they save


def _terms(smooth: Expression) -> list[Term]:
    return linear_split(smooth, 1.0, lambda node: node.degree > 1)


def _is_square(node: Expression) -> bool:
    return isinstance(node, SumSquares) or is_square(node)


def _stacked(squares: list[Term]) -> tuple[Expression, Array]:
    """All that is squared, end to end, and the weight of each entry."""
    weights = [np.broadcast_to(weight, node.args[0].shape).ravel() for weight, node in squares]
    return joined([node.args[0] for _, node in squares]), np.concatenate(weights)


def least_squares(smooth: Expression, layout: Layout) -> LeastSquares | None:
    """The squares with positive weights."""
    curved = [(weight, node) for weight, node in _terms(smooth) if node.degree > 1]
    squares = [(weight, node) for weight, node in curved if _is_square(node) and (weight >= 0).all()]
    rows = sum(node.args[0].size for _, node in squares)
    if not rows or min(rows, layout.size) > MOST_PRODUCTS or rows * layout.size > MOST_ENTRIES // 4:
        return None
    weights = _stacked(squares)[1]
    residuals = functools.cache(lambda: [RowJacobian(node.args[0], layout) for _, node in squares])

    def linearize(x: Array) -> tuple[Array, Array]:
        values, jacobians = zip(*(each(x) for each in residuals()), strict=True)
        return (
            (values[0], jacobians[0]) if len(values) == 1 else (np.concatenate(values), np.vstack(jacobians))
        )

    return LeastSquares(rows, weights, linearize, len(squares) == len(curved))


def few_squares(smooth: Expression, layout: Layout) -> FewSquares | None:
    """The squares of short affine maps, apart from the rest."""
    squares, rest, room = list[Term](), list[Term](), min(FEW_ROWS, layout.size // 2)
    for weight, node in _terms(smooth):
        if _is_square(node) and (weight > 0).all() and node.args[0].degree == 1 and node.args[0].size <= room:
            squares.append((weight, node))
            room -= node.args[0].size
        else:
            rest.append((weight, node))
    if not squares:
        return None
    stacked, weights = _stacked(squares)
    matrix = affine_matrix(stacked, layout)
    oracle = Oracle(weighted_sum(rest), stacked, layout)
    return None if matrix is None else FewSquares(oracle, weights, matrix, oracle.hessian_product)
