"""L D L^T of symmetric matrices with one pattern: by QDLDL where the factor is sparse, and else by LAPACK.

A matrix is given by the entries of its lower triangle, with the whole diagonal. QDLDL does not pivot, so the
matrix should be quasi-definite, or close to it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.linalg.fill import predicted_fill
from ncmodel.linalg.patterns import Pattern, TooLarge, spread, totals
from ncmodel.linalg.pivoted import PivotedFactors, can_pivot

# Multiplications in a microsecond on one core. They decide between methods, so only their ratios matter.
SPARSE_RATE, DENSE_RATE, LISTED_RATE = 1.5e3, 2.5e4, 100.0
MOST_ENTRIES = 40_000_000  # of a factor; with its indices and a copy, that is over a gigabyte
SMALL = 120  # rows; below this a dense matrix with pivoting is as fast as any other way
SHORT_ROWS = 9  # entries a row; on such patterns minimum degree does far better than the predicted fill
DENSE_COLUMN = 0.1  # BLAS takes the columns that fill at least this share of the rows


class Factors(Protocol):
    def factorise(self, entries: Array) -> bool:
        """False if the matrix is singular."""

    def negatives(self) -> int:
        """The number of negative eigenvalues."""

    def solve(self, right: Array) -> Array: ...


class Factoriser:
    """Chooses the way for a pattern. Each of `diagonals` masks a diagonal block that is safe to eliminate.

    `cost` is the predicted time of a factorisation in microseconds. Raises `TooLarge` if none would fit.
    """

    def __init__(self, lower: Pattern, diagonals: Sequence[Array] = ()) -> None:
        self.lower, size = lower, lower.shape[0]
        masks = [np.zeros(size, bool), *(diagonals if size > SMALL else ())]
        costs = [dense_cost(lower, mask) for mask in masks]
        self.dense_cost, self.eliminated = min(costs), masks[int(np.argmin(costs))]
        self.sparse_cost = math.inf
        # No order does better than one that fills nothing in.
        least = sparse_cost(size, lower.rows.size, lower.rows.size**2 / max(size, 1))
        if size > SMALL and self.dense_cost > least:
            fill = predicted_fill(lower, SPARSE_RATE * min(self.dense_cost, max(5e4, 20 * least)))
            if fill.entries <= MOST_ENTRIES:
                self.sparse_cost = sparse_cost(size, *fill)
                if lower.rows.size <= SHORT_ROWS * size:
                    self.sparse_cost = max(self.sparse_cost / 2, least)
        self.cost = min(self.dense_cost, self.sparse_cost)
        if self.cost == math.inf:
            raise TooLarge

    @cached_property
    def factors(self) -> Factors:
        """They keep their ordering from one factorisation to the next."""
        return self.fresh_factors()

    @cached_property
    def pivoted(self) -> Factors | None:
        """Slower factors that stay accurate where pivots are tiny. None if no better ones are to be had."""
        has_fixed_pivots = self.sparse_cost < self.dense_cost or self.eliminated.any()
        return PivotedFactors(self.lower) if has_fixed_pivots and can_pivot() else None

    def fresh_factors(self) -> Factors:
        if self.sparse_cost < self.dense_cost:
            return SparseFactors(self.lower)
        return DenseFactors(self.lower, self.eliminated)


def sparse_cost(size: int, entries: float, products: float) -> float:
    return 50 + size / 30 + entries / 100 + products / SPARSE_RATE


def dense_cost(lower: Pattern, eliminated: Array) -> float:
    size = eliminated.size - int(np.count_nonzero(eliminated))
    degrees = (np.bincount(lower.rows) + np.bincount(lower.columns))[eliminated] - 2.0
    is_dense = degrees >= DENSE_COLUMN * size
    wide, listed = int(np.count_nonzero(is_dense)), float(degrees[~is_dense] @ degrees[~is_dense]) / 2
    if max(size * (size + wide), 4 * listed) > MOST_ENTRIES:
        return math.inf
    stored = size * (size + wide) / 3 + lower.rows.size + listed
    return 30 + (size**3 / 2 + wide * size**2) / DENSE_RATE + stored / LISTED_RATE


class SparseFactors:
    def __init__(self, lower: Pattern) -> None:
        rows = lower.matrix()
        self.upper = sp.csc_matrix((rows.data, rows.indices, rows.indptr), lower.shape)
        self.solver: Any = None  # it keeps the ordering

    def factorise(self, entries: Array) -> bool:
        import qdldl

        self.upper.data = entries
        try:
            if self.solver is None:
                self.solver = qdldl.Solver(self.upper, upper=True)
            else:
                self.solver.update(self.upper, upper=True)
        except (RuntimeError, ValueError):  # a pivot is 0
            return False
        return True

    def negatives(self) -> int:
        pivots = self.solver.factors()[1]
        return int(np.count_nonzero(pivots < 0)) if (np.abs(pivots) > 0).all() else -1

    def solve(self, right: Array) -> Array:
        solution: Array = self.solver.solve(right)
        return solution


class DenseFactors:
    """[D B^T; B C] with a diagonal D, through the Schur complement C - B D^-1 B^T as a dense matrix."""

    def __init__(self, lower: Pattern, eliminated: Array) -> None:
        self.first, self.rest = np.flatnonzero(eliminated), np.flatnonzero(~eliminated)
        size = self.rest.size
        place = np.where(eliminated, np.cumsum(eliminated), np.cumsum(~eliminated)) - 1
        by_row, by_column = eliminated[lower.rows], eliminated[lower.columns]
        rows, columns = place[lower.rows], place[lower.columns]
        self.diagonal_entries = np.flatnonzero(by_row & by_column)
        self.core = np.flatnonzero(~(by_row | by_column))
        self.core_places = (rows * size + columns)[self.core]
        mixed = np.flatnonzero(by_row != by_column)
        pivots, others = np.where(by_row, rows, columns)[mixed], np.where(by_row, columns, rows)[mixed]
        order = np.argsort(pivots, kind="stable")  # which leaves the others ascending
        self.border_entries, pivots, others = mixed[order], pivots[order], others[order]
        self.border = Pattern(pivots, others, (self.first.size, size)).matrix()  # B^T
        self.turned = self.border.T
        is_wide = np.diff(self.border.indptr) >= DENSE_COLUMN * size
        self.wide, self.wide_entries = np.flatnonzero(is_wide), np.flatnonzero(is_wide[pivots])
        self.wide_places = ((np.cumsum(is_wide) - 1)[pivots] * size + others)[self.wide_entries]
        narrow = np.flatnonzero(~is_wide[pivots])
        starts = self.border.indptr[pivots[narrow]]
        owners, self.right = spread(starts, narrow - starts + 1)
        self.left = narrow[owners]
        self.pair_pivots, self.pair_places = pivots[self.left], others[self.left] * size + others[self.right]

    def factorise(self, entries: Array) -> bool:
        from scipy.linalg import lapack

        self.diagonal, size = entries[self.diagonal_entries], self.rest.size
        if not self.diagonal.all():
            return False
        border = self.border.data = self.turned.data = entries[self.border_entries]
        products = border[self.left] * border[self.right] / -self.diagonal[self.pair_pivots]
        flat = totals(self.pair_places, products, size * size)
        flat[self.core_places] += entries[self.core]
        matrix = flat.reshape(size, size)
        if self.wide.size:
            block, pivots = np.zeros((self.wide.size, size)), self.diagonal[self.wide]
            block.ravel()[self.wide_places] = border[self.wide_entries]
            block /= np.sqrt(np.abs(pivots))[:, None]
            for sign in (1, -1):
                if (chosen := sign * pivots > 0).any():
                    part = block if chosen.all() else block[chosen]
                    matrix -= sign * (part.T @ part)
        self.sign, self.swaps = (1.0 if not size or flat[0] > 0 else -1.0), None
        if (self.sign * matrix.diagonal() > 0).all():
            self.factor, failed = lapack.dpotrf(self.sign * matrix.T, overwrite_a=True, clean=False)
            if not failed:
                return True
        self.factor, self.swaps, failed = lapack.dsytrf(matrix.T, lwork=64 * size, overwrite_a=True)
        return not failed

    def negatives(self) -> int:
        count = np.count_nonzero(self.diagonal < 0)
        if self.swaps is None:
            return int(count + (self.sign < 0) * self.rest.size)
        is_single = self.swaps > 0  # a block of two has one eigenvalue of each sign
        return int(count + np.count_nonzero(self.factor.diagonal()[is_single] < 0) + (~is_single).sum() // 2)

    def solve(self, right: Array) -> Array:
        if not self.first.size:
            return self.solve_rest(right)
        solution, scaled = np.empty(right.size), right[self.first] / self.diagonal
        rest = solution[self.rest] = self.solve_rest(right[self.rest] - self.turned @ scaled)
        solution[self.first] = scaled - (self.border @ rest) / self.diagonal
        return solution

    def solve_rest(self, right: Array) -> Array:
        from scipy.linalg import lapack

        if not right.size:
            return right
        if self.swaps is None:
            return np.asarray(self.sign * lapack.dpotrs(self.factor, right)[0])
        return np.asarray(lapack.dsytrs(self.factor, self.swaps, right)[0])
