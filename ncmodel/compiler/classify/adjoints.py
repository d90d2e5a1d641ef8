"""The coefficients of an expression that is affine in one variable, as an expression of the others."""

from __future__ import annotations

import numpy as np

from ncmodel.atoms.arithmetic import Combination, Multiply, combine, expand
from ncmodel.atoms.layout import Reshape, reshaped
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.model.nodes import Adjoint
from ncmodel.compiler.model.terms import (
    rebuilt,
)
from ncmodel.expressions.atom import Atom, Linear, Multilinear
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable


def affine_parts(phi: Expression, y: Variable) -> tuple[Expression, Expression | None] | None:
    """(G, c) with phi = <G, y> + c, neither depending on y; None if phi is not affine in y."""
    at_zero: dict[Expression, Expression | None] = {y: None}  # of the nodes that depend on y; None is 0
    order = [node for node in walk([phi], lambda node: not node.degree) if isinstance(node, Atom)]
    for node in order:
        moving = [arg for arg in node.args if arg in at_zero]
        if not moving:
            continue
        if not (isinstance(node, Linear) or (isinstance(node, Multilinear) and len(moving) == 1)):
            return None
        zeros = [arg for arg in moving if at_zero[arg] is None]
        vanishes = len(zeros) == (len(node.args) if isinstance(node, Linear) else 1)
        values = {arg: Constant(np.zeros(arg.shape)) if (v := at_zero[arg]) is None else v for arg in moving}
        at_zero[node] = None if vanishes else rebuilt(node, values)
    bars: dict[Expression, list[Expression]] = {phi: [Constant(1.0)]}
    for node in reversed(order):
        if node in at_zero:
            bar = combine(bars[node])
            for k, arg in enumerate(node.args):
                if arg in at_zero:
                    bars.setdefault(arg, []).append(adjoint(node, k, bar))
    return expand(combine(bars.get(y, [])), y.shape), at_zero.get(phi, phi)


def adjoint(node: Atom, k: int, bar: Expression) -> Expression:
    """As an expression, in ordinary atoms where it can be: the curvature rules know those."""
    arg = node.args[k]
    others = [] if isinstance(node, Linear) else [other for j, other in enumerate(node.args) if j != k]
    if isinstance(node, Reshape):
        return reshaped(bar, arg.shape)
    if isinstance(node, Sum):
        return expand(reshaped(bar, node.kept_shape), arg.shape)
    if isinstance(node, Combination) and arg.shape == node.shape:
        return combine([bar], [node.coefficients[k]])
    factor = bar if bar.degree else Constant(bar.value)
    if (isinstance(node, Multiply) and arg.shape == node.shape) or (
        isinstance(node, MatMul) and not node.shape
    ):
        return Multiply(factor, others[0], warn=False).simplified()
    if isinstance(node, MatMul) and (others[0].ndim == 2 or arg.ndim == 1):
        return MatMul(others[0].T, factor) if k else MatMul(factor, others[0].T)
    return Adjoint(node, k, bar, others)
