"""A conic programme as it is written down: new variables with bounds, linear equations, and rows in cones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ncmodel.arrays import Array
from ncmodel.proximal.common import Numbers
from ncmodel.proximal.curved_cones import CurvedCone


@dataclass(frozen=True)
class Terms:
    """scale * v[index] + offset, entry by entry, where v is g, x and the new variables end to end."""

    index: Array
    scale: Array
    offset: Array

    @staticmethod
    def of(index: Array) -> Terms:
        return Terms(index, np.ones(index.shape), np.zeros(index.shape))

    @staticmethod
    def constant(values: Array) -> Terms:
        return Terms(np.zeros(values.shape, np.intp), np.zeros(values.shape), values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    def moved(self, move: Callable[[Array], Array]) -> Terms:
        return Terms(move(self.index), move(self.scale), move(self.offset))

    def __getitem__(self, key: object) -> Terms:
        return self.moved(lambda part: part[key])  # type: ignore[call-overload]

    def reshape(self, *shape: int) -> Terms:
        return self.moved(lambda part: part.reshape(shape))

    def times(self, factor: Numbers, plus: Numbers = 0.0) -> Terms:
        scale, offset = self.scale * factor, self.offset * factor + plus
        return Terms(*np.broadcast_arrays(self.index, scale, offset))

    def __call__(self, values: Array) -> Array:
        return np.asarray(self.scale * values[self.index] + self.offset)


Guess = Callable[[Array], Numbers]  # a new variable's start, from the values of v so far
Sum = Sequence[Terms]  # of terms that broadcast together


class Draft:
    def __init__(self, maps: int, size: int) -> None:
        self.maps, self.size = maps, maps + size  # of g, and of v
        self.bounds: list[tuple[Array, Numbers, Numbers]] = []
        self.guesses: list[tuple[Array, Guess]] = []
        self.squares: list[tuple[Array, Array]] = []  # entries of v, and their curvatures in the objective
        self.rows = 0
        self.entries: list[tuple[Array, Terms]] = []  # rows, and what is added to each
        self.cones: dict[tuple[bool, int], list[Array]] = {}  # the rows, by (is semidefinite, order or width)
        self.curved: list[tuple[CurvedCone, Array]] = []  # exponential and power cones, with their rows
        self.edges: list[tuple[Array, Array]] = []  # slacks that must equal their rows at every point

    def variables(
        self, shape: tuple[int, ...], guess: Guess, lower: Numbers = -math.inf, upper: Numbers = math.inf
    ) -> Terms:
        index = np.arange(self.size, self.size + math.prod(shape)).reshape(shape)
        self.size += index.size
        self.bounds.append((index, lower, upper))
        self.guesses.append((index, guess))
        return Terms.of(index)

    def equations(self, shape: tuple[int, ...], parts: Sum) -> Array:
        """Rows that are 0, unless a cone takes them. Parts with more axes are summed over the last ones."""
        rows = np.arange(self.rows, self.rows + math.prod(shape)).reshape(shape)
        self.rows += rows.size
        for part in parts:
            self.add(rows.reshape(shape + (1,) * (len(part.shape) - len(shape))), part)
        return rows

    def add(self, rows: Array, part: Terms) -> None:
        arrays = [each.ravel() for each in np.broadcast_arrays(rows, part.index, part.scale, part.offset)]
        self.entries.append((arrays[0], Terms(*arrays[1:])))

    def between(
        self, shape: tuple[int, ...], parts: Sum, lower: Numbers, upper: Numbers
    ) -> tuple[Terms, Array]:
        """lower <= the sum <= upper, through a slack. Returns the slack, and its rows."""

        def guess(values: Array) -> Numbers:
            return sum(part(values).sum(tuple(range(len(shape), len(part.shape)))) for part in parts)

        slack = self.variables(shape, guess, lower, upper)
        return slack, self.equations(shape, [*parts, slack.times(-1.0)])

    def second_order(self, tops: Terms, rests: Terms) -> None:
        """|rest| <= top, row by row."""
        rows = self.equations((rests.shape[0], rests.shape[1] + 1), [])
        self.add(rows[:, 0], tops)
        self.add(rows[:, 1:], rests)
        self.cones.setdefault((False, rows.shape[1]), []).append(rows)

    def semidefinite(self, parts: Sum) -> None:
        """The symmetric part of the sum is positive semidefinite."""
        i, j = np.triu_indices(parts[0].shape[0])
        weights = np.where(i == j, 0.5, math.sqrt(0.5))
        halves = [part[at].times(weights) for part in parts for at in ((i, j), (j, i))]
        self.cones.setdefault((True, parts[0].shape[0]), []).append(self.equations(i.shape, halves)[None])
