"""A straight-line program on numbers: its values in order, and its derivatives by array operations.

Every operation has two operands and a slot of its own. With L the matrix of their partial derivatives, a
tangent is one substitution with I - L, and a gradient one with its transpose. Only the values of a nonlinear
recurrence must be found one by one.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.elementwise import Unary
from ncmodel.atoms.norms import Abs
from ncmodel.atoms.powers import FixedPower
from ncmodel.expressions.atom import Atom, Elementwise
from ncmodel.linalg.substitution import Substitution

ADD, SUBTRACT, MULTIPLY, FIRST_ATOM = range(4)  # codes; the atoms of a program follow
WIDE = 100  # operations in a stage; NumPy's overhead on fewer exceeds their time as floats
MATH_NAMES = {"arcsin": "asin", "arccos": "acos", "arctan": "atan"}


class Batch(NamedTuple):
    """The operations of one atom."""

    atom: Elementwise
    rows: Array
    operands: list[Array]  # slots


class Stage(NamedTuple):
    """Atoms of earlier values, then sums and products that are linear in the values of the stage itself."""

    batches: list[Batch]
    rows: slice  # of the sums and products


class Program:
    """The first slots hold the inputs that vary, then the other inputs, then the numbers."""

    def __init__(
        self,
        codes: Array,
        operands: Array,
        atoms: Sequence[Elementwise],
        counts: tuple[int, int],
        numbers: Array,
        outputs: Array,
    ) -> None:
        """Row i of `operands` has the two slots, or twice the one, from which slot `given` + i is made."""
        self.atoms, self.numbers, self.varying = atoms, numbers, counts[0]
        self.given = given = sum(counts) + numbers.size
        self.size = given + codes.size
        levels = levels_of(codes, operands, given)
        widths = np.bincount(levels[given:])[1:]
        staged = int(np.argmax(np.append(widths, 0) < WIDE))
        # By stages, with the atoms first in each; the rest stay in the order written.
        keys = np.where(levels[given:] > staged, 2 * staged + 2, 2 * levels[given:] + (codes < FIRST_ATOM))
        order = np.argsort(keys, kind="stable")
        slots = np.arange(self.size)
        slots[given + order] = slots[given:].copy()
        swapped = (codes == MULTIPLY) & (levels[operands[:, 0]] < levels[operands[:, 1]])
        operands = np.where(swapped[:, None], operands[:, ::-1], operands)  # the known factor comes second
        self.codes, self.operands, self.outputs = codes[order], slots[operands[order]], slots[outputs]
        self.chain = Substitution(self.operands, given)
        edges = np.searchsorted(keys[order], np.arange(2, 2 * staged + 3)).tolist()
        self.stages = [
            Stage(self.batches(edges[k], edges[k + 1]), slice(edges[k + 1], edges[k + 2]))
            for k in range(0, 2 * staged, 2)
        ]
        self.first_float = edges[-1]
        self.signs = np.zeros((codes.size, 2))
        self.signs[self.codes == ADD], self.signs[self.codes == SUBTRACT] = (1.0, 1.0), (1.0, -1.0)
        self.is_product = self.codes == MULTIPLY
        reach = np.zeros(self.size)
        reach[: self.varying] = 1.0
        self.chain.forward(np.ones((codes.size, 2)), reach)
        self.moves = reach > 0  # with the inputs that vary
        self.idle = np.flatnonzero(~self.moves[self.operands])  # partial derivatives, which may be infinite
        self.products = np.flatnonzero(self.is_product)
        self.bilinear = np.flatnonzero(self.is_product & self.moves[self.operands].all(axis=1))
        self.curved = self.batches(0, codes.size, self.moves[given:])

    def batches(self, first: int, stop: int, wanted: Array | None = None) -> list[Batch]:
        found = []
        for code, atom in enumerate(self.atoms, FIRST_ATOM):
            is_its = self.codes[first:stop] == code
            if (rows := first + np.flatnonzero(is_its if wanted is None else is_its & wanted)).size:
                found.append(Batch(atom, rows, [self.operands[rows, k] for k in range(len(atom.args))]))
        return found

    @cached_property
    def float_steps(self) -> list[tuple[Callable[..., float], int, int]]:
        """A function and its slots; the second is -1 where it takes one number."""
        forms = [(operator.add, 2), (operator.sub, 2), (operator.mul, 2), *map(on_floats, self.atoms)]
        codes, (left, right) = self.codes[self.first_float :], self.operands[self.first_float :].T
        right = np.where(np.array([count for _, count in forms])[codes] == 2, right, -1)
        functions = [forms[code][0] for code in codes.tolist()]
        return list(zip(functions, left.tolist(), right.tolist(), strict=True))

    def run(self, inputs: Sequence[Array]) -> Array:
        """The values of all the slots."""
        values, given = np.zeros(self.size), self.given
        np.concatenate([*inputs, self.numbers], out=values[:given])
        for batches, rows in self.stages:
            for atom, own, operands in batches:
                values[given + own] = atom.evaluate(*(values[slots] for slots in operands))
            weights = self.signs[rows].copy()
            np.copyto(weights[:, 0], values[self.operands[rows, 1]], where=self.is_product[rows])
            self.chain.forward(weights, values, rows.start)
        if (known := given + self.first_float) < self.size:
            return np.fromiter(self.run_on_floats(values[:known].tolist()), float, self.size)
        return values

    def run_on_floats(self, values: list[float]) -> list[float]:
        steps, append = iter(self.float_steps), values.append
        while True:
            try:
                for function, left, right in steps:
                    append(function(values[left]) if right < 0 else function(values[left], values[right]))
                return values
            except (ArithmeticError, ValueError):  # where NumPy gives an infinity or NaN, floats raise
                row = len(values) - self.given
                atom = self.atoms[self.codes[row] - FIRST_ATOM]
                append(by_numpy(atom, *(values[slot] for slot in self.operands[row, : len(atom.args)])))


class Derivatives:
    """Of a program at one point, in the inputs that vary."""

    def __init__(self, program: Program, values: Array) -> None:
        self.program, self.values = program, values
        self.last: tuple[Array, tuple[Array, ...]] | None = None

    @cached_property
    def records(self) -> list[tuple[list[Array], object]]:
        """For each batch, its arguments and what its atom saves."""
        program, records = self.program, list[tuple[list[Array], object]]()
        for atom, rows, operands in program.curved:
            args = [self.values[slots] for slots in operands]
            is_plain = type(atom).forward is Atom.forward
            records.append((args, self.values[program.given + rows] if is_plain else atom.forward(*args)[1]))
        return records

    @cached_property
    def partials(self) -> Array:
        program = self.program
        partials = program.signs.copy()
        partials[program.products] = self.values[program.operands[program.products, ::-1]]
        for (atom, rows, _), (args, saved) in zip(program.curved, self.records, strict=True):
            for k, arg in enumerate(atom.args):
                if arg.degree:
                    partials[rows, k] = atom.partial(k, args, saved)
        partials.ravel()[program.idle] = 0.0
        return partials

    def tangents(self, direction: Array) -> Array:
        tangents = np.zeros(self.program.size)
        tangents[: direction.size] = direction
        self.program.chain.forward(self.partials, tangents)
        return tangents

    def adjoints(self, bar: Array) -> Array:
        program = self.program
        return program.chain.backward(self.partials, np.bincount(program.outputs, bar, program.size))

    def pushforward(self, direction: Array) -> Array:
        change: Array = self.tangents(direction)[self.program.outputs]
        return change

    def pullback(self, bar: Array) -> Array:
        return self.adjoints(bar)[: self.program.varying].copy()

    def seconds(self, bar: Array) -> tuple[Array, ...]:
        """(rows, columns, entries) of the operations' Hessians in their operands, times their adjoints."""
        if self.last is not None and np.array_equal(self.last[0], bar):
            return self.last[1]
        program = self.program
        weights = self.adjoints(bar)[program.given :]
        left, right = program.operands[program.bilinear].T
        found = [(left, right, weights[program.bilinear]), (right, left, weights[program.bilinear])]
        for (atom, rows, slots), (args, saved) in zip(program.curved, self.records, strict=True):
            for j, k, second in atom.weighted_seconds(weights[rows], args, saved):
                entries = np.where(program.moves[slots[j]] & program.moves[slots[k]], second, 0.0)
                found += [(slots[a], slots[b], entries) for a, b in {(j, k), (k, j)}]
        self.last = bar.copy(), tuple(map(np.concatenate, zip(*found, strict=True)))
        return self.last[1]

    def hessian_times(self, bar: Array, direction: Array) -> Array:
        program, (rows, columns, entries) = self.program, self.seconds(bar)
        bent = np.bincount(rows, entries * self.tangents(direction)[columns], program.size).astype(float)
        return program.chain.backward(self.partials, bent)[: program.varying].copy()


