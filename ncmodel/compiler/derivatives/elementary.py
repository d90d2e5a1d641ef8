"""The same graph with sums of products written out, so that its nonlinear nodes work entry by entry."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

from ncmodel.atoms.arithmetic import Multiply
from ncmodel.atoms.layout import Transpose, reshaped
from ncmodel.atoms.powers import FixedPower, InvPos
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import Prod, QuadForm, QuadOverLin, SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import is_linear_step, rebuilt, total
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.linalg.patterns import TooLarge


def elementary(roots: Sequence[Expression], most: int) -> list[Expression]:
    """Raises `TooLarge` if a product has more than `most` terms."""
    new: dict[Expression, Expression] = {}
    for node in walk(roots, lambda node: not node.degree):
        if node.degree and node.args and (form := written_out(rebuilt(node, new), most)) is not node:
            new[node] = form
    return [new.get(root, root) for root in roots]


def written_out(node: Expression, most: int) -> Expression:
    if isinstance(node, Magnitude):
        return node.args[0]
    if isinstance(node, SumSquares):
        return total(FixedPower(node.args[0], 2.0))
    if isinstance(node, QuadOverLin):
        return times(total(FixedPower(node.args[0], 2.0)), InvPos(node.args[1]))
    if isinstance(node, QuadForm):
        return total(times(node.args[0], MatMul(node.args[1], node.args[0])))
    if isinstance(node, Prod):
        return node.definition()
    if isinstance(node, Einsum):
        return contraction(node.inputs, node.output, node.args, most)
    if isinstance(node, MatMul) and not is_linear_step(node):
        left, right = "ij"[-node.args[0].ndim :], "jk"[: node.args[1].ndim]
        return contraction([left, right], (left + right).replace("j", ""), node.args, most)
    return node


def times(a: Expression, b: Expression) -> Expression:
    return Multiply(a, b, warn=False)


def contraction(inputs: Sequence[str], output: str, operands: Sequence[Expression], most: int) -> Expression:
    lengths = {
        c: n for word, x in zip(inputs, operands, strict=True) for c, n in zip(word, x.shape, strict=True)
    }
    if math.prod(lengths.values()) > most:
        raise TooLarge
    letters = [*output, *(c for c in lengths if c not in output)]
    factors = []
    for word, x in zip(inputs, operands, strict=True):
        turned = Transpose(x, tuple(word.index(c) for c in letters if c in word))
        factors.append(reshaped(turned, tuple(lengths[c] if c in word else 1 for c in letters)))
    product = functools.reduce(times, sorted(factors, key=lambda factor: not factor.degree))
    return Sum(product, tuple(range(len(output), len(letters))))
