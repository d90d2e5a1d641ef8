"""Maxima and minima: of entries, of several expressions, and over a set."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination, expand
from ncmodel.atoms.kink import Kink, Penalty
from ncmodel.atoms.layout import as_rows, reshaped, stack
from ncmodel.errors import DomainError, ShapeError, UsageError
from ncmodel.expressions.atom import Atom, Elementwise, Known, RowReduction, Values
from ncmodel.expressions.calls import atom
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import UNIT, Interval, scaled
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.registry import EVALUATORS
from ncmodel.expressions.shapes import as_axes, described
from ncmodel.expressions.text import text
from ncmodel.proximal import ProxFunction, Simplex, SupportFunction


class MaxTerm(Atom):
    """After a solve, `dual_value` is the maximiser, where the node is a term of the objective."""

    dual_value: Any = None

    def set_maximizer(self, y: Array | None) -> None:
        self.dual_value = y


class Max(Kink, MaxTerm, RowReduction):
    is_maximum = True

    def __init__(self, x: Expression, axis: Any = None, keepdims: bool = False) -> None:
        axes = sorted(as_axes(axis, x))
        self.order = (*(i for i in range(x.ndim) if i not in axes), *axes)
        self.moved_shape = tuple(x.shape[i] for i in self.order)
        super().__init__(*as_rows(x, axis, keepdims))

    def set_maximizer(self, y: Array | None) -> None:
        """The weights, in the shape of the expression that the maximum was taken of."""
        self.dual_value = None if y is None else y.reshape(self.moved_shape).transpose(np.argsort(self.order))

    def reduce(self, rows: Array) -> Array:
        value: Array = rows.max(axis=1)
        return value

    def gradients(self, rows: Array, values: Array) -> Array:
        ties = rows == values
        shares: Array = ties / ties.sum(axis=1, keepdims=True)
        return shares

    def row_hessians(self, rows: Array, values: Array, gradients: Array) -> tuple[Array, Array] | None:
        return None

    def penalty(self, weights: Array) -> Penalty:
        rows, columns = self.args[0].shape
        return Penalty(SupportFunction(Simplex(rows, columns, total=weights)), self.args[0])

    def pieces(self, bound: Expression) -> list[Expression]:
        return [self.args[0] - reshaped(bound, (self.size, 1))]

    def span(self, known: Known) -> Interval:
        return known[0].moved(self.args[0].shape, self.evaluate)

    def slopes(self, k: int, known: Known) -> Interval:
        return UNIT

    def gain(self, k: int, known: Known) -> float:
        return 1.0


class Maximum(Kink, MaxTerm, Elementwise):
    is_maximum = True

    def set_maximizer(self, y: Array | None) -> None:
        """The weight of each argument, along a new first axis."""
        self.dual_value = None if y is None else np.moveaxis(y.reshape(*self.shape, -1), -1, 0)

    def evaluate(self, *args: Array) -> Array:
        value: Array = functools.reduce(np.maximum, args)
        return value

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        share: Array = (args[k] == saved) / sum(1.0 * (arg == saved) for arg in args)
        return share

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        return None

    def penalty(self, weights: Array) -> Penalty:
        columns = stack([expand(arg, self.shape) for arg in self.args], axis=-1)
        return Penalty(SupportFunction(Simplex(self.size, len(self.args), total=weights)), columns)

    def pieces(self, bound: Expression) -> list[Expression]:
        return [arg - bound for arg in self.args]

    def span(self, known: Known) -> Interval:
        parts = [known[k] for k in range(len(self.args))]
        return Interval(
            self.evaluate(*(part.lo for part in parts)), self.evaluate(*(part.hi for part in parts))
        )

    def slopes(self, k: int, known: Known) -> Interval:
        return UNIT


class Minimum(Combination):
    """The negative of a maximum of negatives, whose weights it reports."""

    def __init__(self, largest: Expression) -> None:
        super().__init__([largest], [-1.0], largest.shape)

    @property
    def dual_value(self) -> Any:
        return getattr(self.args[0], "dual_value", None)


class SumLargest(Kink, RowReduction):
    """The sum of each row's k largest entries; a fractional k takes part of the next."""

    def __init__(self, rows: Expression, shape: Shape, k: float) -> None:
        self.k = k
        super().__init__(rows, shape)

    def settings(self) -> Hashable:
        return self.k

    def shares(self) -> Array:
        """Of the entries in ascending order."""
        shares: Array = np.clip(self.k - np.arange(self.args[0].shape[1]), 0.0, 1.0)
        return shares[::-1]

    def reduce(self, rows: Array) -> Array:
        value: Array = np.sort(rows, axis=1) @ self.shares()
        return value

    def gradients(self, rows: Array, values: Array) -> Array:
        return self.shares()[rows.argsort(axis=1).argsort(axis=1)]

    def row_hessians(self, rows: Array, values: Array, gradients: Array) -> tuple[Array, Array] | None:
        return None

    def penalty(self, weights: Array) -> Penalty:
        rows, columns = self.args[0].shape
        caps = np.repeat(weights, columns) if weights.ndim else weights
        return Penalty(SupportFunction(Simplex(rows, columns, self.k * weights, upper=caps)), self.args[0])

    def simplified(self) -> Expression:
        rows = self.args[0]
        return reshaped(rows.sum(axis=1), self.shape) if self.k == rows.shape[1] else self

    def span(self, known: Known) -> Interval:
        rows = known[0].moved(self.args[0].shape, lambda end: np.sort(end, axis=1))
        return self.row_sums(rows * self.shares())

    def slopes(self, k: int, known: Known) -> Interval:
        return UNIT

    def gain(self, k: int, known: Known) -> float:
        return math.sqrt(self.k)


