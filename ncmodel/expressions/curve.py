"""Smooth functions of one number, whose facts all follow from bounds on two derivatives."""

from __future__ import annotations

from typing import ClassVar

from ncmodel.expressions.atom import Elementwise, Known
from ncmodel.expressions.interval import WHOLE, Interval, Jet


class Curve(Elementwise):
    """A function of its first argument with a continuous derivative. Any other argument is a constant."""

    is_sharp: ClassVar[bool] = True  # `jet` gives the exact ranges, so subdividing t gains nothing

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        """Written with the operators of `Interval`, which also follow growth as t tends to infinity."""
        return Jet(WHOLE, WHOLE, WHOLE)

    def jet_at(self, known: Known) -> Jet:
        return self.jet(known[0] & self.defined_on(0), *(known[k] for k in range(1, len(self.args))))

    def span(self, known: Known) -> Interval:
        return self.jet_at(known).value

    def slopes(self, k: int, known: Known) -> Interval:
        return WHOLE if k else self.jet_at(known).slope

    def bends(self, known: Known) -> Interval:
        return self.jet_at(known).second
