"""The user's own terms. They hold Python code, so they are not in the registry that model files reach."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape, length, unmasked
from ncmodel.atoms.custom_checks import gradient_flaw, prox_flaw
from ncmodel.atoms.kink import Kink, Penalty
from ncmodel.atoms.tags import declared_bound
from ncmodel.errors import CurvatureError, ShapeError, UsageError
from ncmodel.expressions.atom import Atom, Values
from ncmodel.expressions.calls import as_operand
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.realness import as_real
from ncmodel.expressions.text import Written, text
from ncmodel.proximal import CallableProx, Transformed


class UserCode:
    """A function whose argument and results are copied, so that it may keep or change them."""

    def __init__(self, function: Any, role: str, shape: Shape) -> None:
        if not callable(function):
            raise UsageError(f"The {role} must be a function, not {text(function)}.")
        self.function, self.shape, self.verified = function, shape, False
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self.title = f"The {role}, {text(self)},"

    def __call__(self, x: Array, *more: float) -> Any:
        return self.function(np.array(x, float, order="C").reshape(self.shape), *more)

    def read(self, result: Any, what: str, shape: Shape) -> Array:
        try:
            array = np.asarray(result.detach() if hasattr(result, "detach") else unmasked(result))  # a tensor
        except (TypeError, ValueError, RuntimeError) as error:
            raise UsageError(f"{self.title} returned a {what} that NumPy cannot read: {error}") from None
        if array.dtype.kind not in "fiu":
            raise UsageError(f"{self.title} returned a {what} that is not real numbers: {text(result, 40)}.")
        if array.size != math.prod(shape) or array.squeeze().shape not in (
            (array.size,),
            tuple(n for n in shape if n > 1),
        ):
            raise ShapeError(f"{self.title} returned a {what} of shape {array.shape}, not {shape}.")
        return array.astype(float).reshape(shape)

    def number(self, x: Array) -> float:
        return float(self.read(self(x), "value", ()))

    def point(self, x: Array, step: float) -> Array:
        return self.read(self(x, step), "point", self.shape)

    def number_and_gradient(self, x: Array) -> tuple[float, Array]:
        result = self(x)
        if not isinstance(result, (tuple, list)) or len(result) != 2:
            raise UsageError(f"{self.title} must return a pair (value, gradient), not {text(result, 40)}.")
        value = float(self.read(result[0], "value", ()))
        if not math.isfinite(value):  # outside the domain, any gradient will do, or None
            return math.nan, np.full(self.shape, np.nan)
        return value, self.read(result[1], "gradient", self.shape)


class CustomSmooth(Atom):
    def __init__(self, code: UserCode, x: Expression, m: float | None, M: float | None) -> None:
        self.code, self.m, self.M = code, m, M
        super().__init__([x], ())

    def settings(self) -> Hashable:
        return id(self.code.function), self.m, self.M

    def declared(self) -> tuple[float | None, float | None]:
        return self.m, self.M

    def forward(self, *args: Array) -> tuple[Array, Any]:
        if not np.isfinite(args[0]).all():
            return np.asarray(np.nan), np.full(self.code.shape, np.nan)
        value, gradient = self.code.number_and_gradient(args[0])
        return np.asarray(value), gradient

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = bar * saved
        return gradient

    def verify(self, args: Values) -> None:
        if not self.code.verified and (flaw := gradient_flaw(self.code.number_and_gradient, args[0])):
            raise CurvatureError(
                f"The gradient in {text(self)} does not match its values: {flaw}. "
                "Check its sign and its constant factors.",
                self,
            )
        self.code.verified = True


class CustomProx(Kink):
    def __init__(self, value: UserCode, prox: UserCode, x: Expression) -> None:
        self.value_code, self.prox_code = value, prox
        self.function = CallableProx(x.size, value.number, prox.point)
        super().__init__([x], ())

    def settings(self) -> Hashable:
        return id(self.value_code.function), id(self.prox_code.function)

    def evaluate(self, *args: Array) -> Array:
        x = np.ravel(args[0])
        value = self.value_code.number(x)
        # An answer lies in the domain only to a tolerance.
        if value == math.inf and length(self.function.project(x) - x) <= 1e-6 * max(length(x), 1.0):
            value = self.function.value(x)
        return np.asarray(value)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        x = np.ravel(args[0])
        gradient: Array = bar * self.function.prox(x, 1e-8 * (length(x) or 1.0)).subgradient
        return gradient.reshape(self.args[0].shape)

    def penalty(self, weights: Array) -> Penalty:
        weight = weights.item()
        return Penalty(self.function if weight == 1 else Transformed(self.function, weight), self.args[0])

    def verify(self, args: Values) -> None:
        if not self.prox_code.verified and (flaw := prox_flaw(self.function, np.ravel(args[0]))):
            raise CurvatureError(
                f"In {text(self)}, {flaw}. The value must be convex, and prox(v, step) must minimise "
                "step * value(z) + |z - v|^2 / 2. For a concave penalty, use mcp, scad or elementwise.",
                self,
            )
        self.prox_code.verified = True


def custom_smooth(
    value_and_grad: Callable[[Array], tuple[Any, Any]], x: Any, m: float | None = None, M: float | None = None
) -> Expression:
    """A scalar function of x with a continuous gradient, and perhaps with curvature in [-m, M].

    `value_and_grad` takes an array of x's shape. Outside its domain, it returns an infinite or NaN value.
    """
    x = as_real(as_operand(x), "The argument of custom_smooth")
    code = UserCode(value_and_grad, "first argument of custom_smooth", x.shape)
    node = CustomSmooth(code, x, declared_bound("m", m), declared_bound("M", M))
    bounds = {name: bound for name, bound in (("m", m), ("M", M)) if bound is not None}
    node.written = Written("custom_smooth", (code, x), bounds)
    return node


def custom_prox(value: Callable[[Array], Any], prox: Callable[[Array, float], Any], x: Any) -> Expression:
    """A convex function of x, which may be infinite in places, with its proximal map.

    `prox(v, step)` returns the z that minimises step * value(z) + |z - v|^2 / 2, for a v of x's shape.
    """
    x = as_real(as_operand(x), "The argument of custom_prox")
    codes = UserCode(value, "value of custom_prox", x.shape), UserCode(prox, "prox of custom_prox", x.shape)
    node = CustomProx(*codes, x)
    node.written = Written("custom_prox", (*codes, x), {})
    return node


def elementwise(function: Callable[[Any], Any]) -> Callable[..., Expression]:
    """The atom that applies a SymPy formula, such as `lambda t: sympy.log(1 + t**2)`, to each entry."""
    from ncmodel.atoms.formulas import FormulaAtom

    return FormulaAtom(function)
