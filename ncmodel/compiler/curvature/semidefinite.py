"""Whether a sum of quadratic terms of both signs is semidefinite. Rounding never makes it so.

Adding a large convex term to a small concave one rounds the small one away. So the sum must be definite by
more than its rounding error, or semidefinite in exact arithmetic.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import EPS, Array
from ncmodel.expressions.interval import is_short
from ncmodel.linalg.definite import MOST_EXACT, allowance, is_exactly_semidefinite, is_semidefinite

# What the last digits of a data matrix may be worth over a box, for it to count as semidefinite. A singular
# Gram matrix with entries of 100, on a box of 1000, is below it; entries of 1e8 on 1e5 are far above.
NEGLIGIBLE = 1e-4
LONG_COST = 20  # of a product of fractions with all 53 bits, with its elimination, against small integers


class Term(NamedTuple):
    """The symmetric part of left^T middle right. Each factor is dense or sparse."""

    left: Any
    middle: Any
    right: Any
    is_convex: bool = False  # by its sign alone
    is_data: bool = False  # a single product, in which only the data can cancel
    is_rounded: bool = False  # `middle` is a computed sum, whose entries are off by the size of its diagonal

    def matrix(self) -> Any:
        product = self.left.T @ (self.middle @ self.right)
        return (product + product.T) / 2

    def bulk(self, vector: Array) -> Array:
        """The product with the vector if every factor had absolute entries. It bounds the rounding error."""
        left, middle, right = abs(self.left), abs(self.middle), abs(self.right)
        both: Array = left.T @ (middle @ (right @ vector)) + right.T @ (middle.T @ (left @ vector))
        if self.is_rounded:
            roots = left.T @ np.sqrt(middle.diagonal())
            both = both + 2 * roots * (roots @ vector)
        return both / 2

    def longest_sum(self) -> int:
        factors = (self.left, self.middle.T, self.right)
        return sum(int((factor != 0).sum(axis=0).max(initial=0)) for factor in factors)


def sum_is_semidefinite(terms: Sequence[Term], radii: Array) -> bool:
    """`radii` are the half-widths of the unknowns' box."""
    ones = np.ones(radii.size)
    doubtful = [term for term in terms if not term.is_convex]
    at_risk = sum((term.bulk(ones) for term in doubtful), 0 * ones) > 0
    if not at_risk.any() or is_definite_around(terms, at_risk):
        return True
    # A convex term that reaches further may only have brought a null space.
    within = [term for term in terms if not term.is_convex or not term.bulk(ones)[~at_risk].any()]
    if len(within) < len(terms) and is_definite_around(within, at_risk):
        return True
    if len(doubtful) == 1 and doubtful[0].is_data and data_is_semidefinite(doubtful[0].matrix(), radii):
        return True
    return is_semidefinite_in_fractions(terms)


def added(terms: Sequence[Term]) -> Any:
    return sum((term.matrix() for term in terms[1:]), terms[0].matrix())


def is_definite_around(terms: Sequence[Term], at_risk: Array) -> bool:
    """By more than the rounding error, on the unknowns that are coupled to those at risk."""
    total, kept = added(terms), at_risk
    if not at_risk.all():
        from scipy.sparse.csgraph import connected_components

        components = connected_components(sp.csr_array(total != 0), directed=False)[1]
        kept = np.isin(components, components[at_risk])
        if any(term.bulk(1.0 * kept)[~kept].any() for term in terms):  # a coupling that cancelled
            kept = np.ones(kept.size, bool)
        total = (sp.csr_array(total) if sp.issparse(total) else total)[kept][:, kept]
    diagonal, scale = total.diagonal(), np.zeros(kept.size)
    if not np.all(diagonal > 0):
        return False
    scale[kept] = diagonal**-0.5
    # By Gershgorin's theorem, in the scale that makes the diagonal 1.
    error = scale * sum((term.longest_sum() + len(terms) + 4) * EPS * term.bulk(scale) for term in terms)
    return is_semidefinite(
        total - sp.diags_array(error[kept] * diagonal), shift=-4 * allowance(diagonal.size)
    )


def is_semidefinite_in_fractions(terms: Sequence[Term]) -> bool:
    """False also if that is too costly."""
    if any(term.is_rounded for term in terms):
        return False
    factors = [[sp.csr_array(factor) for factor in term[:3]] for term in terms]
    work = sum(
        np.diff(a.indptr) @ ((middle != 0) @ np.diff(b.indptr).astype(float)) for a, middle, b in factors
    )
    numbers = np.concatenate([factor.data for each in factors for factor in each])
    if work * (1 if np.all(is_short(numbers)) else LONG_COST) > MOST_EXACT or not np.isfinite(numbers).all():
        return False
    if not is_semidefinite(added(terms), shift=1e-9):  # far quicker, where the answer is a clear no
        return False
    entries: dict[tuple[int, int], Fraction] = defaultdict(Fraction)
    for left, middle, right in factors:
        weights = middle.tocoo()
        for row, column, weight in zip(weights.row, weights.col, weights.data, strict=True):
            others = exact_row(right, column)
            for i, a in exact_row(left, row):
                weighted = a * Fraction(weight)
                for j, b in others:
                    entries[i, j] += weighted * b
    return is_exactly_semidefinite(entries)


def exact_row(matrix: Any, row: int) -> list[tuple[int, Fraction]]:
    span = slice(*matrix.indptr[row : row + 2])
    return list(zip(matrix.indices[span].tolist(), map(Fraction, matrix.data[span].tolist()), strict=True))


def data_is_semidefinite(matrix: Any, radii: Array) -> bool:
    """A singular Gram matrix is seldom semidefinite to the last digit, so data is read to its precision.

    That is refused on a box so wide that the last digits would change the least value.
    """
    if not is_wide(matrix.diagonal(), radii):
        return is_semidefinite(matrix)
    reach = float(np.abs(matrix.diagonal()) @ radii**2)
    if EPS * reach <= NEGLIGIBLE and is_semidefinite(matrix, shift=NEGLIGIBLE / reach):
        return True
    identity = sp.eye_array(radii.size, format="csr")
    return sum_is_semidefinite([Term(identity, matrix, identity)], radii)


def is_wide(diagonal: Array, radii: Array) -> bool:
    """Whether the box is bounded, and the rounding of a matrix with this diagonal may matter on it."""
    return bool(NEGLIGIBLE < allowance(radii.size) * (np.abs(diagonal) @ radii**2) < np.inf)
