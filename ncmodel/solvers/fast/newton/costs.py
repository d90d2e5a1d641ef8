"""Rough costs of a step, in microseconds. They come from sizes, not a clock, so solves repeat exactly."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.linalg.ordering import breadth_first
from ncmodel.solvers.fast.newton.colouring import MOST_ENTRIES
from ncmodel.solvers.fast.newton.normal_matrix import long_rows
from ncmodel.solvers.hessians import DENSE_RATE
from ncmodel.solvers.oracles import Work

SPARSE_RATE = 4e3  # flops in a microsecond for a sparse factor, counted within the envelope
LARGEST_DENSE = math.isqrt(2 * MOST_ENTRIES)


def planning_cost(work: Work | None) -> float:
    """Of the first call of `Composite.derivatives`, as measured on tensor fits and sensor networks."""
    return 4000 + (0.0 if work is None else work.dense + 2 * work.sparse)


def factor_cost(hessian: Any, blocks: list[Any]) -> tuple[float, bool]:
    """Of assembling and factorising the Newton system, and whether it is better held as a dense matrix."""
    size = hessian.shape[0]
    dense_rows, short = 0, []
    for block in blocks:
        if sp.issparse(block):
            is_long = long_rows(block)
            dense_rows += int(is_long.sum())
            short.append(block[np.flatnonzero(~is_long)])
        else:
            dense_rows += len(block)
    only_long = hessian.ndim == 1 and len(short) == len(blocks) and not any(part.nnz for part in short)
    if only_long and size > 200 and dense_rows < 0.6 * size:  # the long rows can stay sparse
        return 1000 * len(blocks) + dense_rows**3 / DENSE_RATE + sum(part.nnz for part in blocks) / 5, False
    dense_rows = min(dense_rows, 2 * size + dense_rows // 4)  # few more than `size` are ever active
    if dense_rows * size > 4 * MOST_ENTRIES:
        return math.inf, False
    overhead = 500 * len(short)
    dense = (
        (size**3 / 3 + dense_rows * size**2) / DENSE_RATE + size**2 / 200
        if size <= LARGEST_DENSE
        else math.inf
    )
    if size <= 200 or (isinstance(hessian, np.ndarray) and hessian.ndim == 2) or dense_rows > 0.6 * size:
        return overhead + dense, True
    sparse = dense_rows**2 * size / DENSE_RATE + dense_rows * size / 100
    if short or hessian.ndim == 2:
        fill = sum(float(np.sum(np.diff(part.indptr) ** 2.0)) for part in short)
        if fill > 10 * MOST_ENTRIES or (fill > 2e6 and _is_tangled(abs(sp.vstack(short, format="csr")))):
            return overhead + dense, True
        patterns = [abs(part).T @ abs(part) for part in short] + ([abs(hessian)] if hessian.ndim == 2 else [])
        sparse += _sparse_cost(sp.csr_array(sum(patterns[1:], patterns[0])))
    return overhead + min(dense, sparse), dense < sparse


def _is_tangled(rows: Any) -> bool:
    """Whether the graph of rows and columns has no narrow order. It is far smaller than that of A^T A."""
    return _sparse_cost(sp.block_array([[None, rows], [rows.T, None]], format="csr"), 4.0) == math.inf


def _sparse_cost(pattern: Any, slack: float = 1.0) -> float:
    """From the envelope in breadth-first order, which bounds the fill of a good ordering."""
    size = pattern.shape[0]
    kept = np.flatnonzero(~long_rows(pattern))  # a hub would put all rows two steps apart
    rest = sp.csr_array(pattern[kept][:, kept] + sp.eye_array(kept.size))
    widths: Array = np.zeros(0)
    if kept.size:
        place = np.argsort(breadth_first(rest))
        widths = place - np.minimum.reduceat(place[rest.indices], rest.indptr[:-1])
    widths = widths + float(size - kept.size)
    if widths.sum() > 20 * slack * MOST_ENTRIES:
        return math.inf
    return float(
        1000 + 2 * size + pattern.nnz / 10 + (widths @ widths + (size - kept.size) ** 3) / SPARSE_RATE
    )
