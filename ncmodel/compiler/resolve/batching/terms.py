"""Nested additions and scalings, read as one weighted sum."""

from __future__ import annotations

import math
from typing import NamedTuple

from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.layout import Concatenate, Reshape
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.sums import Sum
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant

# A factor is multiplied into a sum only if that is deeper than this, as the chain e = 0.9 * e + term is.
CHAIN_DEPTH = 16


class Terms(NamedTuple):
    weights: dict[Expression, float]
    offset: float


def number(node: Expression) -> float | None:
    """The value of a scalar constant, or of the reciprocal that a division by one leaves."""
    if node.shape or node.degree:
        return None
    if isinstance(node, Constant):
        return float(node.data)
    if type(node) is FixedPower and node.exponent == -1 and isinstance(node.args[0], Constant):
        divisor = float(node.args[0].data)
        return 1 / divisor if divisor and math.isfinite(1 / divisor) else None
    return None


def addends(node: Expression) -> list[tuple[float, Expression]] | None:
    """One level of the node as a weighted sum, if it is one."""
    if isinstance(node, Combination):
        return list(zip(node.coefficients, node.args, strict=True))
    if isinstance(node, Multiply):
        for factor, other in (node.args, node.args[::-1]):
            if (weight := number(factor)) is not None:
                return [(weight, other)]
    elif isinstance(node, Sum) and not node.shape and isinstance(node.args[0], Concatenate):
        pieces = node.args[0].args
        if all(isinstance(piece, Reshape) and not piece.args[0].shape for piece in pieces):
            return [(1.0, piece.args[0]) for piece in pieces]
    return None


def flattened(node: Expression, uses: dict[Expression, int]) -> Terms | None:
    """The terms of a sum. An inner sum that has other uses stays one term, so that it stays shared."""
    pending = addends(node)
    if pending is None:
        return None
    pending.reverse()
    weights: dict[Expression, float] = {}
    offset = 0.0
    while pending:
        weight, term = pending.pop()
        if (value := number(term)) is not None:
            offset += weight * value
            continue
        inner = addends(term) if uses[term] == 1 else None
        if inner is not None and (abs(weight) == 1 or len(inner) == 1 or term.depth > CHAIN_DEPTH):
            pending += [(weight * factor, part) for factor, part in reversed(inner)]
        else:
            weights[term] = weights.get(term, 0.0) + weight
    # Factors that overflow when multiplied together are left where they stand.
    return Terms(weights, offset) if math.isfinite(offset + sum(map(abs, weights.values()))) else None
