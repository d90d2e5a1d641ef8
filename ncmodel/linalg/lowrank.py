"""Matrices that are stored as their singular triplets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ncmodel.arrays import EPS, Array
from ncmodel.linalg.decompose import fresh_svd

CHUNK = 1 << 15  # numbers gathered at a time: few enough to stay in the cache


@dataclass(frozen=True, eq=False, repr=False)
class LowRank:
    """U diag(s) Vt, with orthonormal columns in U, orthonormal rows in Vt, and s positive and falling."""

    U: Array
    s: Array
    Vt: Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> LowRank:
        return cls(np.zeros((shape[0], 0)), np.zeros(0), np.zeros((0, shape[1])))

    @classmethod
    def from_dense(cls, matrix: Array) -> LowRank:
        """The triplets that stand above rounding."""
        if not matrix.any():
            return cls.zeros(matrix.shape)
        U, s, Vt = fresh_svd(matrix)
        kept = ~(s <= 10 * EPS * max(matrix.shape) ** 0.5 * s[0])
        return cls(U[:, kept], s[kept], Vt[kept])

    @classmethod
    def from_factors(cls, left: Array, right: Array) -> LowRank:
        """left @ right.T, at the cost of decomposing the two factors."""
        basis, triangle = np.linalg.qr(right)
        core = cls.from_dense(left @ triangle.T)
        return cls(core.U, core.s, core.Vt @ basis.T)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.U), self.Vt.shape[1]

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def T(self) -> LowRank:
        return LowRank(self.Vt.T, self.s, self.U.T)

    def dense(self) -> Array:
        product: Array = (self.U * self.s) @ self.Vt
        return product

    def entries(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """`dense()[rows, cols]` for integer indices that broadcast together, without forming the matrix."""
        i, j = np.broadcast_arrays(np.asarray(rows), np.asarray(cols))
        return sampled_product(self.U * self.s, self.Vt.T, i.ravel(), j.ravel()).reshape(i.shape)

    def inner(self, other: LowRank) -> float:
        """The sum of the entrywise product."""
        return float(self.s @ ((self.U.T @ other.U) * (self.Vt @ other.Vt.T)) @ other.s)

    def __repr__(self) -> str:
        return f"LowRank(shape={self.shape}, rank={self.rank})"


def sampled_product(left: Array, right: Array, rows: Array, cols: Array) -> Array:
    """(left @ right.T)[rows, cols]."""
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    entries = np.empty(len(rows))
    count = max(1, CHUNK // max(1, left.shape[1]))
    for first in range(0, len(rows), count):
        part = slice(first, first + count)
        np.einsum("ij,ij->i", left.take(rows[part], 0), right.take(cols[part], 0), out=entries[part])
    return entries
