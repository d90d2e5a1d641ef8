"""The Hessian of the Lagrangian, G^T B G, from the Jacobian G of the nonlinear nodes' arguments.

B holds each node's own second derivatives, times its weight from the reverse pass. Short rows of G are
multiplied out by fixed lists of products, dense ones by BLAS, and a few long ones are kept as factors.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.derivatives.stages import Record, Stage
from ncmodel.linalg.patterns import (
    Matrix,
    Pattern,
    Sparse,
    TooLarge,
    joined_indices,
    merged,
    spread,
    totals,
    with_entries,
)
from ncmodel.solvers.oracles import HessianParts

LONG_ROW = 32  # entries; the square of a longer row is not formed, if such rows are fewer than their columns
BLAS_GAIN = 100  # BLAS does this many multiplications in the time of one listed product
MOST_COLUMNS = 1500  # under an atom with a dense Hessian, which takes one product for each


class Block:
    """Some rows of G as a dense matrix, over the columns that they use."""

    def __init__(self, rows: Array, starts: Array, columns: Array) -> None:
        owners, self.entries = spread(starts[rows], starts[rows + 1] - starts[rows])
        is_used = np.bincount(columns[self.entries]) > 0
        self.columns = np.flatnonzero(is_used)
        self.places = owners * self.columns.size + np.cumsum(is_used)[columns[self.entries]] - 1
        self.shape = rows.size, self.columns.size

    def __call__(self, entries: Array) -> Array:
        if self.places.size == self.shape[0] * self.shape[1]:
            return entries[self.entries].reshape(self.shape)
        block = np.zeros(self.shape)
        block.ravel()[self.places] = entries[self.entries]
        return block


class HessianPlan:
    """`starts` and `columns` are the pattern of G."""

    def __init__(self, stages: Sequence[Stage], starts: Array, columns: Array, size: int, most: int) -> None:
        self.stages, self.starts, self.columns, self.size, self.room = stages, starts, columns, size, most
        self.lengths, self.cost = np.diff(starts), 0.0  # microseconds
        self.listed: list[tuple[Array, Array, Array]] = []  # the weights, and the two rows that each joins
        self.long: list[tuple[Array, Array]] = []  # the weights, and their rows
        self.blocks: list[
            tuple[Array, Block, Block, Array]
        ] = []  # ... and the entries of the product to take
        self.atoms: list[tuple[int, Block, Array]] = []
        count = 0
        for number, stage in enumerate(stages):
            if (pairs := stage.pairs()) is None:
                self.add_atom(number, stage)
            for a, b in pairs or ():
                self.add_pairs(np.arange(count, count := count + a.size), a, b)
        self.weights, self.left, self.right = self.products()
        targets = [(columns[self.left], columns[self.right])]
        sides = [(a, b, taken) for _, a, b, taken in self.blocks] + [
            (a, a, taken) for _, a, taken in self.atoms
        ]
        targets += [(a.columns[taken // b.shape[1]], b.columns[taken % b.shape[1]]) for a, b, taken in sides]
        i, j = (np.concatenate(side) for side in zip(*targets, strict=True))
        self.pattern, self.slots = merged(np.minimum(i, j), np.maximum(i, j), (size, size))
        self.upper = self.pattern.matrix()
        self.factor_weights, rows = (joined_indices([each[k] for each in self.long]) for k in (0, 1))
        owners, self.factor_entries = spread(starts[rows], self.lengths[rows])
        self.factors = Pattern(owners, columns[self.factor_entries], (rows.size, size)).matrix()
        self.cost += self.slots.size / 100

    def spend(self, entries: float) -> None:
        self.room -= int(entries)
        if self.room < 0:
            raise TooLarge

    def add_atom(self, number: int, stage: Stage) -> None:
        block = Block(stage.rows.start + np.arange(stage.width), self.starts, self.columns)
        rows, columns = block.shape
        if columns > MOST_COLUMNS:
            raise TooLarge
        self.spend(columns * (rows + columns))
        self.atoms.append((number, block, upper_places(columns)))
        self.cost += columns * (30 + rows / 10 + rows * columns / 1e4)

    def add_pairs(self, weights: Array, a: Array, b: Array) -> None:
        is_square, counts = bool((a[:1] == b[:1]).all()), self.lengths[a] * self.lengths[b]
        if not counts.all():
            weights, a, b, counts = (each[counts > 0] for each in (weights, a, b, counts))
        if is_square and (is_long := counts > LONG_ROW**2).any():
            rows, columns = Block(a[is_long], self.starts, self.columns).shape
            if rows < columns / 2 or columns**2 > self.room:
                self.long.append((weights[is_long], a[is_long]))
                weights, a, b, counts = (each[~is_long] for each in (weights, a, b, counts))
        listed = int(counts.sum())
        if listed > 10_000 and listed > 20 * a.size:
            left = Block(a, self.starts, self.columns)
            right = left if is_square else Block(b, self.starts, self.columns)
            (rows, m), n = left.shape, right.shape[1]
            stored = m * n + rows * (m + n)
            if (work := rows * m * n / BLAS_GAIN + stored) < listed:
                self.spend(stored)
                shared = np.intersect1d(left.columns, right.columns, True, return_indices=True)
                # a b^T + b a^T has each product of two equal columns twice.
                taken = (
                    upper_places(n) if is_square else np.append(np.arange(m * n), shared[1] * n + shared[2])
                )
                self.blocks.append((weights, left, right, taken))
                self.cost += work / 100
                return
        self.spend(listed / 2 if is_square else listed)
        self.listed.append((weights, a, b))

    def products(self) -> tuple[Array, Array, Array]:
        """For each listed product, its weight and its two entries of G."""
        weights, a, b = (joined_indices([each[k] for each in self.listed]) for k in (0, 1, 2))
        pair, left = spread(self.starts[a], self.lengths[a])
        is_square, ends = (a == b)[pair], self.starts[b + 1][pair]
        first = np.where(is_square, left, self.starts[b][pair])  # a row's columns ascend
        owners, right = spread(first, ends - first)
        weights, left = weights[pair][owners], left[owners]
        twice = np.flatnonzero((self.columns[left] == self.columns[right]) & (left != right))
        return (
            np.append(weights, weights[twice]),
            np.append(left, left[twice]),
            np.append(right, right[twice]),
        )

    def __call__(self, bars: Array, records: Sequence[Record], entries: Array) -> HessianParts:
        found = (
            stage.weights(bars[stage.outputs], record)
            for stage, record in zip(self.stages, records, strict=True)
        )
        weights = np.concatenate([np.zeros(0), *(each for own in found for each in own)])
        values = [weights[self.weights] * entries[self.left] * entries[self.right]]
        for own, left, right, taken in self.blocks:
            block = left(entries)
            values.append(
                ((block.T * weights[own]) @ (block if right is left else right(entries))).take(taken)
            )
        for number, left, taken in self.atoms:
            stage, columns = self.stages[number], np.ascontiguousarray(left(entries).T)
            images = [stage.hessian_times(bars[stage.outputs], records[number], column) for column in columns]
            product = columns @ np.reshape(images, columns.shape).T
            values.append((product + product.T).take(taken) / 2)
        upper = totals(self.slots, np.concatenate(values), self.pattern.rows.size)
        factors = with_entries(self.factors, entries[self.factor_entries])
        return HessianParts(with_entries(self.upper, upper), factors, weights[self.factor_weights])

    @property
    def is_dense(self) -> bool:
        """Whether the whole matrix is better held as an array."""
        return bool(self.factors.shape[0]) or self.size <= 30 or 8 * self.pattern.rows.size > self.size**2

    @cached_property
    def mirrored(self) -> tuple[Sparse, Array]:
        """The pattern of both triangles, and the entry of the upper one that each of its entries equals."""
        rows, columns, shape = self.pattern
        pattern, slots = merged(np.append(rows, columns), np.append(columns, rows), shape)
        sources = np.empty(pattern.rows.size, np.intp)
        sources[slots] = np.tile(np.arange(rows.size), 2)
        return pattern.matrix(), sources

    def whole(self, parts: HessianParts) -> Matrix:
        if not self.is_dense:
            matrix, sources = self.mirrored
            return with_entries(matrix, parts.upper.data[sources])
        (rows, columns, shape), factors = self.pattern, parts.factors.toarray()
        matrix = np.zeros(shape)
        matrix[rows, columns] = matrix[columns, rows] = parts.upper.data
        return matrix + (factors.T * parts.weights) @ factors if factors.size else matrix


def upper_places(size: int) -> Array:
    """The flat places of the upper triangle of a square matrix."""
    return np.flatnonzero(np.tri(size, dtype=bool).T)
