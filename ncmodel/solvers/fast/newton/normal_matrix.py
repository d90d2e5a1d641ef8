"""Assemble and factorise B + sum J^T c (I - P) J, as a dense matrix or a sparse one plus a few long rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.proximal.base import ProxJacobian
from ncmodel.solvers.fast.newton.colouring import MOST_ENTRIES, OutOfReach

Solver = Callable[[Array], Array]


def long_rows(matrix: Any) -> Array:
    """The rows of a sparse matrix that would fill in its Gram matrix."""
    rows, size = matrix.shape
    are_few = rows <= min(size / 4, 2000)
    is_long: Array = np.diff(matrix.indptr) > (8 if are_few else max(50, 3 * size**0.5))
    return is_long


def _dense(matrix: Any) -> Array:
    if math.prod(matrix.shape) > 4 * MOST_ENTRIES:
        raise OutOfReach
    dense: Array = matrix.toarray() if sp.issparse(matrix) else matrix
    return dense


class NewtonSystem:
    """A symmetric matrix: diagonal + sparse + dense + rows^T diag(signs) rows."""

    def __init__(self, hessian: Any) -> None:
        self.size = hessian.shape[0]
        self.diagonal = hessian if hessian.ndim == 1 else np.zeros(self.size)
        self.sparse: Any = hessian if sp.issparse(hessian) else None
        self.dense: Array | None = hessian if hessian.ndim == 2 and self.sparse is None else None
        self.rows: Any = np.empty((0, self.size))
        self.signs = np.empty(0)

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
        if not used.size:
            return
        roots = np.sqrt(np.abs(weights[used]))
        rows = (
            sp.csr_array(sp.diags_array(roots) @ block[used])
            if sp.issparse(block)
            else roots[:, None] * block[used]
        )
        if self.signs.size:
            is_sparse = sp.issparse(rows) and sp.issparse(self.rows)
            rows = (
                sp.vstack([self.rows, rows], "csr")
                if is_sparse
                else np.vstack([_dense(self.rows), _dense(rows)])
            )
        self.rows, self.signs = rows, np.concatenate([self.signs, np.sign(weights[used])])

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
        sizes: Array = np.abs(self.diagonal) + (self.rows * self.rows).sum(axis=0)
        for part in (self.sparse, self.dense):
            if part is not None:
                sizes += np.abs(part.diagonal())
        return sizes

    def factorise(self, shift: Array, free: Array | None, is_dense: bool) -> Solver | None:
        """A solver for the matrix plus diag(shift) on the entries `free`, if that is positive definite."""
        from scipy.linalg import lapack

        diagonal, rows, sparse, dense = self.diagonal + shift, self.rows, self.sparse, self.dense
        if free is not None:
            diagonal, rows = diagonal[free], rows[:, free]
            sparse = None if sparse is None else sp.csr_array(sparse)[free][:, free]
            dense = None if dense is None else dense[np.ix_(free, free)]
        size = diagonal.size
        if size == 0:
            return lambda right: right
        if (
            dense is None
            and size > 200
            and self.signs.size < 0.6 * size
            and not (is_dense and sparse is not None)
        ):
            return _low_rank_solver(diagonal, sparse, rows, self.signs)
        if size**2 > 2 * MOST_ENTRIES:
            raise OutOfReach
        rows = _dense(rows)
        matrix = rows.T @ (rows if (self.signs > 0).all() else self.signs[:, None] * rows)
        if dense is not None:
            matrix += dense
        if sparse is not None:
            matrix += sparse.toarray()
        matrix.flat[:: size + 1] += diagonal
        factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        return None if failed else lambda right: lapack.dpotrs(factor, right)[0]


def _low_rank_solver(diagonal: Array, sparse: Any, rows: Any, signs: Array) -> Solver | None:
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
    solved = (
        sp.diags_array(1 / diagonal) @ rows.T
        if sparse is None and sp.issparse(rows)
        else base(_dense(rows).T)
    )
    small, pivots, failed = lapack.dgetrf(np.diag(signs) + _dense(rows @ solved))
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
