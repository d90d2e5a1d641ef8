"""Interval arithmetic that keeps orders of growth, for t beyond a threshold or close to 0.

On s >= S a quantity is bounded by an interval times a monomial in s, log(s) and the exponentials met on the
way. So t**2 / (1 + t**2)**2 is seen to vanish, where plain intervals give 0 * inf.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.expressions.interval import ONE, UNIT, ZERO, Interval, interval, widened

Monomial = dict[int, float]  # the exponent of each generator: 0 is s, 1 is log(s), the rest are exponentials


def product(a: Monomial, b: Monomial, power: float = 1.0) -> Monomial:
    """a * b**power."""
    exponents = {key: a.get(key, 0.0) + power * b.get(key, 0.0) for key in a | b}
    return {key: exponent for key, exponent in exponents.items() if exponent}


class Scale:
    """The generators, on s >= each of the thresholds at once. These ascend along the last axis, from e."""

    def __init__(self, thresholds: Array) -> None:
        self.thresholds = thresholds
        self.exponents: list[Tail] = []  # generator 2 + j is exp(exponents[j])

    def variable(self, sign: float, power: float) -> Tail:
        """sign * s**power."""
        return Tail(self, interval(sign), {0: power}, self.span({0: power}) * sign)

    def span(self, monomial: Monomial) -> Interval:
        if not monomial:
            return ONE
        if max(monomial) > 1:
            return Interval.exp(self.logarithm(monomial))
        p, q = monomial.get(0, 0.0), monomial.get(1, 0.0)
        log_s = np.maximum(np.log(self.thresholds), -q / p if p else 0.0)  # where s**p log(s)**q is extreme
        extreme = np.exp(p * log_s + q * np.log(log_s))
        if (p or q) > 0:
            return widened(extreme, math.inf, 1e-12)
        return widened(0.0, np.maximum(extreme, 1e-300), 1e-12)

    def logarithm(self, monomial: Monomial) -> Interval:
        factor = monomial.get(0, 0.0) + monomial.get(1, 0.0) * UNIT  # 0 <= log(log(s)) <= log(s)
        total = Tail(self, ONE, {1: 1.0}, self.span({1: 1.0})) * factor
        for key, exponent in monomial.items():
            if key > 1:
                total = total + self.exponents[key - 2] * exponent
        return total


def is_bounded(bounds: Interval) -> bool:
    """Beyond the last threshold."""
    return bool(np.isfinite(np.atleast_1d(bounds.magnitude)[..., -1]).all())


class Tail(Interval):
    """coefficient * monomial. As an `Interval` it is its own range, so any other rule applies to that."""

    __slots__ = ("coefficient", "monomial", "scale")

    def __init__(self, scale: Scale, coefficient: Interval, monomial: Monomial, bounds: Interval) -> None:
        super().__init__(bounds.lo, bounds.hi)
        self.scale, self.coefficient, self.monomial = scale, coefficient, monomial

    @property
    def plain(self) -> Interval:
        return Interval(self.lo, self.hi)

    def result(self, coefficient: Interval, monomial: Monomial, bounds: Interval) -> Interval:
        if coefficient.equals(0):
            return ZERO
        bounds &= coefficient * self.scale.span(monomial)
        return Tail(self.scale, coefficient, monomial, bounds) if monomial else bounds

    def __and__(self, other: Interval) -> Interval:
        return Tail(self.scale, self.coefficient, self.monomial, self.plain & other)

    def __neg__(self) -> Interval:
        return Tail(self.scale, -self.coefficient, self.monomial, -self.plain)

    def __abs__(self) -> Interval:
        return Tail(self.scale, abs(self.coefficient), self.monomial, abs(self.plain))

    def positive(self) -> Interval:
        return self.result(self.coefficient.positive(), self.monomial, self.plain.positive())

    def __mul__(self, other: Any) -> Interval:
        coefficient, monomial, bounds = opened(other)
        if not monomial and bounds.equals(1):
            return self
        return self.result(
            self.coefficient * coefficient, product(self.monomial, monomial), self.plain * bounds
        )

    def __add__(self, other: Any) -> Interval:
        coefficient, monomial, bounds = opened(other)
        if bounds.equals(0):
            return self
        terms = (self.coefficient, self.monomial), (coefficient, monomial)
        for (leading, first), (lesser, second) in (terms, terms[::-1]):
            ratio = self.scale.span(product(second, first, -1.0))
            if is_bounded(ratio):
                return self.result(leading + lesser * ratio, first, self.plain + bounds)
        return self.plain + bounds

    def __radd__(self, other: Any) -> Interval:
        return self.__add__(other)

    def __rmul__(self, other: Any) -> Interval:
        return self.__mul__(other)

    def __pow__(self, p: Any) -> Interval:
        if np.ndim(p):
            return self.plain.__pow__(p)
        return self.result(self.coefficient**p, product({}, self.monomial, p), self.plain**p)

    def exp(self) -> Interval:
        if is_bounded(self):
            return self.plain.exp()
        self.scale.exponents.append(self)
        return Tail(self.scale, ONE, {len(self.scale.exponents) + 1: 1.0}, self.plain.exp())

    def log(self) -> Interval:
        return (self.coefficient.log() + self.scale.logarithm(self.monomial)) & self.plain.log()

    def sinh(self) -> Interval:
        if is_bounded(self):  # sinh(t) / t lies between 1 and cosh(t)
            return (self * (ONE | self.plain.cosh())) & self.plain.sinh()
        rising = self.exp()
        return (0.5 * (rising - rising**-1)) & self.plain.sinh()

    def cosh(self) -> Interval:
        rising = self.exp()
        return (0.5 * (rising + rising**-1)) & self.plain.cosh()


def opened(item: Any) -> tuple[Interval, Monomial, Interval]:
    if isinstance(item, Tail):
        return item.coefficient, item.monomial, item.plain
    return interval(item), {}, interval(item)
