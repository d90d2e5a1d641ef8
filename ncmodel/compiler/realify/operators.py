"""Complex linear maps as real ones, on vectors in which real and imaginary parts alternate."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ncmodel.arrays import Array
from ncmodel.atoms.fourier import Fourier
from ncmodel.expressions.data import is_operator

Matrix: TypeAlias = Array | sp.csr_array | LinearOperator
Map = Callable[[Array], Array]

# A dense real form has twice the bytes of its matrix. Beyond this many entries, one complex BLAS call on the
# data itself is used; below, the methods gain more from a matrix that they can factor.
MOST_DENSE_ENTRIES = 4_000_000
TALL_COLUMNS = 300  # a real form this narrow is kept at any height, for its Gram matrix
MOST_FOURIER_ENTRIES = 70_000  # up to a transform of length 128, a matrix product is as fast as the FFT


def as_complex(flat: Array) -> Array:
    return np.ascontiguousarray(flat, float).reshape(-1).view(complex)


def as_flat(z: Array) -> Array:
    return np.ascontiguousarray(z, complex).reshape(-1).view(float)


class RealOperator(LinearOperator):  # type: ignore[misc]
    """From a complex map and its adjoint. With `real_input`, its argument is a plain real vector."""

    def __init__(self, shape: tuple[int, int], forward: Map, adjoint: Map, real_input: bool) -> None:
        super().__init__(float, (2 * shape[0], shape[1] if real_input else 2 * shape[1]))
        self.forward, self.backward, self.real_input = forward, adjoint, real_input

    def _matvec(self, x: Array) -> Array:
        return as_flat(self.forward(x.reshape(-1) if self.real_input else as_complex(x)))

    def _rmatvec(self, y: Array) -> Array:
        image = self.backward(as_complex(y))
        return np.ascontiguousarray(image.real).reshape(-1) if self.real_input else as_flat(image)


class DenseOperator(RealOperator):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix if matrix.flags.f_contiguous else np.ascontiguousarray(matrix)
        data = self.matrix
        super().__init__((len(data), data.shape[1]), data.dot, lambda w: (w.conj() @ data).conj(), False)

    def toarray(self) -> Array:
        return dense_real_form(self.matrix)


def dense_real_form(matrix: Array) -> Array:
    rows, columns = matrix.shape
    form = np.empty((rows, 2, columns), complex)
    np.conjugate(matrix, out=form[:, 0])
    np.multiply(form[:, 0], 1j, out=form[:, 1])
    return form.view(float).reshape(2 * rows, 2 * columns)


def real_form(matrix: Matrix, real_input: bool = False) -> Matrix:
    """Each entry a + i b becomes the block [[a, -b], [b, a]]. Only an operator is asked for `real_input`."""
    if isinstance(matrix, np.ndarray):
        is_small = 4 * matrix.size <= MOST_DENSE_ENTRIES or 2 * matrix.shape[1] <= TALL_COLUMNS
        return dense_real_form(matrix) if is_small else DenseOperator(matrix)
    if is_operator(matrix):
        return RealOperator(matrix.shape, matrix.matvec, matrix.rmatvec, real_input)
    form = sp.kron(matrix.real, np.eye(2), "csr") + sp.kron(matrix.imag, [[0.0, -1.0], [1.0, 0.0]], "csr")
    form.eliminate_zeros()
    return sp.csr_array(form)


def fourier_form(node: Fourier, real_input: bool) -> Matrix:
    signal = node.args[0]
    form = RealOperator(
        (node.size, signal.size),
        lambda x: node.evaluate(x.reshape(signal.shape)),
        lambda y: node.adjoint(y.reshape(node.shape)),
        real_input,
    )
    rows, columns = form.shape
    return form @ np.eye(columns) if rows * columns <= MOST_FOURIER_ENTRIES and columns <= rows else form