class MaxOver(MaxTerm):
    """Its arguments are phi, y, and then the two sides of each constraint."""

    nonsmooth = True
    opaque = True

    def __init__(self, y: Variable, phi: Expression, constraints: Sequence[Constraint]) -> None:
        self.y, self.constraints = y, list(constraints)
        super().__init__([phi, y, *(side for constraint in constraints for side in constraint.args)], ())

    def settings(self) -> Hashable:
        return tuple(constraint.relation for constraint in self.constraints)

    def set_maximizer(self, y: Array | None) -> None:
        self.dual_value = None if y is None else y.reshape(self.y.shape)
        self.y.set_answer(self.dual_value)

    def evaluate_data(self, *args: Any) -> Any:
        value = EVALUATORS["max_over"](self)
        return None if value is None else np.float64(value)


class Support(Kink):
    """The maximum of <y, argument> over a set: what a `max_over` that is linear in y compiles to."""

    is_maximum = True

    def __init__(self, coefficients: Expression, choices: ProxFunction) -> None:
        self.function = SupportFunction(choices)
        super().__init__([coefficients], ())

    def settings(self) -> Hashable:
        return id(self.function)

    def evaluate(self, *args: Array) -> Array:
        return np.asarray(self.function.value(args[0].ravel()))

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        step = 1e-9 * (np.abs(args[0]).max() or 1.0) / (self.function.set.diameter() or 1.0)
        gradient: Array = bar * self.function.prox(args[0].ravel(), step).subgradient.reshape(args[0].shape)
        return gradient

    def penalty(self, weights: Array) -> Penalty:
        weight = weights.item()
        return Penalty(self.function, self.args[0] if weight == 1 else weight * self.args[0])

    def span(self, known: Known) -> Interval:
        reach = scaled(self.gain(0, known), known.radius(0))
        return (self.slopes(0, known) * known[0]).unbroadcast(self.args[0].shape, ()) & Interval(
            -reach, reach
        )

    def slopes(self, k: int, known: Known) -> Interval:
        return Interval(*(end.reshape(self.args[0].shape) for end in self.function.set.bounds()))

    def gain(self, k: int, known: Known) -> float:
        return self.function.set.radius()


@atom("max", "amax")
def max(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The largest entry. After a solve, `dual_value` holds the entries' weights."""
    if isinstance(axis, Expression):
        raise UsageError(
            "max takes the largest entry of one expression; for several, use maximum(a, b).", axis
        )
    return Max(x, axis, keepdims)


@atom("min", "amin")
def min(x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    """The smallest entry. After a solve, `dual_value` holds the entries' weights."""
    if isinstance(axis, Expression):
        raise UsageError(
            "min takes the smallest entry of one expression; for several, use minimum(a, b).", axis
        )
    return Minimum(max(-x, axis, keepdims))


@atom("maximum")
def maximum(a: Expression, b: Expression, *more: Expression) -> Expression:
    """The largest of several expressions, entry by entry."""
    return Maximum(a, b, *more)


@atom("minimum")
def minimum(a: Expression, b: Expression, *more: Expression) -> Expression:
    """The smallest of several expressions, entry by entry."""
    return Minimum(maximum(*(-x for x in (a, b, *more))))


@atom()
def sum_largest(x: Expression, k: float, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the k largest entries."""
    rows, shape = as_rows(x, axis, keepdims)
    if not isinstance(k, (int, float, np.number)) or not k > 0:
        raise DomainError(f"sum_largest needs a number k > 0, not {text(k)}.", x)
    return SumLargest(rows, shape, float(k if k < rows.shape[1] else rows.shape[1]))


@atom()
def max_over(y: Expression, phi: Expression, constraints: Sequence[Constraint] = ()) -> Expression:
    """The maximum of phi over the variable y in a compact convex set; phi must be concave in y."""
    if not isinstance(y, Variable):
        raise UsageError(f"max_over maximises over one Variable, not over {text(y)}.", y)
    if phi.size != 1:
        raise ShapeError(f"max_over needs a scalar function, not {described([phi])}.", phi)
    return MaxOver(y, reshaped(phi, ()), constraints)
