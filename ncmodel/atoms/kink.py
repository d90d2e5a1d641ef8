"""What the compiler needs from a convex atom that is not smooth."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

from ncmodel.arrays import Array
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.proximal import ProxFunction


class Penalty(NamedTuple):
    """A prox-friendly function of the entries of `argument`, in C order."""

    function: ProxFunction
    argument: Expression


class Kink(Atom):
    """Convex in its arguments. Its `pullback` gives a subgradient."""

    nonsmooth = True
    is_maximum: ClassVar[bool] = False  # it is smoothed as a max term, rather than absorbed or lifted
    is_magnitude: ClassVar[bool] = False  # it is nonnegative, and smooth wherever it is not zero

    def penalty(self, weights: Array) -> Penalty:
        """sum(weights * node), for weights >= 0 that are one number or a flat array."""
        raise NotImplementedError

    def pieces(self, bound: Expression) -> list[Expression] | None:
        """Expressions that are all <= 0 exactly when node <= bound, if the node is a maximum of few.

        A piece has the node's shape, or one row for each of its entries.
        """
        return None

    def convexity(self) -> int:
        return 1
