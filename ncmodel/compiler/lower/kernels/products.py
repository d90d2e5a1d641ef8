"""Products with a constant matrix."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.atoms.reductions import QuadForm
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.lower.kernels.pairs import PairProduct, conjugate_in
from ncmodel.compiler.model.terms import matrix_and_vector, matrix_of
from ncmodel.expressions.atom import Atom, Linear, Tangents, Values
from ncmodel.expressions.expression import Expression

SYMMETRIC_FROM = 500  # rows; below, the matrix is in the cache and SciPy's BLAS is not worth importing
WIDE_FROM = 500_000  # entries
PANEL, PANELS_FROM = 1 << 15, 400_000  # entries of a vector
COLUMN_COST = 10  # reading scattered columns costs up to this many times their share of a whole product


def columns_of(matrix: Any, index: Array) -> Any:
    return matrix[:, index] if sp.issparse(matrix) else matrix.T[index].T


class Product(Linear):
    """matrix @ v."""

    def __init__(self, matrix: Any, v: Expression) -> None:
        rows, columns = matrix.shape
        if not sp.issparse(matrix):
            if not (matrix.flags.c_contiguous or matrix.flags.f_contiguous or 8 in matrix.strides):
                matrix = np.ascontiguousarray(matrix)  # BLAS cannot step through it
        elif matrix.format == "csr" and rows > 8 * columns and 20_000 < matrix.nnz < 8 * rows:
            matrix = matrix.tocsc()  # short rows spend their time on entering and leaving the inner loop
        self.matrix = matrix
        super().__init__([v], (rows,))

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    def forward(self, *args: Array) -> tuple[Array, Any]:
        return self.matrix @ args[0], None

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = self.transposed @ bar
        return gradient


class WideProduct(Product):
    """With a large dense matrix, of which a vector that is mostly zero needs few columns."""

    def forward(self, *args: Array) -> tuple[Array, Any]:
        (v,) = args
        if COLUMN_COST * np.count_nonzero(v) > v.size:
            return self.matrix @ v, None
        used = np.flatnonzero(v)
        return columns_of(self.matrix, used) @ v[used], None


def is_scattered(matrix: Any) -> bool:
    """Whether a sparse matrix reaches all over a vector that is too long for the cache."""
    if not sp.issparse(matrix) or matrix.format not in ("csr", "csc"):
        return False
    lines, length = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    if length < PANELS_FROM or 8 * PANEL * matrix.nnz < lines * length or matrix.nnz < 2 * length:
        return False
    sample = matrix.indices[matrix.nnz // 2 :][:50_000]
    return bool(np.unique(sample // 8).size > 0.4 * sample.size)


def by_panels(matrix: Any) -> Any:
    """The entries of a compressed matrix, in an order that works on one cached stretch of the vector."""
    entries = matrix.tocoo(copy=False)
    panels = (matrix.indices // PANEL).astype(np.uint16)  # which NumPy sorts by counting
    order = np.argsort(panels, kind="stable")
    return sp.coo_array((entries.data[order], (entries.row[order], entries.col[order])), shape=matrix.shape)


def product(matrix: Any, v: Expression, memo: Memo | None = None) -> Product:
    if is_scattered(matrix):
        known = (memo or Memo()).of(matrix)
        if "panels" not in known:
            known["panels"] = by_panels(matrix)
        return Product(known["panels"], v)
    is_wide = isinstance(matrix, np.ndarray) and matrix.size >= WIDE_FROM and v.size >= 500
    return (WideProduct if is_wide else Product)(matrix, v)


class SymmetricForm(Atom):
    """x @ P @ x for a dense symmetric P, of which one triangle is read."""

    def __init__(self, matrix: Array, x: Expression) -> None:
        from scipy.linalg.blas import dsymv

        self.matrix, self.symv = matrix if matrix.flags.f_contiguous else matrix.T, dsymv
        super().__init__([x], ())

    def forward(self, *args: Array) -> tuple[Array, Any]:
        image = self.symv(1.0, self.matrix, args[0], lower=True)
        return args[0] @ image, image

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        gradient: Array = (2 * bar) * saved
        return gradient

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return [
            None if t is None else self.symv(2 * float(bar), self.matrix, t, lower=True) for t in tangents
        ]


def has_one_thread() -> bool:
    """SciPy's BLAS has threads of its own, which would fight NumPy's for the cores at every product."""
    return os.environ.get("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS")) == "1"


def product_kernel(node: Atom, new: Mapping[Expression, Expression], memo: Memo) -> list[Expression]:
    """The faster node, if there is one."""
    if (found := matrix_and_vector(node)) is not None:
        if isinstance(found[0], np.ndarray) and (half := conjugate_in(found[0], memo)) is not None:
            return [PairProduct(half, new[found[1]])]
        return [product(found[0], new[found[1]], memo)]
    if (
        isinstance(node, QuadForm)
        and node.symmetric
        and node.args[0].size >= SYMMETRIC_FROM
        and has_one_thread()
    ):
        matrix = matrix_of(node.args[1])
        if isinstance(matrix, np.ndarray) and (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            return [SymmetricForm(matrix, new[node.args[0]])]
    return []