def levels_of(codes: Array, operands: Array, given: int) -> Array:
    """The first stage in which each slot can be made. A product is linear in its later factor."""
    levels = [0] * given
    append = levels.append
    for code, left, right in zip(codes.tolist(), *operands.T.tolist(), strict=True):
        a, b = levels[left], levels[right]
        top = a if a > b else b
        append(top + 1 if code > MULTIPLY or (a == b and (code == MULTIPLY or not a)) else top)
    return np.array(levels)


def on_floats(atom: Elementwise) -> tuple[Callable[..., float], int]:
    """The atom as a function of Python's floats, and the number of them that it takes."""
    if isinstance(atom, Unary) and type(atom).evaluate is Unary.evaluate:
        function = type(atom).function
        name = MATH_NAMES.get(function.__name__, function.__name__) if isinstance(function, np.ufunc) else ""
        if hasattr(math, name) and function is getattr(np, name, None):
            return getattr(math, name), 1
    if isinstance(atom, Abs):
        return math.fabs, 1
    if isinstance(atom, FixedPower) and type(atom).evaluate is FixedPower.evaluate:
        exponent = atom.exponent
        if exponent == 2:
            return operator.mul, 2
        special = {-1.0: (1.0).__truediv__, 0.5: math.sqrt}
        return special.get(exponent, lambda x: math.pow(x, exponent)), 1
    return partial(by_numpy, atom), len(atom.args)


def by_numpy(atom: Elementwise, *args: float) -> float:
    return float(atom.evaluate(*(np.array(arg) for arg in args)))
