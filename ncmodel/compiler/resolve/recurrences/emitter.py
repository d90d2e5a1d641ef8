"""From nodes with few entries to the operations of a program, entry by entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.layout import Concatenate, Index, Reshape, Transpose, joined
from ncmodel.atoms.maxima import Maximum
from ncmodel.atoms.norms import Abs, Norm, Pos
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.resolve.recurrences.program import ADD, FIRST_ATOM, MULTIPLY, SUBTRACT, Program
from ncmodel.expressions.atom import Elementwise, Values
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Variable

# A node on a tape takes as long as about 100 operations on floats; sums of products are mostly cheaper still.
MOST_ENTRIES, MOST_PRODUCTS = 40, 160
MOVES = (Index, Reshape, Transpose, Concatenate)

Slots: TypeAlias = Any  # an int for a scalar, else an array of them; those of inputs and numbers are negative


def can_emit(node: Expression) -> bool:
    """Whether the node is smooth, small, and of a kind that has operations."""
    return node.is_smooth and has_operations(node)


def has_operations(node: Expression) -> bool:
    if isinstance(node, Elementwise):
        if node.shape and not 0 < node.size <= MOST_ENTRIES:
            return False
        if isinstance(node, (Combination, Multiply)):
            return True
        return not node.nonsmooth and len(node.args) <= 2 and not belongs_outside(node)
    if isinstance(node, MOVES):
        return not node.shape or node.size > 0
    if isinstance(node, (Sum, SumSquares)):
        return 0 < node.args[0].size <= MOST_ENTRIES
    if isinstance(node, (MatMul, QuadForm)):
        work = node.size * node.args[0].shape[-1] if isinstance(node, MatMul) else node.args[1].size
        operators = any(isinstance(arg, Constant) and is_operator(arg.data) for arg in node.args)
        return 0 < work <= MOST_PRODUCTS and not operators
    return False


def can_emit_with_kinks(node: Expression) -> bool:
    """Likewise, where kinks are differentiated as they stand."""
    if isinstance(node, Norm):
        return node.p == 2 and node.args[0].size <= MOST_ENTRIES
    if isinstance(node, (Abs, Pos, Maximum)) or is_root_of_squares(node):
        return len(node.args) <= 2 and 0 < node.size <= MOST_ENTRIES
    return has_operations(node)


def is_kink(node: Expression) -> bool:
    return node.degree > 0 and (isinstance(node, Kink) or is_root_of_squares(node))


def is_root_of_squares(node: Expression) -> bool:
    is_root = isinstance(node, FixedPower) and node.exponent == 0.5
    return is_root and node.degree > 0 and is_sum_of_squares(node.args[0])


class Length(FixedPower):
    """The root of a sum of squares, with a norm's slope of 0 at 0."""

    def __init__(self, x: Expression) -> None:
        super().__init__(x, 0.5)

    def domain(self) -> Sequence[tuple[int, float, float]]:
        return ()

    def partial(self, k: int, args: Values, saved: Array) -> Array:
        return 0.5 / np.where(saved > 0, saved, np.inf)

    def second_partial(self, j: int, k: int, args: Values, saved: Array) -> Array:
        second: Array = -0.25 / np.where(saved > 0, saved, np.inf) ** 3
        return second


def belongs_outside(node: Elementwise) -> bool:
    """The compiler reads a bound off log(x[t]), and a kink off the root of a sum of squares."""
    x = node.args[0]
    if isinstance(x.args[0] if isinstance(x, Index) else x, Variable):
        return bool(node.domain())
    return is_root_of_squares(node)


def is_sum_of_squares(x: Expression, depth: int = 4) -> bool:
    if isinstance(x, (Combination, Sum)):
        return depth > 0 and all(is_sum_of_squares(arg, depth - 1) for arg in x.args)
    is_own_product = isinstance(x, (Multiply, MatMul)) and x.args[0] is x.args[1]
    return is_own_product or isinstance(x, SumSquares) or (isinstance(x, FixedPower) and x.exponent == 2)


