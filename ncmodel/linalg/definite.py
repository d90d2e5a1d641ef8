"""Whether a symmetric matrix is positive semidefinite: a quick no by products, a yes by factorisation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import EPS, Array
from ncmodel.linalg.extremes import Product, lanczos, random_start, tridiagonal, written_out
from ncmodel.linalg.ordering import breadth_first

PROBE_ABOVE = 100  # below this order a factorisation is as cheap as the probe
MOST_FLOPS = 1.3e11  # order times squared bandwidth: a dense matrix of order 5000
MOST_EXACT = 150_000  # products of short fractions: half a second, and a chain of 10000 unknowns


def shows_negative(product: Product, size: int, steps: int = 12) -> bool:
    """Whether a few Lanczos steps find a direction of negative curvature."""
    for diagonal, residuals, _ in lanczos(product, random_start(size), steps):
        ritz = np.linalg.eigvalsh(tridiagonal(diagonal, residuals))
        if ritz[0] < -1e-9 * max(ritz[-1], *residuals):
            return True
    return False


def is_semidefinite(matrix: Any, sign: int = 1, shift: float | None = None) -> bool:
    """True if sign * matrix is, once its diagonal is raised by the share `shift`. False also if too costly.

    The default shift allows for the rounding of the entries. One of -4 times that makes the answer a proof.
    """
    size = matrix.shape[0]
    if not hasattr(matrix, "diagonal"):  # an operator
        if size > 1000 or shows_negative(lambda v: sign * (matrix @ v), size):
            return False
        matrix = written_out(lambda v: np.asarray(matrix @ v), size)
    diagonal = sign * matrix.diagonal()
    if not np.all(diagonal >= 0) or (
        size > PROBE_ABOVE and shows_negative(lambda v: sign * (matrix @ v), size)
    ):
        return False
    if not diagonal.all():
        if np.any(abs(matrix) @ (diagonal == 0).astype(float)):
            return False
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
    # With a unit diagonal, the allowance for rounding is relative to each variable's own scale.
    scale = diagonal**-0.5
    if sp.issparse(matrix):
        if np.all(
            abs(matrix) @ np.ones(size) <= 2 * diagonal * (1 + (4 * EPS if shift is None else shift / 2))
        ):
            return True
        return has_banded_factor(sp.csr_array(matrix), sign, scale, shift)
    return size**3 <= MOST_FLOPS and has_factor((sign * scale)[:, None] * matrix * scale, shift)


def allowance(size: int) -> float:
    """For the rounding of a matrix with a unit diagonal. Singular Gram matrices took a third at most."""
    return 2 * (size + 4) * EPS


def has_factor(matrix: Array, shift: float | None) -> bool:
    matrix[np.diag_indices(len(matrix))] += allowance(len(matrix)) if shift is None else shift
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix).diagonal()).all())
    except np.linalg.LinAlgError:
        return False


def has_banded_factor(matrix: Any, sign: int, scale: Array, shift: float | None) -> bool:
    from scipy.linalg.lapack import dpbtrf

    order = breadth_first(matrix)
    place, lower = np.argsort(order), sp.tril(matrix, format="coo")
    rows, cols = place[lower.row], place[lower.col]
    offsets = np.abs(rows - cols)
    size, width = len(order), int(offsets.max(initial=0)) + 1
    if size * width**2 > MOST_FLOPS / 3 or size * width > 3e7:
        return False
    bands = np.zeros((width, size), order="F")
    entries = sign * scale[lower.row] * lower.data * scale[lower.col]
    np.add.at(bands, (offsets, np.minimum(rows, cols)), entries)
    bands[0] += allowance(width) if shift is None else shift
    factor, failed = dpbtrf(bands, lower=True, overwrite_ab=True)
    return not failed and bool(np.isfinite(factor[0]).all())


def is_exactly_semidefinite(entries: Mapping[tuple[int, int], Fraction]) -> bool:
    """Of the symmetric part, by elimination in fractions. False also if that is too costly."""
    rows: dict[int, dict[int, Fraction]] = defaultdict(lambda: defaultdict(Fraction))  # the upper triangle
    for (i, j), entry in entries.items():
        rows[min(i, j)][max(i, j)] += entry if i == j else entry / 2
    work = 0
    for k in sorted({index for place in entries for index in place}):
        pivot = rows[k].pop(k, Fraction())
        beside = sorted((j, entry) for j, entry in rows.pop(k).items() if entry)
        work += len(beside) ** 2 // 2 * (1 + pivot.numerator.bit_length() // 32)  # long fractions cost more
        if pivot < 0 or (beside and not pivot) or work > MOST_EXACT:
            return False
        for place, (i, entry) in enumerate(beside):
            factor = entry / pivot
            for j, other in beside[place:]:
                rows[i][j] -= factor * other
    return True
