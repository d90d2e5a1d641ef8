"""The oracle for the Jacobian and the Hessian as matrices, which is built when a method first asks."""

from __future__ import annotations

import contextlib
from functools import cached_property

import numpy as np

from ncmodel.compiler.derivatives.running_sums import WithRunningSums, long_sums
from ncmodel.compiler.derivatives.sparse import MOST_ENTRIES, SparseDerivatives
from ncmodel.compiler.lower.oracles import Oracle
from ncmodel.linalg.patterns import TooLarge
from ncmodel.solvers.by_products import MOST_VARIABLES, ByProducts
from ncmodel.solvers.oracles import Derivatives


class Matrices:
    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle

    @cached_property
    def in_parts(self) -> Derivatives | None:
        """Its Hessian may be too dense to form, but for the long rows that it keeps as factors."""
        oracle, layout = self.oracle, self.oracle.layout
        smooth, *maps = oracle.roots
        with contextlib.suppress(TooLarge), np.errstate(all="ignore"):
            return oracle.kept(
                "matrices", lambda: SparseDerivatives(smooth, maps[0] if maps else None, layout)
            )
        if layout.size > MOST_VARIABLES or sum(each.size for each in maps) * layout.size > MOST_ENTRIES:
            return None
        return ByProducts(oracle, oracle.hessian_product, layout.symmetrize)

    def for_interior(self) -> Derivatives | None:
        oracle = self.oracle
        if sums := long_sums(oracle.roots):
            with contextlib.suppress(TooLarge), np.errstate(all="ignore"):
                return oracle.kept("running sums", lambda: WithRunningSums(oracle.roots, sums, oracle.layout))
        return self.in_parts

    def __call__(self) -> Derivatives | None:
        found = self.in_parts
        is_dense = isinstance(found, SparseDerivatives) and found.hessian.is_dense
        return None if is_dense and self.oracle.layout.size**2 > MOST_ENTRIES else found
