"""Whether a symmetric matrix is positive semidefinite: a quick no by products, a yes by factorisation."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import EPS, Array
from ncmodel.linalg.extremes import Product, lanczos, random_start, tridiagonal, written_out

PROBE_ABOVE = 100  # below this order a factorisation is as cheap as the probe
MOST_FLOPS = 1.3e11  # order times squared bandwidth: a dense matrix of order 5000


def shows_negative(product: Product, size: int, steps: int = 12) -> bool:
    """Whether a few Lanczos steps find a direction of negative curvature."""
    for diagonal, residuals, _ in lanczos(product, random_start(size), steps):
        ritz = np.linalg.eigvalsh(tridiagonal(diagonal, residuals))
        if ritz[0] < -1e-9 * max(ritz[-1], *residuals):
            return True
    return False


def is_semidefinite(matrix: Any, sign: int = 1) -> bool:
    """True if sign * matrix is, up to the rounding of its entries. False also if that is too costly."""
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
        if np.all(abs(matrix) @ np.ones(size) <= 2 * diagonal * (1 + 4 * EPS)):
            return True
        return has_banded_factor(sp.csr_array(matrix), sign, scale)
    return size**3 <= MOST_FLOPS and has_factor((sign * scale)[:, None] * matrix * scale)


def allowance(size: int) -> float:
    return 8 * (size + 4) * EPS


def has_factor(matrix: Array) -> bool:
    matrix[np.diag_indices(len(matrix))] += allowance(len(matrix))
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix).diagonal()).all())
    except np.linalg.LinAlgError:
        return False


def has_banded_factor(matrix: Any, sign: int, scale: Array) -> bool:
    from scipy.linalg.lapack import dpbtrf
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place, lower = np.argsort(order), sp.tril(matrix, format="coo")
    rows, cols = place[lower.row], place[lower.col]
    offsets = np.abs(rows - cols)
    size, width = len(order), int(offsets.max(initial=0)) + 1
    if size * width**2 > MOST_FLOPS / 3 or size * width > 3e7:
        return False
    bands = np.zeros((width, size), order="F")
    entries = sign * scale[lower.row] * lower.data * scale[lower.col]
    np.add.at(bands, (offsets, np.minimum(rows, cols)), entries)
    bands[0] += allowance(width)
    factor, failed = dpbtrf(bands, lower=True, overwrite_ab=True)
    return not failed and bool(np.isfinite(factor[0]).all())
