"""The data of a linear model: products with it, chosen columns of it, and their Gram matrices."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.lower.kernels.subsets import kept_columns
from ncmodel.solvers.hessians import DENSE_RATE, product_cost

CHUNK = 1 << 20  # entries that are scaled at once, so that no copy of the whole data is made
MOST_KEPT = 3000  # columns whose Gram matrix is kept
REUSES = 4  # steps that share the cost of a kept column
SPARSE_GRAM_RATE = 60.0  # products of two stored entries in a microsecond


class Block(NamedTuple):
    """factor * matrix @ x[places]. `places` has a row for each column; -1 stands for an entry that is 0."""

    matrix: Any
    places: Array
    factor: float


class Design:
    """The sum of its blocks, which share no entry of x."""

    def __init__(self, blocks: Sequence[Block], size: int, memo: Memo, is_whole: bool = True) -> None:
        self.blocks, self.size, self.memo = blocks, size, memo
        self.is_given = is_whole and len(blocks) == 1 and blocks[0].factor == 1  # `matrix` is the user's own
        self.places = blocks[0].places if len(blocks) == 1 else np.vstack([each.places for each in blocks])
        self.height, self.width = int(blocks[0].matrix.shape[0]), int(self.places.shape[1])
        self.product_cost = sum(product_cost(each.matrix) for each in blocks) * self.width**0.5

    @cached_property
    def matrix(self) -> Any:
        """The blocks side by side."""
        parts = [each.matrix if each.factor == 1 else each.factor * each.matrix for each in self.blocks]
        if len(parts) == 1:
            return parts[0]
        if any(map(sp.issparse, parts)):
            layout = next(part.format for part in parts if sp.issparse(part))
            return sp.hstack([sp.csc_array(part).asformat(layout) for part in parts], layout)
        return (
            np.concatenate([part.T for part in parts]).T if parts[0].flags.f_contiguous else np.hstack(parts)
        )

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def is_sparse(self) -> bool:
        return any(sp.issparse(each.matrix) for each in self.blocks)

    def times(self, x: Array) -> Array:
        weights = np.append(x, 0.0)[self.places]
        return np.reshape(self.matrix @ (weights[:, 0] if self.width == 1 else weights), (-1, self.width))

    def transposed_times(self, rows: Array) -> Array:
        return self.spread(self.transposed @ (rows[:, 0] if self.width == 1 else rows))

    def spread(self, by_column: Array) -> Array:
        whole = np.zeros(self.size + 1)
        whole[self.places] = by_column.reshape(self.places.shape)
        return whole[:-1]

    @cached_property
    def squares(self) -> Any:
        """Of the transposed matrix."""
        matrix = self.transposed
        if not self.is_sparse:
            return matrix * matrix
        return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)

    def diagonal(self, weights: Array) -> Array:
        """Of A^T diag(weights) A."""
        if not self.is_sparse and self.matrix.size > CHUNK // 8 and weights.min() == weights.max():
            known = self.memo.of(self.matrix) if self.is_given else {}
            if "column squares" not in known:
                known["column squares"] = np.einsum("ij,ij->j", self.matrix, self.matrix)
            return self.spread(np.repeat(weights.max() * known["column squares"], self.width))
        if self.is_sparse or self.matrix.size <= 4 * CHUNK:
            return self.spread(self.squares @ (weights[:, 0] if self.width == 1 else weights))
        return self.spread(
            np.sum([(self.matrix[rows] ** 2).T @ weights[rows] for rows in self.chunks()], axis=0)
        )

    def chunks(self) -> list[slice]:
        step = max(CHUNK // max(len(self.places), 1), 256)
        return [slice(start, start + step) for start in range(0, self.height, step)]

    def restricted(self, positions: Array, size: int) -> tuple[Design, Array]:
        """In other variables, where entry i is entry positions[i]; with the columns that are left."""
        blocks = []
        for matrix, places, factor in self.blocks:
            moved = positions[places]
            kept = np.flatnonzero(moved.max(axis=1) >= 0)
            part = matrix if kept.size == len(places) else kept_columns(matrix, kept, self.memo)
            blocks.append(Block(part, moved[kept], factor))
        return Design(blocks, size, self.memo, False), np.flatnonzero(positions[self.places].max(axis=1) >= 0)

    def columns(self, chosen: Array) -> Any:
        if chosen.size == len(self.places):
            return self.matrix
        return self.matrix[:, chosen] if self.is_sparse else self.transposed[chosen].T

    def gram(self, columns: Any, weights: Array) -> Any:
        """columns^T diag(weights) columns."""
        if self.is_sparse:
            return columns.T @ (sp.diags_array(weights) @ columns)
        total, is_convex = 0.0, weights.min() >= 0
        for rows in self.chunks():
            part = columns[rows]
            scaled = part * (np.sqrt(weights[rows]) if is_convex else weights[rows])[:, None]
            total = total + scaled.T @ (scaled if is_convex else part)
        return total

    def gram_cost(self, count: int, others: int) -> float:
        """Of the products of `count` columns with `others`."""
        if not self.is_sparse:
            return self.height * count * (others / DENSE_RATE + 1 / 500)
        return 400 + self.pairs * count * others / max(len(self.places), 1) ** 2 / SPARSE_GRAM_RATE

    @cached_property
    def pairs(self) -> float:
        """Of stored entries that share a row."""
        matrix = self.matrix
        counts = np.diff(matrix.indptr) if matrix.format == "csr" else np.bincount(matrix.indices)
        return float(counts @ counts.astype(float))


class KeptGram:
    """A^T diag(weights) A for constant weights, filled in as its columns are asked for."""

    def __init__(self, design: Design) -> None:
        self.design, count = design, len(design.places)
        self.entries, self.known = np.empty((count, count)), np.zeros(count, bool)

    def inherit(self, other: KeptGram, theirs: Array, ours: Array) -> None:
        """Both number their columns in one whole design."""
        _, before, after = np.intersect1d(theirs, ours, assume_unique=True, return_indices=True)
        before, after = before[other.known[before]], after[other.known[before]]
        self.entries[np.ix_(after, after)] = other.entries.take(before, 0).take(before, 1)
        self.known[after] = True

    def cost(self, chosen: Array) -> float:
        missing = chosen.size - int(np.count_nonzero(self.known[chosen]))
        return self.design.gram_cost(missing, chosen.size) / REUSES if missing else 0.0

    def block(self, chosen: Array, weights: Array) -> Array:
        design, missing = self.design, chosen[~self.known[chosen]]
        if missing.size and not self.known.any():
            found = design.gram(design.columns(missing), weights)
            self.entries[np.ix_(missing, missing)] = found
        elif missing.size:
            found = (design.columns(missing).T * weights) @ design.matrix
            self.entries[missing], self.entries[:, missing] = found, found.T
        self.known[missing] = True
        return self.entries.take(chosen, 0).take(chosen, 1)
