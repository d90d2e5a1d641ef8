"""Powers, with NumPy's meaning: no hidden sign constraint."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import expand
from ncmodel.atoms.elementwise import exp, log
from ncmodel.expressions.atom import Known, Values
from ncmodel.expressions.calls import atom, operator
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    NONNEGATIVE,
    ONE,
    WHOLE,
    Interval,
    Jet,
    interval,
)
from ncmodel.expressions.leaves import Constant, scalar_of


class FixedPower(Curve):
    """x**exponent, for one number."""

    def __init__(self, x: Expression, exponent: float) -> None:
        self.exponent = exponent
        super().__init__(x)

    def settings(self) -> Hashable:
        return self.exponent

    def polynomial_degree(self) -> float:
        whole = self.exponent > 0 and self.exponent.is_integer()
        return self.exponent * self.args[0].degree if whole else math.inf

    def domain(self) -> Sequence[tuple[int, float, float]]:
        # A negative whole power is defined on both sides of its pole; a start is looked for on the right.
        return () if self.exponent >= 0 and self.exponent.is_integer() else [(0, 0.0, math.inf)]

    def evaluate(self, *args: Array) -> Array:
        return raised(args[0], self.exponent)

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        if self.exponent == 0:
            return np.zeros(self.shape)
        return 0.5 / saved if self.exponent == 0.5 else self.exponent * raised(args[0], self.exponent - 1)

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        p = self.exponent
        if p in (0, 1, 2):
            return np.asarray(2.0) if p == 2 else None
        if 1 < p < 2:  # 0 stands for the infinite curvature at 0, where pos(x)**p is flat on one side
            return p * (p - 1) * raised(np.where(args[0] == 0, math.inf, args[0]), p - 2)
        return -0.25 / (saved * args[0]) if p == 0.5 else p * (p - 1) * raised(args[0], p - 2)

    def simplified(self) -> Expression:
        if self.exponent == 0:
            return expand(Constant(1.0), self.shape)
        return self.args[0] if self.exponent == 1 else self

    def defined_on(self, k: int) -> Interval:
        return WHOLE if self.exponent.is_integer() else NONNEGATIVE

    def convexity(self) -> int:
        p = self.exponent
        return int(p > 0 and p % 2 == 0) if self.defined_on(0).is_whole else -1 if 0 < p < 1 else 1

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        return power_jet(t, self.exponent)


def raised(x: Array, exponent: float) -> Array:
    """Small whole powers by multiplication, which is many times faster than pow."""
    if exponent == 1:
        return x
    if exponent in (2, 3, 4):
        squared = x * x
        result: Array = squared if exponent == 2 else squared * (x if exponent == 3 else squared)
        return result
    return 1 / raised(x, -exponent) if exponent in (-1, -2) else x**exponent


def power_jet(t: Interval, p: Any) -> Jet:
    """Across a pole a power is neither monotone nor convex, whatever the signs of its derivatives."""
    pole, factor = (p < 0) & (t.lo < 0) & (t.hi > 0), interval(p)
    slope, second = factor * t ** (p - 1), factor * (factor - 1) * t ** (p - 2)
    return Jet(t**p, slope.unless(pole, WHOLE), second.unless(pole, WHOLE))


class Power(Curve):
    """base**exponent, for an exponent that is an array or an expression."""

    def domain(self) -> Sequence[tuple[int, float, float]]:
        exponent = self.args[1]
        whole = isinstance(exponent, Constant) and np.all((exponent.data >= 0) & (exponent.data % 1 == 0))
        return () if whole else [(0, 0.0, math.inf)]

    def evaluate(self, *args: Array) -> Array:
        result: Array = np.power(*args)
        return result

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        base, exponent = args
        if k == 0:
            slope: Array = exponent * base ** np.where(exponent == 0, 0.0, exponent - 1)
        else:
            slope = saved * np.log(np.where(base == 0, 1.0, base))
        return slope

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        base, p = args
        if k == 0:
            second: Array = p * (p - 1) * base ** np.where((p == 0) | (p == 1), 0.0, p - 2)
        else:
            logarithm = np.log(np.where(base == 0, 1.0, base))
            second = saved * logarithm**2 if j else base ** (p - 1) * (1 + p * logarithm)
        return second

    def simplified(self) -> Expression:
        exponent = scalar_of(self.args[1])
        return self if exponent is None else FixedPower(self.args[0], exponent).simplified()

    def definition(self) -> Expression | None:
        base, exponent = self.args
        if isinstance(exponent, Constant) or (isinstance(base, Constant) and dense(base.data).min() <= 0):
            return None
        form: Expression = exp(exponent * log(base))
        return form

    def defined_on(self, k: int) -> Interval:
        exponent = self.args[1]
        if k or not isinstance(exponent, Constant):
            return WHOLE
        return Interval(np.where(dense(exponent.data) % 1 == 0, -math.inf, 0.0), math.inf)

    def bends(self, known: Known) -> Interval:
        return WHOLE if self.args[1].degree else super().bends(known)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        (p,) = constants
        if np.array_equal(p.lo, p.hi):
            return power_jet(t & Interval(np.where(p.lo % 1 == 0, -math.inf, 0.0), math.inf), p.lo)
        parts = (factor * ((p - k) * t.log()).exp() for k, factor in enumerate((ONE, p, p * (p - 1))))
        return Jet(*(part.unless(t.lo < 0, WHOLE) for part in parts))


class InvPos(FixedPower):
    """1/x on x > 0, and undefined elsewhere."""

    def __init__(self, x: Expression) -> None:
        super().__init__(x, -1.0)

    def evaluate(self, *args: Array) -> Array:
        return np.where(args[0] < 0, np.nan, 1 / args[0])

    def defined_on(self, k: int) -> Interval:
        return NONNEGATIVE


@operator("**", "power", "float_power", "pow")
def to_the(x: Expression, p: Expression) -> Expression:
    exponent = scalar_of(p)
    return Power(x, p) if exponent is None else FixedPower(x, exponent)


@atom()
def power(x: Expression, p: Expression) -> Expression:
    """x**p. The exponent may be an array or an expression."""
    return to_the(x, p)


@atom("square")
def square(x: Expression) -> Expression:
    """x**2."""
    return FixedPower(x, 2.0)


@atom("sqrt")
def sqrt(x: Expression) -> Expression:
    """The square root, on x >= 0."""
    return FixedPower(x, 0.5)


@atom()
def inv_pos(x: Expression) -> Expression:
    """1/x, on x > 0."""
    return InvPos(x)
