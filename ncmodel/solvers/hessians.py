"""The Hessian of f as Newton's method on an active set asks for it, and what its operations cost.

Costs are in microseconds. They come from sizes, not from a clock, so that solves repeat exactly.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import scipy.sparse as sp

from ncmodel.arrays import Array

DENSE_RATE = 2e4  # flops in a microsecond, for products and factors of dense matrices
CALL_COST = 40.0  # of the Python around one product


def product_cost(matrix: Any) -> float:
    """Of a product with the matrix and one with its transpose."""
    if matrix is None:
        return 0.0
    return float(matrix.nnz / 300 if sp.issparse(matrix) else matrix.size / 1500)


class Root(NamedTuple):
    """The matrix rows.T @ rows + diag(diagonal), with dense rows."""

    rows: Array
    diagonal: Array


class Hessian(Protocol):
    """At one point. Each `index` ascends."""

    @property
    def product_cost(self) -> float: ...

    @property
    def is_sparse(self) -> bool:
        """Whether its blocks are."""

    @property
    def height(self) -> float:
        """The number of rows that `root` would have; infinite if there is no root."""

    def times(self, direction: Array) -> Array: ...

    def sizes(self) -> Array:
        """The diagonal, with no cancellation among its terms."""

    def block(self, index: Array) -> Any:
        """The rows and columns `index`, as a new dense or sparse array."""

    def block_cost(self, index: Array) -> float: ...

    def root(self, index: Array) -> Root | None:
        """The same block as a Gram matrix plus a diagonal, if it is one."""

    def convexified(self) -> Hessian | None:
        """Without the terms that curve down; None if none are known."""
