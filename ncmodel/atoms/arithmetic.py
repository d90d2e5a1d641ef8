"""Sums with scalar coefficients, and elementwise products."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.cautions import is_spelled_out, looks_like_matmul, product_doubt, warn
from ncmodel.expressions.atom import Elementwise, Known, Linear, Multilinear, Tangents, Values
from ncmodel.expressions.calls import as_operands, atom, operator
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    ZERO,
    Interval,
    interval,
    scaled,
)
from ncmodel.expressions.leaves import Constant, scalar_of
from ncmodel.expressions.registry import numpy_function
from ncmodel.expressions.shapes import broadcast, filled, unbroadcast


class Combination(Linear, Elementwise):
    """The sum of coefficient * argument, broadcast to `shape`."""

    def __init__(self, args: Sequence[Expression], coefficients: Sequence[float], shape: Shape) -> None:
        self.coefficients = tuple(coefficients)
        self.shape = shape
        self.attach(tuple(args))

    def settings(self) -> Hashable:
        return self.coefficients

    def label(self) -> str:
        return "combination"

    def evaluate(self, *args: Any) -> Array:
        total = None
        for coefficient, arg in zip(self.coefficients, args, strict=True):
            if arg is None:
                continue
            if total is None:
                total = arg if coefficient == 1 else coefficient * arg
            elif coefficient == -1:
                total = total - arg
            else:
                total = total + (arg if coefficient == 1 else coefficient * arg)
        assert total is not None
        return filled(total, self.shape)

    def evaluate_data(self, *args: Any) -> Any:
        if all(arg.shape == self.shape for arg in args) and (
            all(map(sp.issparse, args)) or all(map(is_operator, args))
        ):
            return self.evaluate(*args)
        return super().evaluate_data(*args)

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        return np.asarray(self.coefficients[k])

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        return None

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        part, coefficient = unbroadcast(bar, self.args[k].shape), self.coefficients[k]
        return part if coefficient == 1 else coefficient * part

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        return self.evaluate(*tangents)

    def simplified(self) -> Expression:
        if self.coefficients == (1,) and self.args[0].shape == self.shape:
            return self.args[0]
        return self

    def span(self, known: Known) -> Interval:
        return sum((known[k] * coefficient for k, coefficient in enumerate(self.coefficients)), ZERO)

    def radius(self, known: Known) -> float:
        return sum(scaled(self.gain(k, known), known.radius(k)) for k in range(len(self.args)))

    def slopes(self, k: int, known: Known) -> Interval:
        return interval(self.coefficients[k])

    def monotonicity(self, k: int, known: Known) -> int:
        return 1 if self.coefficients[k] >= 0 else -1

    def gain(self, k: int, known: Known) -> float:
        return abs(self.coefficients[k]) * math.sqrt(self.size / max(self.args[k].size, 1))


def combine(args: Sequence[Expression], coefficients: Sequence[float] | None = None) -> Expression:
    """The sum of coefficient * argument, as one node."""
    if not args:
        return Constant(0.0)
    weights = [1.0] * len(args) if coefficients is None else coefficients
    return Combination(args, weights, broadcast("+", args, warn=False)).simplified()


def expand(x: Expression, shape: Shape) -> Expression:
    """x broadcast to the shape."""
    return x if x.shape == shape else Combination([x], [1.0], shape)


class Multiply(Multilinear, Elementwise):
    def __init__(self, a: Expression, b: Expression, operation: str = "*", warn: bool = True) -> None:
        self.shape = broadcast(operation, (a, b), warn)
        self.attach((a, b))

    def polynomial_degree(self) -> float:
        return self.args[0].degree + self.args[1].degree

    def evaluate(self, *args: Array) -> Array:
        product: Array = args[0] * args[1]
        return product

    def evaluate_data(self, *args: Any) -> Any:
        for matrix, other in (args, args[::-1]):
            if (sp.issparse(matrix) or is_operator(matrix)) and other.shape == ():
                return matrix * other.item()
            if sp.issparse(matrix) and matrix.shape == self.shape and not any(a.degree for a in self.args):
                return sp.csr_array(matrix.multiply(other if sp.issparse(other) else dense(other)))
        return super().evaluate_data(*args)

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        return args[1 - k]

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        return None if j == k else np.ones(())

    def simplified(self) -> Expression:
        a, b = self.args
        for factor, other in ((a, b), (b, a)):
            if (coefficient := scalar_of(factor)) is not None:
                return Combination([other], [coefficient], self.shape).simplified()
        return a**2 if a is b else self

    def span(self, known: Known) -> Interval:
        return known[0] * known[1]

    def slopes(self, k: int, known: Known) -> Interval:
        return known[1 - k]

    def gain(self, k: int, known: Known) -> float:
        return Elementwise.gain(self, k, known)


@operator("+", "add")
def add(a: Expression, b: Expression) -> Expression:
    return Combination((a, b), (1.0, 1.0), broadcast("+", (a, b)))


@operator("-", "subtract")
def subtract(a: Expression, b: Expression) -> Expression:
    return Combination((a, b), (1.0, -1.0), broadcast("-", (a, b)))


@operator("negate", "negative")
def negate(a: Expression) -> Expression:
    return Combination((a,), (-1.0,), a.shape)


@operator("*")
def times(a: Expression, b: Expression) -> Expression:
    product = Multiply(a, b)
    warn(product_doubt(a, b))
    return product


@numpy_function("multiply")
def numpy_times(a: Any, b: Any) -> Expression:
    a, b = as_operands([a, b])
    return (multiply if looks_like_matmul(a, b) and is_spelled_out() else times)(a, b)


@operator("/", "divide")
def divide(a: Expression, b: Expression) -> Expression:
    return Multiply(a, b**-1, "/")


@atom()
def multiply(a: Expression, b: Expression) -> Expression:
    """The elementwise product, as `a * b`."""
    return Multiply(a, b)
