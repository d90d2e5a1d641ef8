"""A matrix of bounded rank as a product of thin factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.layout import Concatenate
from ncmodel.compiler.model.records import Condition
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable, scalar_of
from ncmodel.expressions.text import text
from ncmodel.linalg.decompose import fresh_svd
from ncmodel.linalg.lowrank import LowRank

FAINT = 1e-2  # of the largest singular value, for a new one: factors of 0 are a saddle point


def says_semidefinite(condition: Condition, matrix: Expression) -> bool:
    smaller, larger = condition.constraint.sides
    return condition.constraint.is_semidefinite and larger is matrix and scalar_of(smaller) == 0


class Factors:
    """U V^T; for a symmetric variable U diag(d) U^T, and U U^T if it is positive semidefinite."""

    def __init__(self, matrix: Expression, rank: int, conditions: Sequence[Condition]) -> None:
        self.matrix, self.rank = matrix, rank
        self.is_symmetric = isinstance(matrix, Variable) and matrix.symmetric
        self.implied = [c for c in conditions if self.is_symmetric and says_semidefinite(c, matrix)]
        name = text(matrix, 20)
        U = Variable((matrix.shape[0], rank), f"U({name})")
        if not self.is_symmetric:
            V = Variable((matrix.shape[1], rank), f"V({name})")
            self.variables, self.product = [U, V], U @ V.T
        elif self.implied:
            self.variables, self.product = [U], U @ U.T
        else:
            d = Variable(rank, f"d({name})")
            self.variables, self.product = [U, d], (U * d) @ U.T

    def start(self, matrix: Array, rng: np.random.Generator) -> dict[Variable, Array]:
        """Balanced factors of the nearest matrix of that rank."""
        if self.is_symmetric:
            values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
            values = np.maximum(values, 0.0) if self.implied else values
            top = np.argsort(-np.abs(values))[: self.rank]
            sizes, sides, signs = (
                np.abs(values[top]),
                [vectors[:, top]],
                [np.where(values[top] < 0, -1.0, 1.0)],
            )
        else:
            left, sizes, right = fresh_svd(matrix)
            sizes, sides, signs = sizes[: self.rank], [left[:, : self.rank], right[: self.rank].T], []
        is_new = sizes <= 1e-12 * sizes[0]
        roots = np.sqrt(np.where(is_new, FAINT * sizes[0] or 1.0, sizes))
        sides = [np.where(is_new, rng.standard_normal(side.shape) / len(side) ** 0.5, side) for side in sides]
        return dict(zip(self.variables, [side * roots for side in sides] + signs, strict=False))

    def value(self, point: Mapping[Variable, Any]) -> Any:
        U, other = point[self.variables[0]], point[self.variables[-1]]
        if not self.is_symmetric:
            return LowRank.from_factors(U, other) if np.isfinite(U.sum() + other.sum()) else U @ other.T
        product = (U if self.implied else U * other) @ U.T
        return (product + product.T) / 2


class ComplexFactors(Factors):
    """Of the real form [[X, -Y], [Y, X]]: X + iY = U V. Its left half says all, and no equation twice."""

    def __init__(self, matrix: Expression, rank: int, conditions: Sequence[Condition]) -> None:
        rows, columns = (size // 2 for size in matrix.shape)
        self.matrix, self.rank, self.implied = matrix[:, :columns], rank // 2, []
        U, V = Variable((2 * rows, self.rank), "U"), Variable((2 * self.rank, columns), "V")
        turned = Concatenate([-U[rows:], U[:rows]], 0)
        self.variables, self.product = [U, V], Concatenate([U, turned], 1) @ V

    def start(self, matrix: Array, rng: np.random.Generator) -> dict[Variable, Array]:
        X, Y = np.split(matrix, 2)
        left, sizes, right = np.linalg.svd(X + 1j * Y, full_matrices=False)
        sizes = np.where(sizes <= 1e-6 * sizes[0], FAINT * sizes[0] or 1.0, sizes)
        roots = np.sqrt(sizes[: self.rank])
        sides = left[:, : self.rank] * roots, roots[:, None] * right[: self.rank]
        return {v: np.vstack([side.real, side.imag]) for v, side in zip(self.variables, sides, strict=True)}
