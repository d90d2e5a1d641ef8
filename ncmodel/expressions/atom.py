"""The kinds of node from which atoms are made."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ncmodel.arrays import Array, Shape, length
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    MIXED,
    NONNEGATIVE,
    WHOLE,
    Interval,
    scaled,
)
from ncmodel.expressions.interval_maps import image, schur_norm, sizes
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.shapes import broadcast, filled, unbroadcast

Values = Sequence[Array]
Tangents = Sequence[Array | None]  # None for an argument that does not move
DIFFERENCE_STEP = 6e-6  # about eps**(1/3), which suits a central difference


class Known(Protocol):
    """What the curvature calculus knows of a node's arguments. A fact is worked out when asked for."""

    def __getitem__(self, k: int) -> Interval:
        """The range of argument k."""

    def radius(self, k: int) -> float:
        """A bound on its Euclidean norm."""

    def norm(self, k: int) -> float:
        """A bound on its largest singular value."""

    def eigenvalues(self, k: int) -> Interval:
        """The range of the eigenvalues of its symmetric part."""


class Atom(Expression):
    """A function of other nodes, on dense arrays. No method changes an array that it is given."""

    takes_operators: ClassVar[bool] = False  # its constant arguments may be sparse or linear operators
    nonsmooth: ClassVar[bool] = False
    gives_real: ClassVar[bool] = False  # even of complex arguments
    gives_complex: ClassVar[bool] = False  # even of real ones
    inverts: ClassVar[int | None] = None  # the matrix argument at which a start should not be singular
    needs_definite: ClassVar[bool] = False  # it has a value only where that argument is positive definite
    basis: str = "declared"  # of the bounds that `declared` gives

    def __init__(self, args: Sequence[Expression], shape: Shape) -> None:
        self.shape = shape
        self.attach(tuple(args))

    def attach(self, args: tuple[Expression, ...]) -> None:
        self.args = args
        depth, varies, smooth, parameters = 0, False, not self.nonsmooth, False
        for arg in args:
            depth = arg.depth if arg.depth > depth else depth
            varies = varies or arg.degree > 0
            smooth = smooth and arg.is_smooth
            parameters = parameters or arg.has_parameters
            if arg.has_complex:
                self.has_complex = True
        if self.has_complex:
            self.attach_complex()
        self.depth, self.is_smooth, self.has_parameters = depth + 1, smooth or not varies, parameters
        self.degree = self.polynomial_degree() if varies else 0

    def attach_complex(self) -> None:
        inherits = not (self.gives_real or self.opaque) and any(arg.complex_valued for arg in self.args)
        self.complex_valued = inherits or self.gives_complex
        self.has_complex = self.complex_valued or any(arg.has_complex for arg in self.args)

    def with_args(self, args: Sequence[Expression]) -> Self:
        """The same function of other arguments, of the same shapes. It prints as this node does."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.origin = self if self.origin is None else self.origin
        twin.attach(tuple(args))
        return twin

    def settings(self) -> Hashable:
        """What, beside its class, arguments and shape, decides the node's value."""
        return None

    def polynomial_degree(self) -> float:
        return math.inf

    def simplified(self) -> Expression:
        """An equal expression that compiles better. Its parameters are constants by now."""
        return self

    def domain(self) -> Sequence[tuple[int, float, float]]:
        """(k, lower, upper): the derivative exists where argument k lies strictly between the two."""
        return ()

    def evaluate(self, *args: Array) -> Array:
        raise NotImplementedError

    def evaluate_data(self, *args: Any) -> Any:
        return self.evaluate(*map(dense, args))

    def forward(self, *args: Array) -> tuple[Array, Any]:
        """The value, and what the derivatives need from its computation: by default, the value again."""
        value = self.evaluate(*args)
        return value, value

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        """The gradient of <bar, node> in argument k."""
        raise NotImplementedError

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        """The derivative along the arguments' tangents. This default serves nodes with one entry."""
        one = np.ones(self.shape)
        moving = [(k, tangent) for k, tangent in enumerate(tangents) if tangent is not None]
        return one * float(sum(np.vdot(self.pullback(k, one, args, saved), t) for k, t in moving))

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        """The Hessian of <bar, node> times the tangents, argument by argument. None stands for zeros.

        This default is for black boxes: it differences the node's own gradient, in its own arguments.
        """
        pairs = [(x, t) for x, t in zip(args, tangents, strict=True) if t is not None]
        size, speed = (
            math.hypot(*(length(np.ravel(each)) for each in side)) for side in zip(*pairs, strict=True)
        )
        if not speed:
            return [None] * len(args)
        step = DIFFERENCE_STEP * (size or 1.0) / speed

        def gradients(share: float) -> list[Any]:
            there = [x if t is None else x + share * t for x, t in zip(args, tangents, strict=True)]
            record = self.forward(*there)[1] if share else saved
            return [
                self.pullback(k, bar, there, record) if a.degree else 0.0 for k, a in enumerate(self.args)
            ]

        ends = {share: gradients(share) for share in (step, -step)}
        # On the edge of the domain only one side has a value.
        inside = [share for share, found in ends.items() if all(np.isfinite(g).all() for g in found)]
        first, second = (inside[0], 0.0) if len(inside) == 1 else (step, -step)
        behind = ends[second] if second else gradients(0.0)
        return [(a - b) / (first - second) for a, b in zip(ends[first], behind, strict=True)]

    def aligned(self, tangents: Tangents, args: Values, saved: Any) -> Any:
        """`saved`, for second derivatives along the tangents. Repeated eigenvalues need their own basis."""
        return saved

    @property
    def is_black_box(self) -> bool:
        """Whether its second derivatives come from differences."""
        return type(self).hessian_times is Atom.hessian_times

    # Facts for the curvature calculus. Each default claims nothing.

    def definition(self) -> Expression | None:
        """The same function in plainer atoms, from which the facts not given here are derived."""
        return None

    def convexity(self) -> int:
        """1 if every entry is convex in all the arguments together, and -1 if concave."""
        return 0

    def declared(self) -> tuple[float | None, float | None]:
        """The user's own (m, M) for each entry, as a function of the first argument."""
        return None, None

    def defined_on(self, k: int) -> Interval:
        """The node has no value when argument k is outside this."""
        return next((Interval(lower, upper) for j, lower, upper in self.domain() if j == k), WHOLE)

    def span(self, known: Known) -> Interval:
        """The range of each entry."""
        return WHOLE

    def radius(self, known: Known) -> float:
        """A bound on the Euclidean norm, where the ranges of the entries do not give the best one."""
        return math.inf

    def slopes(self, k: int, known: Known) -> Interval:
        """The range of any entry's partial derivatives in the entries of argument k."""
        return WHOLE

    def monotonicity(self, k: int, known: Known) -> int:
        return self.slopes(k, known).sign()

    def gain(self, k: int, known: Known) -> float:
        """A Lipschitz constant in argument k."""
        return self.slopes(k, known).length(self.args[k].shape) * math.sqrt(self.size)

    def bends(self, known: Known) -> Interval:
        """The range of the eigenvalues of any entry's Hessian in the arguments. At a kink it is unbounded."""
        return NONNEGATIVE * float(sign) if (sign := self.convexity()) else WHOLE


