"""The Jacobian of the prox of a function of eigenvalues.

    P H = V (D * (V^T sym(H) V)) V^T + the terms of rank one of the inner Jacobian,

where D holds the divided differences. Among most of the values, the bulk, D is one number, `level`.
That much of sym(H) is taken as it is, and only the r other rows of V^T H V are formed.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array
from ncmodel.linalg.tridiagonal import Tridiagonal
from ncmodel.proximal.base import ProxJacobian, ProxPoint
from ncmodel.proximal.bases import Eigenbasis, symmetric_part
from ncmodel.proximal.jacobians import Corrected
from ncmodel.proximal.spectral import TIE, ValueMap, value_map


def eigen_jacobian(basis: Eigenbasis, at: ProxPoint, step: float) -> ProxJacobian:
    values = value_map(at, step)
    level, bulk = _bulk(values)
    active, member = (~bulk).nonzero()[0], int(bulk.argmax())
    differences = values.differences(active) - level
    jacobian: _Eigen | None = None
    if basis.reduced is not None and (few := basis.few(active)) is not None:
        # Towards the bulk, D - level is a constant over the difference of the eigenvalues.
        heights = (1 - level) * values.point - level * values.moved
        solve = basis.reduced.resolvents(basis.values[active], np.sign(active - member))
        if solve is not None:
            weights = differences[:, active] / 4, (heights[active, None] - heights[member]) / 2
            jacobian = _FewVectors(level, basis.reduced, few, solve, weights)
    jacobian = jacobian or _AllVectors(
        level, basis.vectors(), active, differences * np.where(bulk, 0.5, 0.25)
    )
    outside = []
    for coefficient, factor in values.terms:
        if factor[bulk].any():
            outside.append((np.array([coefficient]), basis.compose(factor).reshape(1, -1)))
        else:
            jacobian.terms.append((coefficient / 4, factor[active]))
    return Corrected(jacobian, outside) if outside else jacobian


def _bulk(values: ValueMap) -> tuple[float, Array]:
    """The level and the mask of a large group of values on which the prox is affine."""
    n = values.point.size
    level = float(values.slopes[n // 2])
    if level:
        row = values.differences(slice(n // 2, n // 2 + 1))[0]
        bulk = (values.slopes == level) & (np.abs(row - level) <= TIE)
        if 3 * np.count_nonzero(bulk) >= 2 * n:  # a level that is not 0 has a cost of its own
            return level, bulk
    flat = values.slopes == 0
    candidates = values.point[flat]
    return 0.0, flat & (values.point == candidates[candidates.size // 2]) if candidates.size else flat


class Symmetriser(ProxJacobian):
    def __init__(self, n: int) -> None:
        self.n = n

    def apply(self, rows: Array) -> Array:
        return symmetric_part(rows.reshape(-1, self.n, self.n)).reshape(rows.shape)


class _Eigen(ProxJacobian):
    """Works on A^T (H + H^T), of shape (k, r, n), where the columns of A are the active eigenvectors.

    The weights are D - level over 4, which undoes H + H^T twice, or over 2 towards the bulk, where
    one entry stands for two.
    """

    def __init__(self, level: float, chosen: Array) -> None:
        self.level, self.n, self.chosen = level, len(chosen), np.ascontiguousarray(chosen)
        self.terms: list[tuple[float, Array]] = []

    @abstractmethod
    def _weigh(self, halves: Array) -> tuple[Array, Array]:
        """`halves` in an orthonormal basis, and the same times the weights."""

    @abstractmethod
    def _unturn(self, weighted: Array) -> Array:
        """Back from that basis, as rows of length n."""

    def _halves(self, rows: Array) -> Array:
        matrices = rows.reshape(-1, self.n, self.n)
        halves: Array = self.chosen.T @ matrices
        halves += (matrices @ self.chosen).swapaxes(1, 2)
        return halves

    def _coupled(self, diagonals: Array) -> Array:
        """What the terms of rank one add to the diagonal of the active block."""
        added = np.zeros(diagonals.shape)
        for coefficient, factor in self.terms:
            added += (diagonals @ factor)[:, None] * (coefficient * factor)
        return added

    def apply(self, rows: Array) -> Array:
        weighted = self._weigh(self._halves(rows))[1]
        half = self.chosen @ self._unturn(weighted.reshape(-1, self.n)).reshape(weighted.shape)
        if self.level:
            half += self.level / 2 * rows.reshape(half.shape)
        product: Array = (half + half.swapaxes(1, 2)).reshape(rows.shape)
        return product

    def gram(self, rows: Array) -> Array:
        plain, weighted = self._weigh(self._halves(rows))
        shape = len(rows), self.chosen.size
        product: Array = plain.reshape(shape) @ weighted.reshape(shape).T
        if self.level:
            whole = Symmetriser(self.n).apply(rows)
            product += self.level * (whole @ whole.T)
        return product


class _AllVectors(_Eigen):
    def __init__(self, level: float, vectors: Array, active: Array, weights: Array) -> None:
        super().__init__(level, vectors[:, active])
        self.vectors, self.weights = vectors, weights
        self.own = (slice(None), np.arange(active.size), active)

    def _weigh(self, halves: Array) -> tuple[Array, Array]:
        plain = (halves.reshape(-1, self.n) @ self.vectors).reshape(halves.shape)
        weighted = plain * self.weights
        if self.terms:
            weighted[self.own] += self._coupled(plain[self.own])
        return plain, weighted

    def _unturn(self, weighted: Array) -> Array:
        rows: Array = weighted @ self.vectors.T
        return rows


class _FewVectors(_Eigen):
    """The bulk's vectors are never formed: a sum over them is a solve with a shifted tridiagonal matrix."""

    def __init__(
        self,
        level: float,
        reduced: Tridiagonal,
        few: tuple[Array, Array],
        solve: Callable[[Array], Array],
        weights: tuple[Array, Array],
    ) -> None:
        super().__init__(level, few[1])
        self.reduced, self.local, self.solve = reduced, few[0], solve
        self.weights, self.heights = weights

    def _weigh(self, halves: Array) -> tuple[Array, Array]:
        count, r, n = halves.shape
        plain = self.reduced.turn(halves.reshape(-1, n).T, back=True).T
        block = plain @ self.local
        solved = self.solve((plain - block @ self.local.T).reshape(halves.shape))
        solved *= self.heights
        solved, block = solved.reshape(-1, n), block.reshape(count, r, r)
        weighted = (block * self.weights).reshape(count, r * r)
        if self.terms:
            weighted[:, :: r + 1] += self._coupled(block.diagonal(0, 1, 2))
        solved += (weighted.reshape(-1, r) - solved @ self.local) @ self.local.T
        return plain, solved.reshape(halves.shape)

    def _unturn(self, weighted: Array) -> Array:
        return self.reduced.turn(weighted.T).T
