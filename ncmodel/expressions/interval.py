"""Interval arithmetic on arrays, rounded outwards. Call it with NumPy's floating-point warnings off."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, Shape
from ncmodel.expressions.shapes import broadcast_axes

HUGE, TINY = sys.float_info.max, sys.float_info.min
MIXED = 2  # as a sign: every entry has one, but not the same one


class Interval:
    """Closed bounds on real entries. `lo` and `hi` need only broadcast to the shape of what they bound."""

    __slots__ = ("hi", "lo")
    __array_ufunc__ = None  # NumPy's operators yield to these

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo: Any = np.asarray(lo, float)[()]
        self.hi: Any = self.lo if hi is lo else np.asarray(hi, float)[()]

    def __repr__(self) -> str:
        return f"Interval({self.lo}, {self.hi})"

    @property
    def is_uniform(self) -> bool:
        return not (self.lo.ndim or self.hi.ndim)

    @property
    def is_whole(self) -> bool:
        return self.is_uniform and bool(self.lo == -math.inf and self.hi == math.inf)

    def equals(self, number: float) -> bool:
        return self.is_uniform and bool(self.lo == number == self.hi)

    @property
    def magnitude(self) -> Any:
        return np.maximum(-self.lo, self.hi)

    @property
    def middle(self) -> Any:
        return 0.5 * self.lo + 0.5 * self.hi

    def sign(self) -> int:
        """1 if no entry is negative, -1 if none is positive, `MIXED`, or 0 if an entry may be either."""
        if (self.lo >= 0).all():
            return 1
        if (self.hi <= 0).all():
            return -1
        return MIXED if ((self.lo >= 0) | (self.hi <= 0)).all() else 0

    def hull(self) -> Interval:
        """One interval for all entries."""
        return Interval(self.lo.min(initial=math.inf), self.hi.max(initial=-math.inf))

    def moved(self, shape: Shape, move: Callable[[Array], Array]) -> Interval:
        """The bounds of an array of this shape, rearranged."""
        if self.is_uniform:
            return self
        return Interval(move(np.broadcast_to(self.lo, shape)), move(np.broadcast_to(self.hi, shape)))

    def total(self, shape: Shape, axes: Shape) -> Interval:
        """Sums along the axes, which are kept, of an array of this shape."""
        count = math.prod(shape[axis] for axis in axes)
        if self.is_uniform or count == 1:
            return self * float(count)
        ends = []
        for end, away in ((self.lo, -1.0), (self.hi, 1.0)):
            full = np.broadcast_to(end, shape)
            error = count * EPS * np.abs(full).sum(axes, keepdims=True)
            ends.append(full.sum(axes, keepdims=True) + away * error)
        return ordered(*ends)

    def unbroadcast(self, shape: Shape, to: Shape) -> Interval:
        """Summed over the entries of `shape` that repeat one entry of `to`."""
        if shape == to:
            return self
        axes = broadcast_axes(to, shape)
        kept = tuple(1 if axis in axes else n for axis, n in enumerate(shape))
        return self.total(shape, axes).moved(kept, lambda end: end.reshape(to))

    def length(self, shape: Shape) -> float:
        """A bound on the Euclidean norm of an array of this shape."""
        if not math.prod(shape):
            return 0.0
        return float(((Interval(0.0, self.magnitude) ** 2).unbroadcast(shape, ()) ** 0.5).hi)

    def __or__(self, other: Interval) -> Interval:
        return Interval(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def __and__(self, other: Interval) -> Interval:
        """The common part; where there is none, the nearest end of `other`."""
        if other.is_whole:
            return Interval(self.lo, self.hi)
        lo, hi = (np.minimum(np.maximum(end, other.lo), other.hi) for end in (self.lo, self.hi))
        return Interval(lo, hi)

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0.0), self.magnitude)

    def __add__(self, other: Any) -> Interval:
        other = interval(other)
        if other.equals(0) or self.equals(0):
            kept = self if other.equals(0) else other
            return Interval(kept.lo, kept.hi)
        return ordered(added(self.lo, other.lo, -1.0), added(self.hi, other.hi, 1.0))

    def __mul__(self, other: Any) -> Interval:
        other = interval(other)
        for a, b in ((self, other), (other, self)):
            if a.is_uniform and a.lo == a.hi and a.lo in (-1, 0, 1):
                return Interval(b.lo, b.hi) if a.lo == 1 else -b if a.lo else ZERO
        p, q, r, s = self.lo * other.lo, self.lo * other.hi, self.hi * other.lo, self.hi * other.hi
        # fmin and fmax pass over 0 * inf; the 0 that it stands for, and underflow, are restored by sign.
        lo, hi = np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))
        above = (self.hi > 0) & (other.hi > 0) | (self.lo < 0) & (other.lo < 0)
        below = (self.hi > 0) & (other.lo < 0) | (self.lo < 0) & (other.hi > 0)
        lo = np.where(below, np.fmin(lo, -TINY), np.fmax(lo, 0.0))
        hi = np.where(above, np.fmax(hi, TINY), np.fmin(hi, 0.0))
        exact = is_short(self.lo) & is_short(self.hi) & is_short(other.lo) & is_short(other.hi)
        return widened(lo, hi, ~exact * EPS)

    def __radd__(self, other: Any) -> Interval:
        return self.__add__(other)

    def __rmul__(self, other: Any) -> Interval:
        return self.__mul__(other)

    def __sub__(self, other: Any) -> Interval:
        return self + -interval(other)

    def __rsub__(self, other: Any) -> Interval:
        return (-self).__add__(other)

    def __pow__(self, p: Any) -> Interval:
        """For exact exponents. A fractional power leaves out the negative numbers."""
        if np.ndim(p) == 0 and (p in (0, 1) or self.equals(1)):
            return Interval(self.lo, self.hi) if p == 1 else ONE
        size, odd, even = abs(self), p % 2 == 1, p % 2 == 0
        a = np.where(even, size.lo, np.where(odd, self.lo, np.maximum(self.lo, 0.0))) + 0.0
        b = np.where(even, size.hi, np.where(odd, self.hi, np.maximum(self.hi, 0.0)))
        first, last = a**p, np.where((b == 0) & (a < 0), -0.0, b + 0.0) ** p
        lo, hi, pole = np.minimum(first, last), np.maximum(first, last), (p < 0) & (a < 0) & (b > 0)
        lo = np.where(pole, -math.inf, np.where(a < 0, np.minimum(lo, -TINY), lo))
        hi = np.where(pole, math.inf, np.where(b > 0, np.maximum(hi, TINY), hi))
        exact = (p == 2) & is_short(a) & is_short(b) | is_plain(a) & is_plain(b)
        return widened(lo, hi, ~exact * (4 * EPS))

    def positive(self) -> Interval:
        """max(self, 0)."""
        return Interval(np.maximum(self.lo, 0.0), np.maximum(self.hi, 0.0))

    def clipped(self, limit: Interval) -> Interval:
        """To [-limit, limit], for a limit >= 0."""
        lo = np.minimum(np.maximum(self.lo, -limit.hi), limit.lo)
        return Interval(lo, np.maximum(np.minimum(self.hi, limit.hi), -limit.lo))

    def signum(self) -> Interval:
        """The slopes of abs."""
        return Interval(
            np.where(self.lo >= 0, 1.0 * (self.lo > 0), -1.0),
            np.where(self.hi <= 0, -1.0 * (self.hi < 0), 1.0),
        )

    def rising(self, function: Callable[[Any], Any]) -> Interval:
        """The image under a nondecreasing function that is accurate to a few units in the last place."""
        return widened(function(self.lo), function(self.hi), 8 * EPS)

    def exp(self) -> Interval:
        image = self.rising(np.exp)
        lo = np.where(self.lo >= 0, np.maximum(image.lo, 1.0), image.lo)
        return Interval(lo, np.where(self.hi == 0, 1.0, np.maximum(image.hi, TINY)))

    def log(self) -> Interval:
        return (self & NONNEGATIVE).rising(np.log)

    def sinh(self) -> Interval:
        return self.rising(np.sinh)

    def cosh(self) -> Interval:
        return abs(self).rising(np.cosh) & Interval(1.0, math.inf)

    def meets(self, phase: float, period: float) -> Any:
        """Where the interval may hold phase + k * period, for a whole k."""
        slack = 8 * EPS * (1 + self.magnitude)
        return np.floor((self.hi + slack - phase) / period) >= np.ceil((self.lo - slack - phase) / period)

    def wave(self, function: Callable[[Any], Any], crest: float) -> Interval:
        first, last = function(self.lo), function(self.hi)
        ends = widened(np.minimum(first, last), np.maximum(first, last), 8 * EPS)
        lo = np.where(self.meets(crest + math.pi, math.tau), -1.0, ends.lo)
        return Interval(lo, np.where(self.meets(crest, math.tau), 1.0, ends.hi)) & SIGNS

    def sin(self) -> Interval:
        return self.wave(np.sin, math.pi / 2)

    def cos(self) -> Interval:
        return self.wave(np.cos, 0.0)

    def unless(self, condition: Any, other: Interval) -> Interval:
        """These bounds, but `other` where the condition holds."""
        if not np.any(condition):
            return self
        return Interval(np.where(condition, other.lo, self.lo), np.where(condition, other.hi, self.hi))


class Jet(NamedTuple):
    """Bounds on a function of one number, and on its first two derivatives."""

    value: Interval
    slope: Interval
    second: Interval


def interval(item: Any) -> Interval:
    return item if isinstance(item, Interval) else Interval(item, item)


def scaled(gain: float, size: float) -> float:
    """A product of two bounds, rounded up; 0 * inf is 0."""
    return gain * size * (1 + 4 * EPS) if gain and size else 0.0


def is_short(x: Any) -> Any:
    """The product of two such numbers is exact."""
    return x.astype(np.float32) == x


def is_plain(x: Any) -> Any:
    """0, 1, -1 or infinite: its powers are exact."""
    return (x == 0) | (np.abs(x) == 1) | np.isinf(x)


def added(a: Any, b: Any, away: float) -> Any:
    """a + b, moved in the direction `away` only if it was rounded the other way (Knuth's TwoSum)."""
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)
    return np.where(error * away > 0, total + away * EPS * np.abs(total), total)


def ordered(lo: Any, hi: Any) -> Interval:
    """An end that is NaN says nothing, and one that overflowed inwards only what the largest float does."""
    return Interval(np.minimum(np.fmax(lo, -math.inf), HUGE), np.maximum(np.fmin(hi, math.inf), -HUGE))


def widened(lo: Any, hi: Any, error: Any) -> Interval:
    """By a relative error, which keeps signs and zeros."""
    return ordered(lo * (1 - np.copysign(error, lo)), hi * (1 + np.copysign(error, hi)))


ZERO, ONE = interval(0.0), interval(1.0)
UNIT, SIGNS = Interval(0.0, 1.0), Interval(-1.0, 1.0)
NONNEGATIVE, WHOLE = Interval(0.0, math.inf), Interval(-math.inf, math.inf)