class Linear(Atom):
    """Linear in all its arguments together. Its derivatives ignore `args` and `saved`.

    The facts given here are those of one argument and coefficients that are nonnegative.
    """

    is_polynomial = True

    def polynomial_degree(self) -> float:
        degree = 0.0
        for arg in self.args:  # several times faster than max, for the two arguments of an operator
            degree = arg.degree if arg.degree > degree else degree
        return degree

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        pairs = zip(tangents, self.args, strict=True)
        return self.evaluate(*(np.zeros(arg.shape) if t is None else t for t, arg in pairs))

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return [None] * len(self.args)

    def span(self, known: Known) -> Interval:
        return image(self.evaluate, [known[0]], [self.args[0].shape])

    def radius(self, known: Known) -> float:
        return scaled(self.gain(0, known), known.radius(0))

    def slopes(self, k: int, known: Known) -> Interval:
        return NONNEGATIVE

    def gain(self, k: int, known: Known) -> float:
        ones = np.ones(self.args[0].shape)
        return schur_norm(self.evaluate(ones), self.pullback(0, np.ones(self.shape), [ones], None))


class Rearrangement(Linear):
    """Each entry is a copy of an entry of its argument; `gain` is for those that copy none twice."""

    def span(self, known: Known) -> Interval:
        return known[0].moved(self.args[0].shape, self.evaluate)

    def gain(self, k: int, known: Known) -> float:
        return 1.0


