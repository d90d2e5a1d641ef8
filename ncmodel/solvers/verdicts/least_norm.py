"""The shortest solution of linear equations that are known by their products."""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.verdicts.spots import Product

FEW = 150  # with no more rows or columns than this, the matrix is read in full
MOST_ENTRIES = 1_000_000
DEPENDENT = 1e-13  # rows of unit length that are this close to dependent count as dependent
PROBES = 4


def is_small(rows: int, columns: int) -> bool:
    return min(rows, columns) <= FEW and rows * columns <= MOST_ENTRIES


def row_lengths(forward: Product, columns: int) -> Array:
    """Estimated from random probes."""
    rng = np.random.default_rng(0)
    squares = sum(forward(rng.standard_normal(columns)) ** 2 for _ in range(PROBES))
    lengths: Array = np.sqrt(squares / PROBES)
    return lengths


def least_norm(forward: Product, backward: Product, target: Array, columns: int, most_steps: int) -> Array:
    """The shortest d with forward(d) = target. If there is none, the best fit with rows of unit length."""
    rows = target.size
    if is_small(rows, columns):
        by_rows = rows < columns
        matrix = np.array([(backward if by_rows else forward)(e) for e in np.eye(min(rows, columns))])
        matrix = matrix if by_rows else matrix.T
        weights = _inverse(np.abs(matrix).max(axis=1))
        matrix, target = weights[:, None] * matrix, weights * target
        if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
            return np.zeros(columns)
        return np.asarray(np.linalg.lstsq(matrix, target, rcond=DEPENDENT)[0])
    from scipy.sparse.linalg import LinearOperator, lsqr

    weights = _inverse(row_lengths(forward, columns))
    size = length(weights * target)
    if not 0 < size < np.inf:
        return np.zeros(columns)
    operator = LinearOperator(
        (rows, columns), lambda d: weights * forward(d), lambda r: backward(weights * r), dtype=float
    )
    found = lsqr(operator, weights * target / size, atol=1e-10, btol=1e-10, conlim=1e13, iter_lim=most_steps)
    return np.asarray(size * found[0])


def _inverse(lengths: Array) -> Array:
    return np.divide(1.0, lengths, out=np.zeros(lengths.size), where=lengths > 0)
