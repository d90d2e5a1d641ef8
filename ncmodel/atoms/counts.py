"""Counts of nonzero entries and of nonzero singular values."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ncmodel.arrays import EPS, Array
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.layout import Index, Reshape, Transpose
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.spectral import SingularValues
from ncmodel.atoms.sums import Sum, sum
from ncmodel.errors import UsageError
from ncmodel.expressions.atom import Elementwise, Known, Values
from ncmodel.expressions.calls import as_operand, atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.interval import WHOLE, Interval
from ncmodel.expressions.registry import ATOMS, NUMPY
from ncmodel.expressions.shapes import require_matrix
from ncmodel.expressions.text import text

ROUNDING = 1e-11  # of the largest entry: a computed entry below this is not counted


class Sign(Elementwise):
    """A model may hold it only where its argument is >= 0, so that it counts the nonzero entries."""

    nonsmooth = True

    def evaluate(self, *args: Array) -> Array:
        signs: Array = np.sign(args[0])
        return signs

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        return np.zeros(self.shape)

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        return None

    def span(self, known: Known) -> Interval:
        return known[0].signum()

    def slopes(self, k: int, known: Known) -> Interval:
        return Interval(0.0, WHOLE.hi)


class AboveRounding(Sign):
    """1 for each value above `share` of the largest."""

    def __init__(self, values: Expression, share: float) -> None:
        self.share = share
        super().__init__(values)

    def settings(self) -> Hashable:
        return self.share

    def evaluate(self, *args: Array) -> Array:
        sizes = np.abs(args[0])
        return np.asarray(
            np.sign(args[0]) * (sizes > self.share * sizes.max(initial=0.0, where=sizes < np.inf))
        )

    def span(self, known: Known) -> Interval:
        signs = super().span(known)
        return Interval(np.minimum(signs.lo, 0.0), np.maximum(signs.hi, 0.0))


def signs_of(x: Expression) -> Expression:
    """A solve can hold a variable at 0 exactly, but a sum of several, as in diff(x, 2), only to rounding."""
    nodes = walk([x], lambda node: not node.degree)
    is_computed = any(node.degree and isinstance(node, (Combination, MatMul, Sum)) for node in nodes)
    return AboveRounding(x, ROUNDING) if is_computed else Sign(x)


def jump_advice(x: Expression) -> str:
    u = text(x, 40)
    return (
        f"It jumps, and a model must be continuous. Three uses have exact rewrites: abs({u}) for its product "
        f"with {u}, count_nonzero({u}) for the sum of its squares, and count_nonzero(pos({u})) for the "
        "number of positive entries. A smooth step such as tanh would change the answer."
    )


@atom()
def sign(x: Expression) -> Expression:
    """-1, 0 or 1. In a model x must be >= 0, as in sum(sign(abs(x))), which is count_nonzero(x)."""
    return signs_of(x)


def numpy_sign(x: Any) -> Expression:
    """NumPy's spelling is refused at once, unless the argument is plainly >= 0."""
    source = x = as_operand(x)
    while isinstance(source, (Index, Reshape, Transpose)):
        source = source.args[0]
    facts = (getattr(source, name, False) for name in ("is_magnitude", "nonneg"))
    if x.degree and not (any(facts) or isinstance(source, SingularValues)):
        raise UsageError(f"numpy.sign({text(x, 40)}) cannot be part of a model. {jump_advice(x)}", x)
    return sign(x)


NUMPY["sign"] = numpy_sign


@atom("count_nonzero")
def count_nonzero(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The number of nonzero entries. It may be minimised, or bounded from above."""
    return sum(signs_of(ATOMS["abs"](x)), axis, keepdims)


@atom("matrix_rank")
def matrix_rank(X: Expression) -> Expression:
    """The number of singular values above rounding. It may be minimised, or bounded from above."""
    require_matrix("matrix_rank", X)
    return sum(AboveRounding(ATOMS["sigma"](X), max(X.shape) * EPS))