class Multilinear(Atom):
    """Linear in each argument, the others being fixed. `pullback(k, ...)` ignores `args[k]` and `saved`."""

    is_polynomial = True
    coefficient_sign = 1  # shared by the coefficients of all the products that it sums

    def polynomial_degree(self) -> float:
        return sum(arg.degree for arg in self.args)

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        parts = [self.evaluate(*args[:k], t, *args[k + 1 :]) for k, t in enumerate(tangents) if t is not None]
        return functools.reduce(np.add, parts)

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        products: list[Array | None] = [None] * len(args)
        for j, tangent in enumerate(tangents):
            for k, arg in enumerate(self.args):
                if tangent is not None and j != k and arg.degree:
                    part = self.pullback(k, bar, [*args[:j], tangent, *args[j + 1 :]], None)
                    products[k] = part if products[k] is None else products[k] + part
        return products

    def unsigned(self, *args: Any) -> Any:
        return self.coefficient_sign * self.evaluate(*(args if self.takes_operators else map(dense, args)))

    def unsigned_pullback(self, k: int, bar: Array, *others: Any) -> Any:
        args: list[Any] = [other if self.takes_operators else dense(other) for other in others]
        args.insert(k, None)
        return self.coefficient_sign * self.pullback(k, bar, args, None)

    def span(self, known: Known) -> Interval:
        ranges = [known[k] for k in range(len(self.args))]
        return image(self.unsigned, ranges, [arg.shape for arg in self.args]) * float(self.coefficient_sign)

    def monotonicity(self, k: int, known: Known) -> int:
        signs = [known[j].sign() for j in range(len(self.args)) if j != k]
        return 0 if 0 in signs else MIXED if MIXED in signs else self.coefficient_sign * math.prod(signs)

    def gain(self, k: int, known: Known) -> float:
        others = [sizes(known[j], arg.shape) for j, arg in enumerate(self.args) if j != k]
        rows = self.unsigned(*others[:k], np.ones(self.args[k].shape), *others[k:])
        return schur_norm(rows, self.unsigned_pullback(k, np.ones(self.shape), *others))

    def radius(self, known: Known) -> float:
        unknown = [k for k, arg in enumerate(self.args) if not isinstance(arg, Constant)]
        return min((scaled(self.gain(k, known), known.radius(k)) for k in unknown), default=math.inf)


class Elementwise(Atom):
    """A scalar function, applied to arguments that broadcast together."""

    def __init__(self, *args: Expression) -> None:
        super().__init__(args, args[0].shape if len(args) == 1 else broadcast(self.label(), args))

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        """The derivative in argument k, entry by entry."""
        raise NotImplementedError

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        """The derivative in arguments j <= k, entry by entry; None if it is zero at every point."""
        raise NotImplementedError

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return unbroadcast(bar * self.partial(k, args, saved), self.args[k].shape)

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        parts = [t * self.partial(k, args, saved) for k, t in enumerate(tangents) if t is not None]
        return filled(functools.reduce(np.add, parts), self.shape)

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return self.curved_pullback(self.weighted_seconds(bar, args, saved), tangents)

    def weighted_seconds(self, bar: Array, args: Values, saved: Any) -> list[tuple[int, int, Array]]:
        """(j, k, bar * second partial) for each pair j <= k of arguments with variables."""
        moving = [k for k, arg in enumerate(self.args) if arg.degree]
        seconds = ((j, k, self.second_partial(j, k, args, saved)) for j in moving for k in moving if j <= k)
        return [(j, k, bar * second) for j, k, second in seconds if second is not None]

    def curved_pullback(self, seconds: Sequence[tuple[int, int, Array]], tangents: Tangents) -> Tangents:
        products: list[Array | None] = [None] * len(tangents)
        for j, k, second in seconds:
            for source, target in ((j, k),) if j == k else ((j, k), (k, j)):
                if (tangent := tangents[source]) is not None:
                    part = unbroadcast(second * tangent, self.args[target].shape)
                    products[target] = part if products[target] is None else products[target] + part
        return products

    def gain(self, k: int, known: Known) -> float:
        return math.sqrt((self.slopes(k, known) ** 2).unbroadcast(self.shape, self.args[k].shape).hull().hi)


class RowReduction(Atom):
    """One number for each row of a matrix, laid out in `shape`."""

    def __init__(self, rows: Expression, shape: Shape) -> None:
        super().__init__([rows], shape)

    def reduce(self, rows: Array) -> Array:
        raise NotImplementedError

    def gradients(self, rows: Array, values: Array) -> Array:
        """The gradient of each row's number, given those numbers as a column."""
        raise NotImplementedError

    def row_hessians(self, rows: Array, values: Array, gradients: Array) -> tuple[Array, Array] | None:
        """(d, w): each row's Hessian is diag(d) + w g g^T, with w a column. None if it is always 0."""
        raise NotImplementedError

    def evaluate(self, *args: Array) -> Array:
        return self.reduce(args[0]).reshape(self.shape)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        product: Array = bar.reshape(-1, 1) * self.gradients(args[0], saved.reshape(-1, 1))
        return product

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        change: Array = (self.gradients(args[0], saved.reshape(-1, 1)) * tangents[0]).sum(axis=1)
        return change.reshape(self.shape)

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        values, (tangent,) = saved.reshape(-1, 1), tangents
        gradients = self.gradients(args[0], values)
        if tangent is None or (hessians := self.row_hessians(args[0], values, gradients)) is None:
            return [None]
        along = np.einsum("ij,ij->i", gradients, tangent)[:, None]
        return [bar.reshape(-1, 1) * (hessians[0] * tangent + (hessians[1] * along) * gradients)]

    def gain(self, k: int, known: Known) -> float:
        return math.sqrt(self.row_sums(self.slopes(0, known) ** 2).hull().hi)

    def row_sums(self, entries: Interval) -> Interval:
        rows = self.args[0].shape
        return entries.total(rows, (1,)).moved((rows[0], 1), lambda end: end.reshape(self.shape))
