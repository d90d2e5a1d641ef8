"""Assemble and factorise B + sum J^T c (I - P) J, as a dense matrix or as a sparse one plus a few dense rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.proximal.base import ProxJacobian
from ncmodel.solvers.fast.probing import MOST_ENTRIES, OutOfReach

Solver = Callable[[Array], Array]


def long_rows(matrix: Any) -> Array:
    """The rows of a sparse matrix that would fill in its Gram matrix."""
    is_long: Array = np.diff(matrix.indptr) > max(50, 3 * matrix.shape[1] ** 0.5)
    return is_long


class NewtonSystem:
    """A symmetric matrix: diagonal + sparse + dense + rows^T diag(signs) rows."""

    def __init__(self, hessian: Any) -> None:
        self.size = hessian.shape[0]
        self.diagonal = hessian if hessian.ndim == 1 else np.zeros(self.size)
        self.sparse: Any = hessian if sp.issparse(hessian) else None
        self.dense: Array | None = hessian if hessian.ndim == 2 and self.sparse is None else None
        self.rows, self.signs = np.empty((0, self.size)), np.empty(0)

    def add(self, block: Any, penalty: float | Array, jacobian: ProxJacobian) -> None:
        """Add block^T penalty (I - P) block."""
        diagonal = jacobian.diagonal()
        if diagonal is not None:
            self._add_rows(block, penalty * (1 - diagonal))
            return
        parts = jacobian.matrix() if sp.issparse(block) else None
        if parts is None:
            if block.shape[0] * self.size > MOST_ENTRIES:
                raise OutOfReach
            columns = block.T.toarray() if sp.issparse(block) else np.ascontiguousarray(block.T)
            self._add_dense(penalty * (block.T @ (columns - jacobian.apply(columns)).T))
            return
        rest = sp.eye_array(block.shape[0], format="csr") - parts.sparse
        if np.count_nonzero(rest.diagonal()) == rest.count_nonzero():
            self._add_rows(block, penalty * rest.diagonal())
        else:
            self._add_sparse(penalty * (block.T @ (rest @ block)))
        if parts.signs.size:
            self._add_rows(sp.csr_array(parts.factors @ block), -penalty * parts.signs)

    def _add_rows(self, block: Any, weights: Array) -> None:
        if sp.issparse(block):
            is_long = long_rows(block)
            short = np.flatnonzero((weights != 0) & ~is_long)
            if short.size:
                kept = block[short]
                self._add_sparse(kept.T @ (sp.diags_array(weights[short]) @ kept))
            weights = weights * is_long
        used = np.flatnonzero(weights)
        if used.size * self.size > 4 * MOST_ENTRIES:
            raise OutOfReach
        if used.size:
            rows = block[used].toarray() if sp.issparse(block) else block[used]
            rows *= np.sqrt(np.abs(weights[used]))[:, None]
            self.rows = np.vstack([self.rows, rows]) if self.signs.size else rows
            self.signs = np.concatenate([self.signs, np.sign(weights[used])])

    def _add_sparse(self, matrix: Any) -> None:
        self.sparse = matrix if self.sparse is None else self.sparse + matrix

    def _add_dense(self, matrix: Array) -> None:
        self.dense = matrix if self.dense is None else self.dense + matrix

    def times(self, d: Array) -> Array:
        product: Array = self.diagonal * d + (self.signs * (self.rows @ d)) @ self.rows
        for part in (self.sparse, self.dense):
            if part is not None:
                product += part @ d
        return product

    def sizes(self) -> Array:
        """A bound on each diagonal entry that ignores cancellation."""
        sizes: Array = np.abs(self.diagonal) + np.einsum("ij,ij->j", self.rows, self.rows)
        for part in (self.sparse, self.dense):
            if part is not None:
                sizes += np.abs(part.diagonal())
        return sizes

    def factorise(self, shift: Array, free: Array | None, is_dense: bool) -> Solver | None:
        """A solver for the matrix plus diag(shift) on the entries `free`; None unless that is positive definite."""
        from scipy.linalg import lapack

        diagonal, rows, sparse, dense = self.diagonal + shift, self.rows, self.sparse, self.dense
        if free is not None:
            diagonal, rows = diagonal[free], rows[:, free]
            sparse = None if sparse is None else sp.csr_array(sparse)[free][:, free]
            dense = None if dense is None else dense[np.ix_(free, free)]
        size = diagonal.size
        if size == 0:
            return lambda right: right
        if dense is None and size > 200 and len(rows) < 0.6 * size and not (is_dense and sparse is not None):
            return _low_rank_solver(diagonal, sparse, rows, self.signs)
        if size**2 > 2 * MOST_ENTRIES:
            raise OutOfReach
        matrix = rows.T @ (rows if (self.signs > 0).all() else self.signs[:, None] * rows)
        if dense is not None:
            matrix += dense
        if sparse is not None:
            matrix += sparse.toarray()
        matrix.flat[:: size + 1] += diagonal
        factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        return None if failed else lambda right: lapack.dpotrs(factor, right)[0]


def _low_rank_solver(diagonal: Array, sparse: Any, rows: Array, signs: Array) -> Solver | None:
    """By Woodbury's identity, with a step of refinement because the sparse part may be nearly singular."""
    from scipy.linalg import lapack
    from scipy.sparse.linalg import splu

    base: Solver
    if sparse is None:
        matrix = sp.diags_array(diagonal)
        if diagonal.min() <= 0:
            return None
        base = lambda right: (right.T / diagonal).T  # noqa: E731
    else:
        matrix = sp.csc_array(sparse + sp.diags_array(diagonal))
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # singular
            return None
        if factors.U.diagonal().min() <= 0:
            return None
        base = factors.solve
    if not signs.size:
        return base
    solved = base(rows.T)
    small, pivots, failed = lapack.dgetrf(np.diag(signs) + rows @ solved)
    if failed:
        return None

    def once(right: Array) -> Array:
        plain = base(right)
        solution: Array = plain - solved @ lapack.dgetrs(small, pivots, rows @ plain)[0]
        return solution

    def refined(right: Array) -> Array:
        solution = once(right)
        for _ in range(2):
            solution += once(right - matrix @ solution - (signs * (rows @ solution)) @ rows)
        return solution

    return refined
