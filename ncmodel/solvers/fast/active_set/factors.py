"""Factorisations of the damped Hessian on a face. Each function gives None unless it is positive definite."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.linalg.ldl import Factoriser
from ncmodel.linalg.patterns import Matrix, Sparse, TooLarge, merged, pattern_of, totals
from ncmodel.solvers.hessians import DENSE_RATE, Root

MOST_DENSE = 5000  # rows


class Factor(NamedTuple):
    solve: Callable[[Array], Array]  # for a vector, or for the columns of a matrix
    pivots: Array | None = None  # the D of L D L^T, in the order of the rows


def dense_cost(size: float) -> float:
    return 30 + size**3 / 3 / DENSE_RATE + size**2 / 200 if size <= MOST_DENSE else math.inf


def cholesky(matrix: Array, diagonal: Array) -> Factor | None:
    """Of matrix + diag(diagonal)."""
    from scipy.linalg import blas, lapack

    shifted = matrix.copy()
    shifted.flat[:: diagonal.size + 1] += diagonal
    lower, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True, clean=False)
    if failed or not math.isfinite(lower[-1, -1]):
        return None

    def solve(right: Array) -> Any:
        if right.ndim == 1:  # twice as fast as LAPACK's route through the routine for matrices
            return blas.dtrsv(
                lower, blas.dtrsv(lower, right, lower=True), lower=True, trans=1, overwrite_x=True
            )
        return lapack.dpotrs(lower, right, lower=True)[0]

    return Factor(solve, lower.diagonal() ** 2)


class SparsePlan:
    """The ordering for the matrices of one pattern. Raises `TooLarge` if their factor would not fit."""

    def __init__(self, matrix: Sparse) -> None:
        self.starts, self.columns = matrix.indptr, matrix.indices
        own, every = pattern_of(matrix), np.arange(matrix.shape[0])
        self.below = np.flatnonzero(own.rows >= own.columns)
        entries = (np.concatenate([side[self.below], every]) for side in (own.rows, own.columns))
        self.lower, self.slots = merged(next(entries), next(entries), own.shape)
        factoriser = Factoriser(self.lower)
        self.cost = factoriser.cost
        self._whole, self._partial = factoriser.factors, factoriser.fresh_factors()

    def fits(self, matrix: Sparse) -> bool:
        return np.array_equal(matrix.indptr, self.starts) and np.array_equal(matrix.indices, self.columns)

    def factor(self, matrix: Sparse, diagonal: Array, held: Array | None = None) -> Factor | None:
        """Of matrix + diag(diagonal), with unit rows for the entries `held`. It voids the last one."""
        rows, columns, _ = self.lower
        entries = totals(self.slots, np.concatenate([matrix.data[self.below], diagonal]), rows.size)
        if held is not None:
            entries = np.where(held[rows] | held[columns], rows == columns, entries)
        factors = self._whole if held is None else self._partial
        return Factor(factors.solve) if factors.factorise(entries) and factors.negatives() == 0 else None


def factor_cost(matrix: Matrix) -> float:
    if not sp.issparse(matrix):
        return dense_cost(len(matrix))
    try:
        return SparsePlan(matrix).cost
    except TooLarge:
        return math.inf


def orthogonal(root: Root, diagonal: Array) -> Factor | None:
    """By QR, which keeps the digits that a Gram matrix loses when columns are nearly dependent."""
    from scipy.linalg import lapack

    diagonal = diagonal + root.diagonal
    if diagonal.min() <= 0:
        return None
    upper = np.asarray(np.linalg.qr(np.vstack([root.rows, np.diag(np.sqrt(diagonal))]), mode="r"))
    return Factor(lambda right: lapack.dpotrs(upper, right)[0], upper.diagonal() ** 2)


def woodbury(root: Root, diagonal: Array) -> Factor | None:
    """For far fewer rows than columns. Its rounding grows as the diagonal shrinks, so it needs refining."""
    diagonal = diagonal + root.diagonal
    if diagonal.min() <= 0:
        return None
    roots = np.sqrt(diagonal)
    rows = root.rows / roots
    small = cholesky(rows @ rows.T, np.ones(len(rows)))
    if small is None:
        return None

    def solve(right: Array) -> Array:
        scaled = right / roots
        found: Array = (scaled - small.solve(rows @ scaled) @ rows) / roots
        return found

    return Factor(solve)
