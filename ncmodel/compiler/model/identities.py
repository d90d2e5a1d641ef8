"""Identities between atoms, so that a model compiles alike however it is spelled."""

from __future__ import annotations

import numpy as np

from ncmodel.atoms.arithmetic import Combination, expand
from ncmodel.atoms.layout import Reshape, Transpose, as_rows, reshaped, stack
from ncmodel.atoms.norms import Abs, Norm, NormInf, Pos
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.spectral import SingularValues
from ncmodel.atoms.sums import Sum
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, scalar_of

MERGE_UP_TO = 8  # arguments; merging longer sums one by one would take quadratic time


def rewritten(node: Atom) -> Expression:
    """An equal and plainer expression, or the node itself."""
    x = node.args[0] if node.args else node
    if isinstance(node, Combination):
        return merged(node)
    if isinstance(node, FixedPower):
        return root_as_norm(node) if node.exponent == 0.5 else even_power(node)
    if isinstance(node, SumSquares) and isinstance(x, (Abs, Norm)) and getattr(x, "p", 2) == 2:
        return SumSquares(x.args[0])
    if isinstance(node, (Abs, Pos)) and (isinstance(x, SingularValues) or getattr(x, "is_magnitude", False)):
        return x
    if isinstance(node, (NormInf, Norm)) and (rows := without_abs(x)) is not None:
        return node.with_args([rows])
    return node


def without_abs(x: Expression) -> Expression | None:
    """For abs(u) rearranged, u rearranged alike."""
    moves: list[Atom] = []
    while isinstance(x, (Reshape, Transpose)):
        moves.append(x)
        x = x.args[0]
    if not isinstance(x, Abs):
        return None
    plain = x.args[0]
    for move in reversed(moves):
        plain = move.with_args([plain])
    return plain


def merged(node: Combination) -> Expression:
    """Short nested sums as one, with repeated arguments and scalar constants collected, and zeros dropped."""
    totals: dict[Expression, float] = {}
    for coefficient, arg in zip(node.coefficients, node.args, strict=True):
        opens = isinstance(arg, Combination) and (
            len(arg.args) == 1 or (abs(coefficient) == 1 and len(arg.args) < MERGE_UP_TO and not arg.shape)
        )
        inner = zip(arg.coefficients, arg.args, strict=True) if opens else [(1.0, arg)]  # type: ignore[attr-defined]
        for factor, part in inner:
            totals[part] = totals.get(part, 0.0) + coefficient * factor
    numbers = [part for part in totals if scalar_of(part) is not None]
    if len(numbers) > 1:
        totals[Constant(sum(totals.pop(part) * (scalar_of(part) or 0.0) for part in numbers))] = 1.0
    totals = {part: total for part, total in totals.items() if total and scalar_of(part) != 0}
    if not totals:
        return expand(Constant(0.0), node.shape)
    if len(totals) == len(node.args) and all(a is b for a, b in zip(totals, node.args, strict=True)):
        return node
    return Combination(list(totals), list(totals.values()), node.shape)


def even_power(node: FixedPower) -> Expression:
    (x,) = node.args
    if isinstance(x, Abs) and node.exponent % 2 == 0:
        return FixedPower(x.args[0], node.exponent)
    if isinstance(x, Norm) and x.p == 2 and node.exponent % 2 == 0:
        return FixedPower(reshaped(Sum(x.args[0] ** 2, (1,)), x.shape), node.exponent / 2)
    return node


def is_square(x: Expression) -> bool:
    return isinstance(x, FixedPower) and x.exponent == 2


def root_as_norm(node: FixedPower) -> Expression:
    """The root of a sum of squares is a norm, with a kink at zero."""
    (x,) = node.args
    if isinstance(x, SumSquares):
        return Norm(*as_rows(x.args[0], None))
    if is_square(x):
        return Abs(x.args[0])
    if isinstance(x, Sum) and is_square(x.args[0]):
        return Norm(as_rows(x.args[0].args[0], x.axes)[0], x.shape)
    if not isinstance(x, Combination) or min(x.coefficients) <= 0:
        return node
    if len(x.args) == 1 and isinstance(x.args[0], (SumSquares, Sum)):
        return Combination([x.args[0] ** 0.5], [x.coefficients[0] ** 0.5], x.shape)
    if all(map(is_square, x.args)):
        pairs = zip(np.sqrt(x.coefficients), x.args, strict=True)
        return Norm(*as_rows(stack([expand(root * arg.args[0], x.shape) for root, arg in pairs], -1), -1))
    return node
