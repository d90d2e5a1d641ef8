"""Keeping count of the steps, arithmetic and memory that a model asks for."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from ncmodel.errors import ParseError
from ncmodel.language import limits

TOO_MANY_STEPS = (
    f"With its loops and defs written out, the model passes the limit of {limits.STEPS:,} steps. "
    "Use whole vectors, as in sum(c * x) or x[:-1] <= x[1:], in place of loops."
)
TOO_DEEP = (
    f"Operators and calls nest past the limit of {limits.EVALUATION_DEPTH:,} levels. "
    "Name the inner parts with let."
)
TOO_MUCH_WORK = (
    f"Arithmetic on constants passes the limit of {limits.CONSTANT_WORK:,} computed entries. "
    "Compute the result beforehand, and load it as data."
)


class Budget:
    def __init__(self) -> None:
        self.steps = 0
        self.work = 0.0
        self.work_limit = limits.CONSTANT_WORK
        self.constant_limit = limits.CONSTANT_ENTRIES
        self.expression_limit = limits.VARIABLE_ENTRIES

    def admit_data(self, entries: int, size: int) -> None:
        """Data that the user supplies raises the limits on what may be computed from it."""
        self.work_limit += limits.WORK_PER_DATA_ENTRY * entries
        self.constant_limit += 2 * entries
        self.expression_limit = max(self.expression_limit, 2 * size)

    def step(self, count: int) -> None:
        self.steps += count
        if self.steps > limits.STEPS:
            raise ParseError(TOO_MANY_STEPS)

    def foresee(self, steps: float, work: float = 0.0) -> None:
        """Refuse now what would be refused later."""
        if self.steps + steps > limits.STEPS:
            raise ParseError(TOO_MANY_STEPS)
        if self.work + work > self.work_limit:
            raise ParseError(TOO_MUCH_WORK)

    def compute(self, entries: float, work: float = 0.0) -> None:
        """Pay for a constant of so many entries, before it is made."""
        if entries > self.constant_limit:
            raise ParseError(
                f"This constant would have {entries:.3g} entries; the limit is {self.constant_limit:,}. "
                "Check its shape, or load it as a sparse matrix."
            )
        self.work += entries + work
        if self.work > self.work_limit:
            raise ParseError(TOO_MUCH_WORK)

    def check_expression(self, size: int) -> None:
        if size > self.expression_limit:
            raise ParseError(
                f"This expression would have more entries than the limit of {self.expression_limit:,}. "
                "Check the shapes in it."
            )

    def unpack(self, items: Sequence[Any]) -> list[Any]:
        """The entries of nested lists. Lists that hold one another can be exponentially long."""
        leaves: list[Any] = []
        nested: list[Sequence[Any]] = [items]
        for _ in range(limits.DIMENSIONS):
            self.step(sum(map(len, nested)))
            level = list(itertools.chain.from_iterable(nested))
            nested = [item for item in level if isinstance(item, (list, tuple))]
            if not nested:
                return leaves + level
            leaves += [item for item in level if not isinstance(item, (list, tuple))]
        raise ParseError(f"Lists are nested past the limit of {limits.DIMENSIONS} levels. Flatten them.")
