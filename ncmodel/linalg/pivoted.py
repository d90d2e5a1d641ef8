"""Sparse L D L^T with pivoting, by FERAL. It is slower than QDLDL, and needs far lower floors."""

from __future__ import annotations

import importlib.util

import numpy as np

from ncmodel.arrays import Array
from ncmodel.linalg.patterns import Pattern


def can_pivot() -> bool:
    """FERAL is installed only on the platforms for which it has wheels."""
    return importlib.util.find_spec("feral") is not None


class PivotedFactors:
    def __init__(self, lower: Pattern) -> None:
        import feral

        columns = lower.matrix(np.arange(1.0, lower.rows.size + 1)).tocsc()
        self.order = columns.data.astype(np.intp) - 1
        starts, rows = (each.astype(np.int64) for each in (columns.indptr, columns.indices))
        self.matrix = feral.CscMatrix(lower.shape[0], starts, rows, columns.data)
        self.solver = feral.Solver(parallel=False)

    def factorise(self, entries: Array) -> bool:
        import feral

        self.matrix.set_values(entries[self.order])
        try:
            status, self.inertia = self.solver.factor(self.matrix)
        except feral.FeralError:
            return False
        return bool(status == feral.FactorStatus.SUCCESS)

    def negatives(self) -> int:
        return -1 if self.inertia.n_zero else int(self.inertia.n_neg)

    def solve(self, right: Array) -> Array:
        return np.asarray(self.solver.solve(right))
