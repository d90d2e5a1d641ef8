"""A symmetric matrix as Q T Q^T: all its eigenvalues, and then only the eigenvectors that are wanted.

The reduction is the only step of cost O(n^3). After it an eigenvector, or a solve with a shifted
matrix, costs O(n^2).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ncmodel.arrays import EPS, Array, length
from ncmodel.linalg.decompose import fresh_eigh, lapack

BLOCK = 32
REDUCTION_BLOCK = 8


class Tridiagonal:
    """Eigenvalues ascend. A method returns None where LAPACK fails or would be inaccurate."""

    def __init__(self, matrix: Array) -> None:
        self.n = n = len(matrix)
        # With a blank column in front, the reflectors are laid out as those of a QR factorisation.
        store = np.empty((n + 1, n))
        store[0], store[1:] = 0.0, matrix
        reduced = lapack().dsytrd(store[1:].T, lower=True, lwork=REDUCTION_BLOCK * n, overwrite_a=True)
        _, self._diagonal, self._beside, scales, failure = reduced
        self._reflectors, self._scales = store[:n].T, np.concatenate(([0.0], scales))
        norm = float(np.abs(self._diagonal).max() + 2 * np.abs(self._beside).max())
        self._usable, self._rounding = not failure and 1e-100 < norm < 1e100, EPS * norm

    def values(self, order: int | None = None) -> Array | None:
        """The eigenvalues of T, or of its leading block: Lanczos's estimates of the extreme ones."""
        if not self._usable:
            return None
        order = order or self.n
        values, failure = lapack().dsterf(self._diagonal[:order], self._beside[: order - 1])
        return None if failure else values

    def values_above(self, cut: float, most: int) -> Array | None:
        """All eigenvalues above `cut`, by bisection, unless there are more than `most`."""
        span = (self._diagonal, self._beside, 1, cut, 2 * self._rounding / EPS, 0, 0)
        if not (cut < span[4] and 0 < lapack().dstebz(*span, span[4], "E")[0] <= most):
            return None
        count, values, *_, failure = lapack().dstebz(*span, 0.0, "E")
        return None if failure else values[:count]

    def turn(self, columns: Array, back: bool = False) -> Array:
        """Q @ columns, or Q^T @ columns on the way back."""
        count = columns.shape[1]
        work = max(count, 1) if count < 12 else BLOCK * count + 4160  # little room selects the unblocked code
        turned: Array = lapack().dormqr("L", "NT"[back], self._reflectors, self._scales, columns, work)[0]
        return turned

    def all_vectors(self) -> Array:
        """The eigenvectors of T."""
        if hasattr(lapack(), "dstevd"):  # SciPy has it from 1.16
            _, vectors, failure = lapack().dstevd(self._diagonal, self._beside)
            if not failure:
                return np.asarray(vectors)
        return fresh_eigh(np.diag(self._diagonal) + np.diag(self._beside, -1))[1]

    def vectors(self, values: Array) -> Array | None:
        """The eigenvectors of T for some of its eigenvalues, by inverse iteration."""
        blocks, ends = np.ones(self.n, np.int32), np.full(self.n, self.n, np.int32)
        vectors, failure = lapack().dstein(self._diagonal, self._beside, values, blocks, ends)
        if failure or values.size == 1:
            return None if failure else vectors
        # Inverse iteration can lose its way in a tight cluster, so its answer is checked.
        residual = (self._diagonal[:, None] - values) * vectors
        residual[1:] += self._beside[:, None] * vectors[:-1]
        residual[:-1] += self._beside[:, None] * vectors[1:]
        overlap = vectors.T @ vectors
        overlap.flat[:: values.size + 1] -= 1
        return vectors if max(length(residual) / self._rounding, length(overlap) / EPS) < 200 else None

    def resolvents(self, values: Array, sides: Array) -> Callable[[Array], Array] | None:
        """Solves (values[i] I - T) x = b[:, i] for an array b of shape (k, values.size, n).

        The values are eigenvalues, so each is moved by a few roundings to its side, +1 or -1. The
        solution is accurate apart from its component along their eigenvectors.
        """
        beside = np.zeros((values.size, self.n))
        beside[:, :-1] = -self._beside
        diagonal = (values + 16 * self._rounding * sides)[:, None] - self._diagonal
        *factors, failure = lapack().dgttrf(beside.ravel()[:-1], diagonal.ravel(), beside.ravel()[:-1])
        return None if failure else partial(_solve, factors)


def _solve(factors: list[Array], right: Array) -> Array:
    if not right.size:
        return right
    solution: Array = lapack().dgttrs(*factors, right.reshape(len(right), -1).T)[0]
    return solution.T.reshape(right.shape)
