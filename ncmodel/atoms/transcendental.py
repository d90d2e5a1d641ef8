"""Other logarithms, inverse trigonometric and hyperbolic functions, and x exp(x)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.elementwise import Unary, asin, atan, log, unary
from ncmodel.atoms.powers import sqrt
from ncmodel.expressions.atom import Elementwise, Known, Values
from ncmodel.expressions.calls import atom
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import SIGNS, UNIT, Interval, Jet, widened


class Asinh(Unary):
    function, is_sharp = np.arcsinh, False

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / np.hypot(1.0, t)

    def bend(self, t: Array, value: Array) -> Any:
        return -t * self.slope(t, value) ** 3

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        slope = (1 + t**2) ** -0.5
        return Jet(t.rising(np.arcsinh), slope, (-t * slope**3) & SIGNS)


class Atanh(Unary):
    function, interval = np.arctanh, (-1.0, 1.0)

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / ((1 - t) * (1 + t))

    def bend(self, t: Array, value: Array) -> Any:
        return 2 * t * self.slope(t, value) ** 2

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        room = (1 - t**2) & UNIT
        return Jet(t.rising(np.arctanh), room**-1, 2 * t * room**-2)


class Xexp(Unary):
    """A solve stays in the domain. As in CVXPY, `.value` follows the formula beyond it."""

    interval, curves = (0.0, math.inf), 1

    @staticmethod
    def function(t: Array) -> Any:
        return np.where(t < 0, np.nan, t * np.exp(t))

    def evaluate_data(self, *args: Any) -> Any:
        t = dense(args[0])
        return t * np.exp(t)

    def slope(self, t: Array, value: Array) -> Any:
        return value + np.exp(t)

    def bend(self, t: Array, value: Array) -> Any:
        return value + 2 * np.exp(t)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        growth = t.exp()
        return Jet(t * growth, (1 + t) * growth, (2 + t) * growth)


class Atan2(Elementwise):
    """Of y and x. It jumps across the negative x axis."""

    def evaluate(self, *args: Array) -> Array:
        angle: Array = np.arctan2(*args)
        return angle

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        y, x = args
        slope: Array = (-y if k else x) / (x * x + y * y)
        return slope

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        y, x = args
        second: Array = (y * y - x * x if j != k else 2 * x * y if k else -2 * x * y) / (x * x + y * y) ** 2
        return second

    def definition(self) -> Expression:
        """By the half angle, whose pole is the jump: no bound on the curvature holds across it."""
        y, x = self.args
        angle: Expression = 2 * atan(y / (sqrt(x**2 + y**2) + x))
        return angle

    def span(self, known: Known) -> Interval:
        return widened(-math.pi, math.pi, 1e-15)


asinh = unary(Asinh, "The inverse hyperbolic sine.", "arcsinh")
atanh = unary(Atanh, "The inverse hyperbolic tangent, on -1 < x < 1.", "arctanh")
xexp = unary(Xexp, "x exp(x), on x >= 0.")


@atom("arccos")
def acos(x: Expression) -> Expression:
    """The inverse cosine, on -1 <= x <= 1."""
    angle: Expression = math.pi / 2 - asin(x)
    return angle


@atom("arctan2")
def atan2(y: Expression, x: Expression) -> Expression:
    """The angle of the point (x, y), in (-pi, pi]."""
    return Atan2(y, x)


@atom("log2")
def log2(x: Expression) -> Expression:
    """The logarithm to base 2, on x > 0."""
    scaled: Expression = log(x) / math.log(2)
    return scaled


@atom("log10")
def log10(x: Expression) -> Expression:
    """The logarithm to base 10, on x > 0."""
    scaled: Expression = log(x) / math.log(10)
    return scaled
