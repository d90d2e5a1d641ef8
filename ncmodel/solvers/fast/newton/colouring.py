"""Recover a matrix from its products with vectors, in few products once its sparsity is known."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, length

Product: TypeAlias = Callable[[Array], Array]
MOST_ENTRIES = 12_000_000  # of a matrix that is read: about 100 MB, or a dense Hessian of order 3400
FEW = 60  # columns; a matrix with no more is read column by column every time


class OutOfReach(Exception):
    """A matrix that Newton's method needs is unknown, or has too many entries to hold."""


class Prober:
    """Reads matrices of one shape. Columns that share no row are read with one product."""

    def __init__(self, rows: int, columns: int, rng: np.random.Generator) -> None:
        self.shape, self.rng = (rows, columns), rng
        self.cost = min(rows, columns)  # in products, of the next reading
        self._pattern: Any = None  # of the short rows, as COO
        self._colours = self._long = np.empty(0, int)

    def read(self, product: Product, transposed: Product) -> Any:
        """A dense array, or a CSR array if most entries are 0."""
        rows, columns = self.shape
        if self._pattern is not None:
            matrix = self._by_colours(product, transposed)
            probe = self.rng.standard_normal(columns)
            image = product(probe)
            if length(matrix @ probe - image) <= 1e-4 * length(image):
                return matrix
        matrix = _stack(transposed, rows, columns) if rows < columns else _stack(product, columns, rows).T
        if sp.issparse(matrix):
            matrix = sp.csr_array(matrix)
            self._learn(matrix)
        return matrix

    def _learn(self, matrix: Any) -> None:
        pattern = abs(matrix) if self._pattern is None else sp.csr_array(abs(matrix) + self._pattern)
        counts = np.diff(pattern.indptr)
        is_long = counts > max(20, 5 * np.median(counts))
        self._long = np.flatnonzero(is_long)
        short = sp.csc_array(sp.diags_array(1.0 - is_long) @ pattern)
        short.eliminate_zeros()
        used = [0] * self.shape[0]  # for each row, the colours of its columns as bits
        colours = np.zeros(self.shape[1], int)
        for column in range(self.shape[1]):
            own, taken = short.indices[short.indptr[column] : short.indptr[column + 1]].tolist(), 0
            for row in own:
                taken |= used[row]
            bit = ~taken & (taken + 1)
            for row in own:
                used[row] |= bit
            colours[column] = bit.bit_length() - 1
        cost = int(colours.max()) + 2 + self._long.size
        if cost < min(self.shape) / 2:
            self._pattern, self._colours, self.cost = short.tocoo(), colours, cost

    def _by_colours(self, product: Product, transposed: Product) -> Any:
        colours, pattern = self._colours, self._pattern
        images = np.array([product(1.0 * (colours == colour)) for colour in range(colours.max() + 1)])
        entries = images[colours[pattern.col], pattern.row]
        matrix = sp.csr_array((entries, (pattern.row, pattern.col)), self.shape)
        if not self._long.size:
            return matrix
        long = sp.coo_array(np.array([transposed(_basis(self.shape[0], row)) for row in self._long]))
        return matrix + sp.csr_array((long.data, (self._long[long.row], long.col)), self.shape)


def _basis(size: int, index: int) -> Array:
    vector = np.zeros(size)
    vector[index] = 1.0
    return vector


def _stack(product: Product, count: int, size: int) -> Any:
    """The products with all basis vectors, as rows."""
    if count <= FEW and count * size <= MOST_ENTRIES:
        return np.array([product(_basis(count, index)) for index in range(count)]).reshape(count, size)
    places, values, ends = [], [], [0]
    for index in range(count):
        image = product(_basis(count, index))
        places.append(np.flatnonzero(image).astype(np.int32))
        values.append(image[places[-1]])
        ends.append(ends[-1] + places[-1].size)
        if index >= 20 and ends[-1] * count > MOST_ENTRIES * (index + 1):
            raise OutOfReach
    matrix = sp.csr_array((np.concatenate(values), np.concatenate(places), ends), (count, size))
    return matrix.toarray() if matrix.nnz > 0.1 * count * size else matrix
