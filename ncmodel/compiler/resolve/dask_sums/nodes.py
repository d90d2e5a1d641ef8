"""The node that stands for a sum over samples, and the sums that share a round trip."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel.arrays import EPS, Array
from ncmodel.compiler.curvature import BASES, Bound
from ncmodel.compiler.resolve.dask_sums.cluster import Table, add_up, listed, round_trip
from ncmodel.compiler.resolve.dask_sums.program import Block
from ncmodel.expressions.atom import Atom, Tangents, Values
from ncmodel.expressions.expression import Expression


class Batch:
    """Sums that are functions of one vector. The first to be asked for at a point fetches them all."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = tables
        self.latest: tuple[Array, Array] | None = None
        self.latest_products: tuple[Array, Array] | None = None

    def at(self, z: Array) -> Array:
        """For each sum, a row with its value and then its gradient."""
        latest = self.latest
        if latest is None or not np.array_equal(latest[0], z, equal_nan=True):
            z = np.array(z)
            latest = self.latest = z, round_trip(add_up, self.tables, Block.evaluate, z)
        return latest[1]

    def hessians_times(self, z: Array, direction: Array) -> Array:
        """For each sum, a row with its Hessian at z times the direction."""
        asked, latest = np.array([z, direction]), self.latest_products
        if latest is None or not np.array_equal(latest[0], asked, equal_nan=True):
            latest = self.latest_products = (
                asked,
                round_trip(add_up, self.tables, Block.hessian_times, *asked),
            )
        return latest[1]

    def by_table(self, question: Callable[..., Any]) -> list[list[Any]]:
        """The answers of each table's blocks."""
        answers: list[list[Any]] = round_trip(listed, self.tables, question)
        return answers

    def by_sum(self, question: Callable[..., Any]) -> list[tuple[Any, ...]]:
        return [answers for blocks in self.by_table(question) for answers in zip(*blocks, strict=True)]

    @cached_property
    def bounds(self) -> list[Bound]:
        """The bounds of the blocks add up to one of their sum."""
        found = []
        for answers in self.by_sum(Block.bounds):
            m, M, bases = zip(*answers, strict=True)
            up = 1 + 2 * EPS
            found.append(Bound(math.fsum(m) * up, math.fsum(M) * up, max(bases, key=BASES.index)))
        return found

    @cached_property
    def convexity(self) -> list[int]:
        signs = (np.all(answers, axis=0) for answers in self.by_sum(Block.convexity))
        return [1 if convex else -1 if concave else 0 for convex, concave in signs]


class SampleSum(Atom):
    def __init__(self, batch: Batch, number: int, z: Expression) -> None:
        self.batch, self.number = batch, number
        super().__init__([z], ())

    def settings(self) -> Hashable:
        return id(self.batch), self.number

    def forward(self, *args: Array) -> tuple[Array, Any]:
        row = self.batch.at(args[0])[self.number]
        return row[0], row[1:]

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = bar * saved
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return [
            None if t is None else bar * self.batch.hessians_times(args[0], t)[self.number] for t in tangents
        ]

    def convexity(self) -> int:
        return self.batch.convexity[self.number]

    def declared(self) -> tuple[float | None, float | None]:
        m, M, basis = self.batch.bounds[self.number]
        self.basis = basis
        return (m if m < math.inf else None), (M if M < math.inf else None)
