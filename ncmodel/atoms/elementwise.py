"""Smooth functions of each entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DomainError
from ncmodel.expressions.atom import Elementwise, Known, Values
from ncmodel.expressions.calls import atom, require_constant
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import NONNEGATIVE, SIGNS, UNIT, WHOLE, Interval, Jet, widened
from ncmodel.expressions.leaves import Constant


class Unary(Curve):
    """t -> function(t), differentiable on the open interval `interval`."""

    function: ClassVar[Callable[..., Any]]
    interval: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    curves: ClassVar[int] = 0  # 1 if it is convex on all that interval, and -1 if concave

    def slope(self, t: Array, value: Array) -> Any:
        raise NotImplementedError

    def bend(self, t: Array, value: Array) -> Any:
        """The second derivative."""
        raise NotImplementedError

    def domain(self) -> Sequence[tuple[int, float, float]]:
        return () if self.interval == Unary.interval else [(0, *self.interval)]

    def evaluate(self, *args: Array) -> Array:
        value: Array = type(self).function(args[0])
        return value

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        slope: Array = self.slope(args[0], saved)
        return slope

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        bend: Array = self.bend(args[0], saved)
        return bend

    def convexity(self) -> int:
        return self.curves


def special() -> Any:
    import scipy.special

    return scipy.special


class Exp(Unary):
    function, curves = np.exp, 1

    def slope(self, t: Array, value: Array) -> Any:
        return value

    def bend(self, t: Array, value: Array) -> Any:
        return value

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value = t.exp()
        return Jet(value, value, value)


class Log(Unary):
    function, interval, curves = np.log, (0.0, math.inf), -1

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / t

    def bend(self, t: Array, value: Array) -> Any:
        return -1 / (t * t)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        return Jet(t.log(), t**-1, -(t**-2))


class Log1p(Unary):
    function, interval, curves = np.log1p, (-1.0, math.inf), -1

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / (1 + t)

    def bend(self, t: Array, value: Array) -> Any:
        return -1 / (1 + t) ** 2

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        return Jet((1 + t).log() & t.rising(np.log1p), (1 + t) ** -1, -((1 + t) ** -2))


class Sin(Unary):
    function = np.sin

    def slope(self, t: Array, value: Array) -> Any:
        return np.cos(t)

    def bend(self, t: Array, value: Array) -> Any:
        return -value

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value = t.sin()
        return Jet(value, t.cos(), -value)


class Cos(Unary):
    function = np.cos

    def slope(self, t: Array, value: Array) -> Any:
        return -np.sin(t)

    def bend(self, t: Array, value: Array) -> Any:
        return -value

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value = t.cos()
        return Jet(value, -t.sin(), -value)


class Tan(Unary):
    function = np.tan

    def slope(self, t: Array, value: Array) -> Any:
        return 1 + value * value

    def bend(self, t: Array, value: Array) -> Any:
        return 2 * value * (1 + value * value)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        pole = t.meets(math.pi / 2, math.pi)
        value = t.rising(np.tan).unless(pole, WHOLE)
        slope = (1 + value**2).unless(pole, WHOLE)
        return Jet(value, slope, 2 * value * slope)


class Asin(Unary):
    function, interval = np.arcsin, (-1.0, 1.0)

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / np.sqrt((1 - t) * (1 + t))

    def bend(self, t: Array, value: Array) -> Any:
        return t / ((1 - t) * (1 + t)) ** 1.5

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        room = (1 - t**2) & UNIT
        return Jet(t.rising(np.arcsin), room**-0.5, t * room**-1.5)


class Atan(Unary):
    function, is_sharp = np.arctan, False

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / (1 + t * t)

    def bend(self, t: Array, value: Array) -> Any:
        return -2 * t / (1 + t * t) ** 2

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        slope = (1 + t**2) ** -1
        return Jet(t.rising(np.arctan), slope, (-2 * t * slope**2) & SIGNS)


class Sinh(Unary):
    function = np.sinh

    def slope(self, t: Array, value: Array) -> Any:
        return np.cosh(t)

    def bend(self, t: Array, value: Array) -> Any:
        return value

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value = t.sinh()
        return Jet(value, t.cosh(), value)


class Cosh(Unary):
    function, curves = np.cosh, 1

    def slope(self, t: Array, value: Array) -> Any:
        return np.sinh(t)

    def bend(self, t: Array, value: Array) -> Any:
        return value

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value = t.cosh()
        return Jet(value, t.sinh(), value)


class Tanh(Unary):
    function, is_sharp = np.tanh, False

    def slope(self, t: Array, value: Array) -> Any:
        return 1 - value * value

    def bend(self, t: Array, value: Array) -> Any:
        return -2 * value * (1 - value * value)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value, slope = t.rising(np.tanh) & SIGNS, t.cosh() ** -2
        return Jet(value, slope, -2 * value * slope)


class Sigmoid(Unary):
    is_sharp = False

    @staticmethod
    def function(t: Array) -> Any:
        return 1 / (1 + np.exp(-np.maximum(t, -700.0)))

    def slope(self, t: Array, value: Array) -> Any:
        return value * (1 - value)

    def bend(self, t: Array, value: Array) -> Any:
        return value * (1 - value) * (1 - 2 * value)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        slope = 0.25 * (0.5 * t).cosh() ** -2
        return Jet((1 + (-t).exp()) ** -1, slope, -(0.5 * t).rising(np.tanh) * slope)


class Logistic(Unary):
    curves = 1

    @staticmethod
    def function(t: Array) -> Any:
        return np.maximum(t, 0.0) + np.log1p(np.exp(-np.abs(t)))

    def slope(self, t: Array, value: Array) -> Any:
        return -np.expm1(-value)

    def bend(self, t: Array, value: Array) -> Any:
        return -np.expm1(-value) * np.exp(-value)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value = (1 + t.exp()).log() & (t.rising(self.function) + Interval(0.0, 1e-300))
        return Jet(value, (1 + (-t).exp()) ** -1, 0.25 * (0.5 * t).cosh() ** -2)


class Erf(Unary):
    is_sharp = False

    @staticmethod
    def function(t: Array) -> Any:
        return special().erf(t)

    def slope(self, t: Array, value: Array) -> Any:
        return 2 / math.sqrt(math.pi) * np.exp(-t * t)

    def bend(self, t: Array, value: Array) -> Any:
        return -2 * t * self.slope(t, value)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        slope = widened(2 / math.sqrt(math.pi), 2 / math.sqrt(math.pi), 1e-15) * (-(t**2)).exp()
        return Jet(t.rising(self.function) & SIGNS, slope, (-2 * t * slope) & SIGNS)


class Entr(Unary):
    interval, curves = (0.0, math.inf), -1

    @staticmethod
    def function(t: Array) -> Any:
        return special().entr(t)

    def slope(self, t: Array, value: Array) -> Any:
        return -1 - np.log(t)

    def bend(self, t: Array, value: Array) -> Any:
        return -1 / t

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        first, last, peak = self.function(t.lo), self.function(t.hi), (t.lo < 0.37) & (t.hi > 0.36)
        ends = widened(np.minimum(first, last), np.where(peak, 1 / math.e, np.maximum(first, last)), 1e-14)
        return Jet((-t * t.log()) & ends, -1 - t.log(), -(t**-1))


class KlDiv(Elementwise):
    def domain(self) -> Sequence[tuple[int, float, float]]:
        return [(0, 0.0, math.inf), (1, 0.0, math.inf)]

    def evaluate(self, *args: Array) -> Array:
        value: Array = special().kl_div(*args)
        return value

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        x, y = args
        slope: Array = np.log(x / y) if k == 0 else 1 - x / np.where(x == 0, 1.0, y)
        return slope

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        x, y = args
        second: Array = 1 / x if k == 0 else -1 / y if j == 0 else x / np.where(x == 0, 1.0, y * y)
        return second

    def definition(self) -> Expression:
        x, y = self.args
        return y - x - entr(x) - x * log(y)  # type: ignore[no-any-return]

    def convexity(self) -> int:
        return 1

    def span(self, known: Known) -> Interval:
        return NONNEGATIVE

    def slopes(self, k: int, known: Known) -> Interval:
        ratio = (known[0] & NONNEGATIVE) * (known[1] & NONNEGATIVE) ** -1
        return 1 - ratio if k else ratio.log()


class Huber(Curve):
    """Of x and a constant threshold."""

    def evaluate(self, *args: Array) -> Array:
        x, threshold = args
        clipped = np.minimum(np.maximum(x, -threshold), threshold)
        value: Array = clipped * (2 * x - clipped)
        return value

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        x, threshold = args
        slope: Array = 2 * np.minimum(np.maximum(x, -threshold), threshold)
        return slope

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        second: Array = 2.0 * (np.abs(args[0]) <= args[1])
        return second

    def simplified(self) -> Expression:
        require_above("huber", "M", self.args[1], 0.0, strictly=False)
        return self

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        (M,) = constants
        clipped, size = t.clipped(M), abs(t)
        second = Interval(2.0 * (size.hi < M.lo), 2.0 * (size.lo < M.hi))
        return Jet((abs(clipped) * (size + (size - M).positive())), 2 * clipped, second)

    def convexity(self) -> int:
        return 1


def require_above(name: str, role: str, arg: Expression, least: float, strictly: bool = True) -> None:
    """Check a constant now; a parameter is checked when it has become one."""
    if isinstance(arg, Constant):
        smallest = dense(arg.data).min()
        if smallest < least or (strictly and smallest == least):
            raise DomainError(
                f"{name} needs {role} {'>' if strictly else '>='} {least:g}, not {smallest:g}.", arg
            )


def unary(kind: type[Unary], meaning: str, *numpy_names: str) -> Callable[..., Any]:
    def build(x: Expression) -> Expression:
        return kind(x)

    build.__name__ = build.__qualname__ = kind.__name__.lower()
    build.__doc__ = meaning
    return atom(*numpy_names)(build)


exp = unary(Exp, "The exponential.", "exp")
log = unary(Log, "The natural logarithm, on x > 0.", "log")
log1p = unary(Log1p, "log(1 + x), on x > -1.", "log1p")
sin = unary(Sin, "The sine.", "sin")
cos = unary(Cos, "The cosine.", "cos")
tan = unary(Tan, "The tangent.", "tan")
asin = unary(Asin, "The inverse sine, on -1 <= x <= 1.", "arcsin")
atan = unary(Atan, "The inverse tangent.", "arctan")
sinh = unary(Sinh, "The hyperbolic sine.", "sinh")
cosh = unary(Cosh, "The hyperbolic cosine.", "cosh")
tanh = unary(Tanh, "The hyperbolic tangent.", "tanh")
sigmoid = unary(Sigmoid, "1 / (1 + exp(-x)).", "expit")
logistic = unary(Logistic, "log(1 + exp(x)), also called softplus.")
erf = unary(Erf, "The error function.", "erf")
entr = unary(Entr, "-x log(x), on x >= 0.", "entr")


@atom("kl_div")
def kl_div(x: Expression, y: Expression) -> Expression:
    """x log(x / y) - x + y, on x >= 0 and y > 0."""
    return KlDiv(x, y)


@atom("rel_entr")
def rel_entr(x: Expression, y: Expression) -> Expression:
    """x log(x / y), on x >= 0 and y > 0."""
    return kl_div(x, y) + x - y


@atom()
def huber(x: Expression, M: Expression = Constant(1.0)) -> Expression:  # noqa: B008
    """x**2 where abs(x) <= M, and 2 M abs(x) - M**2 beyond."""
    require_constant("huber", M=M)
    return Huber(x, M).simplified()
