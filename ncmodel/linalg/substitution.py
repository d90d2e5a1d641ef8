"""Forward and back substitution with a sparse unit triangular matrix whose entries change at every call."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array

Kernel = Callable[[int, int, Array, Array, Array, Array, Array], None]


class Substitution:
    """Solves with I - L and its transpose, where row i of L has weights[i] at the earlier places sources[i].

    The first `given` places have no row.
    """

    def __init__(self, sources: Array, given: int) -> None:
        rows, width = sources.shape
        self.given, self.size, self.width = given, given + rows, width
        kind = np.int32 if width * self.size < 2**31 else np.int64
        self.starts = np.arange(0, width * rows + 1, width, dtype=kind)
        self.columns = np.ascontiguousarray(sources, kind).ravel()
        self.mirrored = np.ascontiguousarray(self.size - 1 - self.columns[::-1])

    def forward(self, weights: Array, x: Array, first: int = 0) -> None:
        """x[i] += weights[i] @ x[sources[i]] in place, in order, for len(weights) rows from `first` on."""
        count, by_rows = len(weights), kernels()[0]
        starts, columns = self.starts[: count + 1], self.columns[self.width * first :]
        by_rows(count, self.size, starts, columns, weights.ravel(), x, x[self.given + first :])

    def backward(self, weights: Array, x: Array) -> Array:
        """The solution of (I - L).T y = x."""
        y, flipped = x[::-1].copy(), weights.ravel()[::-1].copy()
        kernels()[1](self.size, len(weights), self.starts, self.mirrored, flipped, y, y)
        return y[::-1]


@functools.cache
def kernels() -> tuple[Kernel, Kernel]:
    """y += A @ x by rows and by columns, for a y that overlaps x.

    SciPy's own loops for that product work in order, so they substitute. They are not public: they are tried
    on a small case first, and the public solver, which takes ten times as long, stands in if they fail.
    """
    try:
        from scipy.sparse._sparsetools import csc_matvec, csr_matvec

        starts, later, weights = np.arange(3), np.array([1, 2]), np.array([2.0, 3.0])
        by_rows, by_columns = np.ones(3), np.ones(3)
        csr_matvec(2, 3, starts, later - 1, weights, by_rows, by_rows[1:])
        csc_matvec(3, 2, starts, later, weights, by_columns, by_columns)
        if by_rows.tolist() == by_columns.tolist() == [1.0, 3.0, 10.0]:
            return csr_matvec, csc_matvec
    except (ImportError, TypeError, ValueError):
        pass
    return solve_by_rows, solve_by_columns


def solve_by_rows(rows: int, size: int, starts: Array, index: Array, data: Array, x: Array, y: Array) -> None:
    before = size - y.size
    padded = np.pad(starts, (before, y.size - rows), "edge")
    solve_in_place(sp.csr_array((data, index[: data.size], padded), (size, size)), x)


def solve_by_columns(
    size: int, columns: int, starts: Array, index: Array, data: Array, x: Array, y: Array
) -> None:
    solve_in_place(sp.csc_array((data, index, np.pad(starts, (0, size - columns), "edge")), (size, size)), x)


def solve_in_place(lower: sp.sparray, x: Array) -> None:
    from scipy.sparse.linalg import spsolve_triangular

    x[:] = spsolve_triangular(sp.csr_array(sp.eye_array(x.size) - lower), x, unit_diagonal=True)
