"""Dense spectral decompositions that survive a LAPACK failure and reuse the work of a prox.

A matrix that is not finite gives NaN. The arrays returned may be shared: do not write to them.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.errors import SolverError

Kind = Literal["eigh", "svd"]

# Through one Gram matrix, sigma_1 / sigma_n multiplies the rounding error. Up to this it is accepted.
GRAM_SPREAD = 100.0


@dataclass
class _Known:
    key: tuple[Kind, Shape, bytes]
    matrix: Array
    values: Array
    vectors: Callable[[], Any]


class _Memory(threading.local):
    def __init__(self) -> None:
        self.by_owner: WeakKeyDictionary[object, _Known] = WeakKeyDictionary()
        self.by_key: WeakValueDictionary[object, _Known] = WeakValueDictionary()


_memory = _Memory()


def remember(owner: object, kind: Kind, matrix: Array, values: Array, vectors: Callable[[], Any]) -> None:
    """Keep, for this thread and while `owner` lives, the decomposition of the owner's latest matrix.

    `vectors()` gives V or (U, Vt), or None if it cannot. It is called only on demand, so a prox that
    needed few vectors pays for the rest only when somebody asks.
    """
    last = _memory.by_owner.get(owner)
    if last is not None and last.matrix.shape == matrix.shape:
        copy = last.matrix  # fresh pages cost more than the copying
        copy[...] = matrix
    else:
        copy = matrix.copy()
    known = _Known(_key(kind, matrix), copy, values, vectors)
    _memory.by_owner[owner] = _memory.by_key[known.key] = known


def _key(kind: Kind, matrix: Array) -> tuple[Kind, Shape, bytes]:
    return kind, matrix.shape, matrix.diagonal().tobytes()


def _recall(kind: Kind, matrix: Array) -> _Known | None:
    known = _memory.by_key.get(_key(kind, matrix))
    return known if known is not None and (known.matrix == matrix).all() else None


@cache
def lapack() -> Any:
    """SciPy's LAPACK wrappers, which are slow to import."""
    from scipy.linalg import lapack as wrappers

    return wrappers


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    if (known := _recall("eigh", matrix)) and (vectors := known.vectors()) is not None:
        return known.values.copy(), vectors
    return fresh_eigh(matrix)


def eigenvalues(matrix: Array) -> Array:
    """The ascending eigenvalues of a symmetric matrix."""
    known = _recall("eigh", matrix)
    return known.values.copy() if known else fresh_eigh(matrix, vectors=False)[0]


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin decomposition (U, s, Vt), with s descending."""
    if (known := _recall("svd", matrix)) and (vectors := known.vectors()) is not None:
        return vectors[0], known.values.copy(), vectors[1]
    wide = matrix.shape[0] < matrix.shape[1]
    thin = gram_svd(matrix.T if wide else matrix)
    if thin is None or not thin.orthogonal:
        return fresh_svd(matrix)
    left = thin.frame @ thin.mix
    return (thin.right, thin.values, left.T) if wide else (left, thin.values, thin.right.T)


def singular_values(matrix: Array) -> Array:
    """The singular values, descending."""
    if known := _recall("svd", matrix):
        return known.values.copy()
    thin = gram_svd(matrix.T if matrix.shape[0] < matrix.shape[1] else matrix)
    return fresh_svd(matrix, vectors=False)[1] if thin is None else thin.values


class GramSvd(NamedTuple):
    """X = U diag(values) right^T with U = frame @ mix. Unless `orthogonal`, U is poor for tiny values."""

    frame: Array
    mix: Array
    values: Array
    right: Array
    orthogonal: bool


def gram_svd(tall: Array) -> GramSvd | None:
    """The decomposition by matrix products, or None unless the matrix is thin enough for that to pay."""
    if len(tall) < 5 * tall.shape[1] or tall.size < 2000:
        return None
    with np.errstate(all="ignore"):
        gram = tall.T @ tall
        if not 1e-200 < gram.trace() < 1e200:
            return None
    squares, vectors = fresh_eigh(gram)
    if squares[0] * GRAM_SPREAD**2 >= squares[-1]:
        values, right = np.sqrt(squares[::-1]), vectors[:, ::-1].copy()
        return GramSvd(tall, right / values, values, right, True)
    # The columns of X V are nearly orthogonal. Scaled, their Gram matrix keeps the small values too.
    frame = tall @ vectors
    gram = frame.T @ frame
    lengths = np.sqrt(gram.diagonal())
    inverse = 1 / np.where(lengths > 0, lengths, np.inf)
    squares, mixing = fresh_eigh(gram * inverse * inverse[:, None])
    roots = np.sqrt(np.maximum(squares, 0.0))
    left, values, turn = fresh_svd(roots[:, None] * mixing.T * lengths)
    if orthogonal := bool(squares[0] > 1e-3):
        mix = (inverse[:, None] * mixing / roots) @ left
    else:
        mix = turn.T / np.where(values > 0, values, np.inf)
    return GramSvd(frame, mix, values, vectors @ turn.T, orthogonal)


def fresh_eigh(matrix: Array, vectors: bool = True) -> tuple[Array, Array]:
    """`eigh` without the memory. It reads the lower triangle."""
    n = len(matrix)
    if not n or not np.isfinite(matrix).all():
        return np.full(n, np.nan), np.full((n, n), np.nan)
    for driver in ("dsyevd", "dsyevr", "dsyev"):
        values, basis, *_, failure = getattr(lapack(), driver)(matrix, compute_v=vectors, lower=True)
        if not failure:
            return values, basis
    raise SolverError(f"LAPACK could not find the eigenvalues of a {n} by {n} matrix")


def fresh_svd(matrix: Array, vectors: bool = True) -> tuple[Array, Array, Array]:
    """`svd` without the memory."""
    rows, columns = matrix.shape
    count = min(rows, columns)
    if not count or not np.isfinite(matrix).all():
        return np.full((rows, count), np.nan), np.full(count, np.nan), np.full((count, columns), np.nan)
    if rows < columns:  # LAPACK is quicker on tall matrices
        right, values, left = fresh_svd(matrix.T, vectors)
        return left.T, values, right.T
    for driver in ("dgesdd", "dgesvd"):
        options = {"compute_uv": vectors, "full_matrices": False}
        work = int(getattr(lapack(), driver + "_lwork")(rows, columns, **options)[0])
        left, values, right, failure = getattr(lapack(), driver)(matrix, lwork=work, **options)
        if not failure:
            return left, values, right
    raise SolverError(f"LAPACK could not find the singular values of a {rows} by {columns} matrix")
