"""Find the variables whose units, judged by their coefficients in the linear rows, are far from the rest."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.solvers.oracles import Composite, Coupling

UNEVEN = 100.0  # the spread of units that is worth correcting
SWEEPS = 30
MOST_SPARSE_ENTRIES = 200_000


def has_own_row_weights(coupling: Coupling) -> bool:
    """The rows of a lifted term or a cone share their units."""
    return coupling.kind == "constraint" and bool(coupling.outer.separable().all())


def column_factors(problem: Composite, scale: Array | None) -> Array | None:
    """What to multiply the scale by; None if the columns are even enough, or are not known."""
    separable = problem.h.separable()
    if not problem.couplings or not all(each.affine for each in problem.couplings) or not separable.any():
        return None
    matrices = [each.matrix() for each in problem.couplings]
    if any(matrix is None for matrix in matrices):
        return None
    units = np.ones(separable.size) if scale is None else scale
    sizes = _column_lengths(problem, matrices, units)
    live = sizes > 0
    if not live.any():
        return None
    if not sizes.max() > UNEVEN * np.quantile(sizes[live], 0.1):
        entries = sum(each.nnz if sp.issparse(each) else np.count_nonzero(each) for each in matrices)
        if entries > min(MOST_SPARSE_ENTRIES, 0.2 * problem.rows * sizes.size):
            return None
        sizes = _geometric_sizes(problem, matrices, units)
        low, high = np.quantile(sizes[live], [0.15, 0.85])
        if not high > UNEVEN * low:
            return None
    fixed = live & ~separable  # their scale has to stay 1
    factors = np.ones(sizes.size)
    factors[live] = np.median(sizes[fixed if fixed.any() else live]) / sizes[live]
    return np.where((factors > 0.25) & (factors < 4), 1.0, factors.clip(1e-12, 1e12))


def _column_lengths(problem: Composite, matrices: list[Any], units: Array) -> Array:
    """After the rows have been brought to unit length."""
    total = np.zeros(units.size)
    for coupling, matrix in zip(problem.couplings, matrices, strict=True):
        squares = matrix.power(2) if sp.issparse(matrix) else matrix * matrix
        rows = squares @ units**2
        if not has_own_row_weights(coupling) and rows.size:
            rows = np.full(rows.size, rows.mean())
        total += np.divide(1.0, rows, out=np.zeros(rows.size), where=rows > 0) @ squares
    lengths: Array = units * np.sqrt(total)
    return lengths


def _geometric_sizes(problem: Composite, matrices: list[Any], units: Array) -> Array:
    """Fit log |a_ij| by a row's part plus a column's part, as Curtis and Reid do.

    Unlike lengths, this sees a small coefficient in a column that also has an ordinary one.
    """
    stacked = sp.coo_array(sp.vstack([sp.csr_array(matrix) for matrix in matrices]))
    stacked.eliminate_zeros()
    groups = np.arange(problem.rows)
    for coupling in problem.couplings:
        if not has_own_row_weights(coupling):
            groups[coupling.rows] = coupling.rows.start
    rows, columns = groups[stacked.row], stacked.col
    logs = np.log(np.abs(stacked.data) * units[columns])
    in_row = np.maximum(np.bincount(rows, minlength=problem.rows), 1)
    in_column = np.maximum(np.bincount(columns, minlength=units.size), 1)
    column_part = np.zeros(units.size)
    for _ in range(SWEEPS):
        row_part = np.bincount(rows, logs - column_part[columns], problem.rows) / in_row
        last, column_part = column_part, np.bincount(columns, logs - row_part[rows], units.size) / in_column
        if np.abs(column_part - last).max() < 0.02:
            break
    sizes: Array = np.exp(column_part)
    return sizes