LENGTH = Length(Variable(name="t"))


class Emitter:
    """Any node that is used and was not added is an input."""

    def __init__(self) -> None:
        self.slots: dict[Expression, Slots] = {}
        self.steps: list[int] = []  # a code and two slots for each operation
        self.atoms: list[Elementwise] = []
        self.codes: dict[tuple[object, ...], int] = {}
        self.numbers: dict[float, int] = {}
        self.inputs: list[tuple[Expression, int]] = []  # each with the first of its leaves
        self.leaves = 0

    def step(self, code: int, left: int, right: int) -> int:
        self.steps += code, left, right
        return len(self.steps) // 3 - 1

    def number(self, value: float) -> int:
        if value not in self.numbers:
            self.leaves += 1
            self.numbers[value] = -self.leaves
        return self.numbers[value]

    def leaf(self, node: Expression) -> Slots:
        slots: Slots
        if isinstance(node, Constant) and not node.shape:
            slots = self.number(float(node.data))
        elif isinstance(node, Constant) and node.size <= MOST_PRODUCTS:
            slots = np.array(list(map(self.number, dense(node.data).ravel().tolist()))).reshape(node.shape)
        else:
            self.inputs.append((node, self.leaves))
            first, self.leaves = -1 - self.leaves, self.leaves + node.size
            slots = first - np.arange(node.size).reshape(node.shape) if node.shape else first
        self.slots[node] = slots
        return slots

    def add_all(self, nodes: Sequence[Expression]) -> None:
        """In an order with arguments first. Scalar operations, the most of any loop, take a short way."""
        known, steps, leaf = self.slots, self.steps, self.leaf
        codes: dict[tuple[float, ...], int] = {(1.0, 1.0): ADD, (1.0, -1.0): SUBTRACT}
        for node in nodes:
            args, code = node.args, None
            if node.shape:
                pass
            elif type(node) is Combination:
                code = codes.get(node.coefficients)
            elif isinstance(node, Elementwise) and not isinstance(node, Combination):
                code = MULTIPLY if type(node) is Multiply else self.code_of(node)
            if code is None:
                known[node] = self.emitted(node, [known[arg] if arg in known else leaf(arg) for arg in args])
            else:
                a, b = args[0], args[-1]
                steps += code, known[a] if a in known else leaf(a), known[b] if b in known else leaf(b)
                known[node] = len(steps) // 3 - 1

    def emitted(self, node: Expression, args: list[Slots]) -> Slots:
        if isinstance(node, Combination):
            return each(lambda *terms: self.total(terms, node.coefficients), args, node.shape)
        if isinstance(node, Elementwise):
            code = MULTIPLY if isinstance(node, Multiply) else self.code_of(node)
            return each(lambda *slots: self.step(code, slots[0], slots[-1]), args, node.shape)
        if isinstance(node, MOVES):
            moved = node.evaluate(*map(np.asarray, args))
        elif isinstance(node, Sum):
            rows = np.moveaxis(args[0], node.axes, range(-len(node.axes), 0)).reshape(node.size, -1)
            moved = np.array([self.total(row, [1.0] * len(row)) for row in rows.tolist()])
        elif isinstance(node, SumSquares):
            moved = self.product(np.ravel(args[0]), np.ravel(args[0]))
        elif isinstance(node, Norm):
            code, squares = self.code_of(LENGTH), (self.product(row, row).item() for row in args[0])
            moved = np.array([self.step(code, square, square) for square in squares])
        elif isinstance(node, QuadForm):
            moved = self.product(args[0], self.product(args[1], args[0]).ravel())
        else:
            moved = self.product(*args)
        return moved.reshape(node.shape) if node.shape else moved.item()

    def code_of(self, node: Elementwise) -> int:
        node = LENGTH if is_root_of_squares(node) else node
        key = type(node), node.settings(), node.args[0].degree > 0, node.args[-1].degree > 0
        if key not in self.codes:
            self.codes[key] = FIRST_ATOM + len(self.atoms)
            self.atoms.append(prototype(node))
        return self.codes[key]

    def total(self, terms: Sequence[int], factors: Sequence[float]) -> int:
        total = terms[0] if factors[0] == 1 else self.step(MULTIPLY, terms[0], self.number(factors[0]))
        for term, factor in zip(terms[1:], factors[1:], strict=True):
            scaled = term if abs(factor) == 1 else self.step(MULTIPLY, term, self.number(factor))
            total = self.step(SUBTRACT if factor == -1 else ADD, total, scaled)
        return total

    def product(self, a: Array, b: Array) -> Array:
        """a @ b, without the work that the zeros and ones of a model's matrices would take."""
        zero, one, step = self.number(0.0), self.number(1.0), self.step

        def dot(row: list[int], column: list[int]) -> int:
            pairs = ((x, y) for x, y in zip(row, column, strict=True) if x != zero and y != zero)
            terms = [y if x == one else x if y == one else step(MULTIPLY, x, y) for x, y in pairs]
            return reduce(lambda total, term: step(ADD, total, term), terms) if terms else zero

        rows, columns = a.reshape(-1, len(b)).tolist(), b.reshape(len(b), -1).T.tolist()
        return np.array([[dot(row, column) for column in columns] for row in rows])

    def program(self, outputs: Sequence[Expression]) -> tuple[Program, list[Expression]]:
        """With its two arguments: the entries of the inputs that it reads, with variables and without."""
        table = np.array(self.steps, np.intp).reshape(-1, 3)
        codes, operands = table[:, 0], table[:, 1:]
        parts = [self.slots[node] for node in outputs]
        wanted = np.array([s for part in parts for s in ((part,) if type(part) is int else part.flat)])
        is_used = np.zeros(self.leaves, bool)
        for slots in (operands, wanted):
            is_used[-1 - slots[slots < 0]] = True
        args, leaves = [], []
        for varies in (True, False):
            inputs = [(node, first) for node, first in self.inputs if (node.degree > 0) == varies]
            own = np.concatenate([np.arange(0), *(first + np.arange(node.size) for node, first in inputs)])
            used, whole = is_used[own], joined([node for node, _ in inputs] or [Constant(np.zeros(0))])
            args.append(whole if used.all() else Index(whole, (np.flatnonzero(used),)))
            leaves.append(own[used])
        given = np.concatenate([*leaves, -1 - np.array(list(self.numbers.values()), np.intp)])
        renumbered = np.zeros(codes.size + self.leaves, np.intp)  # negative slots count from the end
        renumbered[-1 - given], renumbered[: codes.size] = np.arange(given.size), np.arange(codes.size)
        renumbered[: codes.size] += given.size
        counts, numbers = (leaves[0].size, leaves[1].size), np.array(list(self.numbers), float)
        return Program(codes, renumbered[operands], self.atoms, counts, numbers, renumbered[wanted]), args


def each(emit: Callable[..., int], args: Sequence[Slots], shape: Shape) -> Slots:
    """Entry by entry, over arguments that broadcast to the shape."""
    if not shape:
        return emit(*args)
    columns = [
        [arg] * math.prod(shape)
        if type(arg) is int
        else (arg if arg.shape == shape else np.broadcast_to(arg, shape)).ravel().tolist()
        for arg in args
    ]
    return np.array(list(map(emit, *columns))).reshape(shape)


def prototype(node: Elementwise) -> Elementwise:
    """The same function of scalars, which keeps no graph alive."""
    twin = node.with_args([Variable(name="t") if arg.degree else Constant(0.5) for arg in node.args])
    twin.shape, twin.written, twin.origin = (), None, None
    return twin
