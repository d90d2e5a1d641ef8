"""The spectrum of one matrix, and the matrices that share its vectors."""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.decompose import fresh_eigh, fresh_svd, gram_svd
from ncmodel.linalg.tridiagonal import Tridiagonal

# From this order on, up to one eigenvector in FEW is found without the others.
PARTIAL_ORDER = 40
FEW = 8


def symmetric_part(matrices: Array) -> Array:
    total: Array = matrices + matrices.swapaxes(-1, -2)
    total *= 0.5
    return total


class Eigenbasis:
    """The ascending eigenvalues of a symmetric matrix. Its eigenvectors are found as they are asked for."""

    def __init__(
        self,
        matrix: Array,
        reduced: Tridiagonal | None = None,
        values: Array | None = None,
        whole: bool = False,
    ) -> None:
        """Given `values` are true from the top down to some point, and only those vectors may be used."""
        self.reduced = reduced or (
            Tridiagonal(matrix) if len(matrix) >= PARTIAL_ORDER and not whole else None
        )
        self._vectors: Array | None = None
        self._few: dict[bytes, tuple[Array, Array] | None] = {}
        if values is None and self.reduced is not None:
            values = self.reduced.values()
        if values is None:
            values, self._vectors = fresh_eigh(matrix)
        self.values = values

    def vectors(self) -> Array:
        if self._vectors is None:
            assert self.reduced is not None
            self._vectors = self.reduced.turn(self.reduced.all_vectors())
        return self._vectors

    def few(self, index: Array) -> tuple[Array, Array] | None:
        """Some eigenvectors of the tridiagonal form and of the matrix, or None if all are as cheap."""
        if self.reduced is None or self._vectors is not None or not 0 < FEW * index.size <= self.values.size:
            return None
        key = index.tobytes()
        if key not in self._few:
            local = self.reduced.vectors(self.values[index])
            self._few[key] = None if local is None else (local, self.reduced.turn(local))
        return self._few[key]

    def some(self, index: Array) -> Array:
        if not index.size:
            return np.empty((self.values.size, 0))
        few = self.few(index)
        return self.vectors()[:, index] if few is None else few[1]

    def needed(self, values: Array) -> tuple[float, Array]:
        """The value that most entries share, and the entries that differ from it."""
        common = float(values[values.size // 2])
        index = (values != common).nonzero()[0]
        if common and (2 * index.size > values.size or abs(common) > 100 * np.abs(values).min() > 0):
            return 0.0, values.nonzero()[0]
        return common, index

    def cost(self, values: Array) -> int:
        return self.needed(values)[1].size

    def compose(self, values: Array) -> Array:
        """V diag(values) V^T, exactly symmetric."""
        common, index = self.needed(values)
        weights, vectors = values[index] - common, self.some(index)
        if not index.size or weights.min() > 0:
            roots = vectors * np.sqrt(weights)
            matrix: Array = roots * roots.T if index.size == 1 else roots @ roots.T
        else:
            matrix = symmetric_part((vectors * weights) @ vectors.T)
        if common:
            matrix.reshape(-1)[:: values.size + 1] += common
        return matrix


class SingularBasis:
    """The descending singular values of a matrix. `left` and `right` are those of its tall orientation.

    A thin matrix goes through Gram matrices, and its left vectors are formed on demand.
    """

    def __init__(self, matrix: Array, by_gram: bool = True) -> None:
        self.shape, self.wide = matrix.shape, matrix.shape[0] < matrix.shape[1]
        tall = matrix.T if self.wide else matrix
        self._left: Array | None = None
        self._orthogonal = True
        if by_gram and (thin := gram_svd(tall)) is not None:
            frame, self._mix, self.values, self.right, self._orthogonal = thin
            self._frame = frame.copy(order="K") if frame is tall else frame
        else:
            self._left, self.values, right = fresh_svd(tall)
            self.right = right.T

    def resolves(self, values: Array) -> bool:
        """Whether `compose(values)` is accurate: X v / sigma carries the rounding of the largest value."""
        return self._orthogonal or bool((self.values[0] * values <= 100 * length(values) * self.values).all())

    def left(self, index: Array) -> Array:
        if self._left is None:
            if index.size < self.values.size:
                return self._frame @ self._mix[:, index]
            self._left = self._frame @ self._mix
        return self._left if index.size == self.values.size else self._left[:, index]

    def vectors(self) -> tuple[Array, Array] | None:
        """U and V^T of the matrix as given, or None if U would not be orthogonal."""
        if not self._orthogonal:
            return None
        left = self.left(np.arange(self.values.size))
        return (self.right, left.T) if self.wide else (left, self.right.T)

    def cost(self, values: Array) -> int:
        return int(np.count_nonzero(values))

    def compose(self, values: Array) -> Array:
        """U diag(values) V^T, in the shape of the matrix."""
        index = values.nonzero()[0]
        if self._left is None and 2 * index.size > values.size:
            left, right = self._frame, (self._mix * values) @ self.right.T
        else:
            left, right = self.left(index), (self.right[:, index] * values[index]).T
        matrix: Array = right.T @ left.T if self.wide else left @ right
        return matrix
