"""Smooth functions of each entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DomainError
from ncmodel.expressions.atom import Elementwise, Values, atom, require_constant
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant


class Unary(Elementwise):
    """t -> function(t), differentiable on the open interval `interval`."""

    function: ClassVar[Callable[..., Any]]
    interval: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def slope(self, t: Array, value: Array) -> Any:
        raise NotImplementedError

    def domain(self) -> Sequence[tuple[int, float, float]]:
        return () if self.interval == Unary.interval else [(0, *self.interval)]

    def evaluate(self, *args: Array) -> Array:
        value: Array = type(self).function(args[0])
        return value

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        slope: Array = self.slope(args[0], saved)
        return slope


def special() -> Any:
    import scipy.special

    return scipy.special


class Exp(Unary):
    function = np.exp

    def slope(self, t: Array, value: Array) -> Any:
        return value


class Log(Unary):
    function, interval = np.log, (0.0, math.inf)

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / t


class Log1p(Unary):
    function, interval = np.log1p, (-1.0, math.inf)

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / (1 + t)


class Sin(Unary):
    function = np.sin

    def slope(self, t: Array, value: Array) -> Any:
        return np.cos(t)


class Cos(Unary):
    function = np.cos

    def slope(self, t: Array, value: Array) -> Any:
        return -np.sin(t)


class Tan(Unary):
    function = np.tan

    def slope(self, t: Array, value: Array) -> Any:
        return 1 + value * value


class Asin(Unary):
    function, interval = np.arcsin, (-1.0, 1.0)

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / np.sqrt((1 - t) * (1 + t))


class Atan(Unary):
    function = np.arctan

    def slope(self, t: Array, value: Array) -> Any:
        return 1 / (1 + t * t)


class Sinh(Unary):
    function = np.sinh

    def slope(self, t: Array, value: Array) -> Any:
        return np.cosh(t)


class Cosh(Unary):
    function = np.cosh

    def slope(self, t: Array, value: Array) -> Any:
        return np.sinh(t)


class Tanh(Unary):
    function = np.tanh

    def slope(self, t: Array, value: Array) -> Any:
        return 1 - value * value


class Sigmoid(Unary):
    @staticmethod
    def function(t: Array) -> Any:
        return 1 / (1 + np.exp(-np.maximum(t, -700.0)))

    def slope(self, t: Array, value: Array) -> Any:
        return value * (1 - value)


class Logistic(Unary):
    @staticmethod
    def function(t: Array) -> Any:
        return np.maximum(t, 0.0) + np.log1p(np.exp(-np.abs(t)))

    def slope(self, t: Array, value: Array) -> Any:
        return -np.expm1(-value)


class Erf(Unary):
    @staticmethod
    def function(t: Array) -> Any:
        return special().erf(t)

    def slope(self, t: Array, value: Array) -> Any:
        return 2 / math.sqrt(math.pi) * np.exp(-t * t)


class Entr(Unary):
    interval = (0.0, math.inf)

    @staticmethod
    def function(t: Array) -> Any:
        return special().entr(t)

    def slope(self, t: Array, value: Array) -> Any:
        return -1 - np.log(t)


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


class Huber(Elementwise):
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

    def simplified(self) -> Expression:
        require_above("huber", "M", self.args[1], 0.0, strictly=False)
        return self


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
